"""Against the `raptorq` package, each decoding the other's packets."""

from __future__ import annotations

import random

import pytest
import raptorq

import rqcast

# Lengths and packet sizes. The last two give uneven sub-blocks, and two blocks.
OBJECTS = [
    (1, 1400),
    (1000, 63),
    (1000, 64),
    (100_003, 1400),
    (1_000_000, 1027),
    (21_000_001, 8008),
    (600_000, 10),
]


def repair_count(oti: rqcast.Oti) -> int:
    """Enough for each block to make up for `lose_some`."""
    return oti.block(0).symbols // 8 + 5


def our_packets(oti: rqcast.Oti, data: bytes) -> list[bytes]:
    encoder = rqcast.ObjectEncoder(oti, data)
    packets = []
    for sbn in range(oti.blocks):
        packets += encoder.packets(sbn, 0, oti.block(sbn).symbols + repair_count(oti))
    return packets


def lose_some(packets: list[bytes]) -> list[bytes]:
    """Drops every tenth packet, from the first on, and shuffles the others."""
    kept = [packet for index, packet in enumerate(packets) if index % 10 != 0]
    random.Random(1).shuffle(kept)
    return kept


@pytest.mark.parametrize(("length", "max_payload"), OBJECTS)
def test_we_decode_their_packets(length: int, max_payload: int) -> None:
    data = random.Random(length).randbytes(length)
    oti = rqcast.Oti.from_raptorq_defaults(length, max_payload)
    encoder = raptorq.Encoder.with_defaults(data, max_payload)
    packets = encoder.get_encoded_packets(repair_count(oti))

    decoder = rqcast.ObjectDecoder(oti)
    assert decoder.push_packets(lose_some(packets))
    assert decoder.finish() == data
    assert our_packets(oti, data) == packets


@pytest.mark.parametrize(("length", "max_payload"), OBJECTS)
def test_they_decode_our_packets(length: int, max_payload: int) -> None:
    data = random.Random(length).randbytes(length)
    oti = rqcast.Oti.from_raptorq_defaults(length, max_payload)

    decoder = raptorq.Decoder.with_defaults(length, max_payload)
    results = (decoder.decode(packet) for packet in lose_some(our_packets(oti, data)))
    assert next(result for result in results if result is not None) == data


def test_the_objects_have_sub_blocks_and_several_blocks() -> None:
    otis = [rqcast.Oti.from_raptorq_defaults(*shape) for shape in OBJECTS]
    assert any(oti.symbol_size % (oti.alignment * oti.sub_blocks) != 0 for oti in otis)
    assert any(oti.blocks > 1 for oti in otis)


def test_the_block_codecs_work_with_their_packets() -> None:
    data = random.Random(2).randbytes(100 * 1400)
    packets = raptorq.Encoder.with_defaults(data, 1400).get_encoded_packets(20)
    symbols = b"".join(packet[4:] for packet in packets)
    assert rqcast.BlockEncoder(data, 1400).symbols(0, 120) == symbols

    received = lose_some(packets)
    esis = [int.from_bytes(packet[1:4], "big") for packet in received]
    decoder = rqcast.BlockDecoder(len(data), 1400)
    decoder.push(esis, b"".join(packet[4:] for packet in received))
    assert decoder.decode() == data
