"""The package by itself: what goes in, what comes out, and what is refused."""

from __future__ import annotations

import array
import doctest
import itertools
import mmap
import random
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor

import pytest

import rqcast
from rqcast import BlockDecoder, BlockEncoder, ObjectDecoder, ObjectEncoder, Oti, Scheme

DATA = random.Random(0).randbytes(30_000)
# It has three blocks of 100 symbols.
OTI = Oti.with_block_length(len(DATA), 100, 100)


def test_the_example_in_the_docstring_runs() -> None:
    results = doctest.testmod(rqcast)
    assert results.attempted > 0
    assert results.failed == 0


@pytest.mark.parametrize(
    "scheme", [Scheme.RAPTORQ, Scheme.RAPTOR, Scheme.NO_CODE, Scheme.REED_SOLOMON]
)
@pytest.mark.parametrize("length", [0, 1, 29_999])
def test_every_scheme_carries_an_object(scheme: Scheme, length: int) -> None:
    oti = Oti.derive(length, 100, 5000, scheme=scheme)
    assert Oti.from_bytes(oti.to_bytes(), scheme=scheme) == oti
    assert eval(repr(oti)) == oti
    encoder = ObjectEncoder(oti, DATA[:length])
    decoder = ObjectDecoder(oti)
    has_repair = scheme != Scheme.NO_CODE and length > 1
    for sbn in range(oti.blocks):
        k = oti.block(sbn).symbols
        packets = encoder.packets(sbn, 5, k + 30) if has_repair else encoder.packets(sbn, 0, k)
        decoder.push_packets(packets)
    assert decoder.finish() == DATA[:length]


def test_any_buffer_goes_in() -> None:
    expected = BlockEncoder(DATA, 100).symbols(300, 5)
    spread = bytearray(2 * len(DATA))
    spread[::2] = DATA
    with mmap.mmap(-1, len(DATA)) as mapped:
        mapped.write(DATA)
        for buffer in (
            bytearray(DATA),
            memoryview(DATA),
            memoryview(spread)[::2],
            memoryview(DATA).cast("H", (100, 150)),
            array.array("d", DATA),
            mapped,
        ):
            assert BlockEncoder(buffer, 100).symbols(300, 5) == expected
            decoder = BlockDecoder(len(DATA), 100)
            decoder.push(range(300), buffer)
            assert decoder.decode() == DATA


def test_a_block_decoder_goes_on_after_too_few_symbols() -> None:
    data = DATA[:-1]
    encoder = BlockEncoder(data, 100)
    assert encoder.source_symbols == 300
    decoder = BlockDecoder(len(data), 100)
    decoder.push(range(100, 300), data[10_000:])
    with pytest.raises(rqcast.NeedMoreSymbols):
        decoder.decode()
    decoder.push(range(1000, 1102), encoder.symbols(1000, 102))
    assert decoder.decode() == data


def test_the_work_limit_can_be_met_and_raised() -> None:
    decoder = BlockDecoder(len(DATA), 100)
    decoder.push(range(300, 605), BlockEncoder(DATA, 100).symbols(300, 305))
    decoder.set_work_limit(1)
    with pytest.raises(rqcast.TooCostly):
        decoder.decode()
    decoder.set_work_limit(1000)
    assert decoder.decode() == DATA


def test_an_object_goes_through_block_by_block() -> None:
    decoder = ObjectDecoder(OTI)
    for sbn in (2, 0, 1):
        assert decoder.take_block() is None
        block = OTI.block(sbn)
        content = DATA[block.offset : block.offset + block.length]
        encoder = ObjectEncoder.for_block(OTI, sbn, content)
        assert decoder.push(sbn, 50, encoder.symbols(sbn, 50, 105))
        assert decoder.take_block() == (block.offset, content)
    assert decoder.is_complete
    with pytest.raises(rqcast.Error, match="was taken"):
        decoder.finish()


def test_threads_share_an_encoder_and_a_decoder() -> None:
    encoder = ObjectEncoder(OTI, DATA)
    decoder = ObjectDecoder(OTI)

    def carry(task: int) -> None:
        decoder.push_packets(encoder.packets(task % OTI.blocks, 100 * task, 30))

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(carry, range(4 * OTI.blocks)))
    assert decoder.finish() == DATA


def test_a_bad_packet_costs_no_other() -> None:
    encoder = ObjectEncoder(OTI, DATA)
    packets = [packet for sbn in range(3) for packet in encoder.packets(sbn, 0, 100)]
    decoder = ObjectDecoder(OTI)
    with pytest.raises(rqcast.Error, match="Payload ID"):
        decoder.push_packets([b"", packets[0][:-1], *packets])
    assert decoder.finish() == DATA


def test_packets_are_kept_when_their_source_fails() -> None:
    def packets() -> Iterator[bytes]:
        yield from ObjectEncoder(OTI, DATA).packets(0, 0, 100)
        raise TimeoutError

    decoder = ObjectDecoder(OTI)
    with pytest.raises(TimeoutError):
        decoder.push_packets(packets())
    assert decoder.take_block() == (0, DATA[:10_000])


def test_no_symbols_can_be_asked_for() -> None:
    assert BlockEncoder(DATA, 100).symbols(0, 0) == b""
    assert ObjectEncoder(OTI, DATA).symbols(0, 0, 0) == b""
    assert ObjectEncoder(OTI, DATA).packets(0, 0, 0) == []


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Oti(100, 0, 1), "symbol size"),
        (lambda: Oti(100, 10, 1, 1, 4), "alignment"),
        (lambda: Oti.from_bytes(b"short"), "5 bytes"),
        (lambda: Oti.from_raptorq_defaults(100, 0), "symbol size"),
        (lambda: Oti.from_raptorq_defaults(2**64 - 1, 1400), "transfer length"),
        (lambda: OTI.block(3), "no source block 3"),
        (lambda: BlockEncoder(b"", 4), "source symbols"),
        (lambda: BlockEncoder(DATA, 100).symbols(0, 2**32 - 1), "no encoding symbol"),
        (lambda: BlockEncoder(DATA, 100).symbols(2**32 - 1, 2), "no encoding symbol"),
        (lambda: BlockDecoder(100, 0), "symbol size"),
        (lambda: BlockDecoder(100, 10).push([0], bytes(9)), "9 bytes"),
        (lambda: BlockDecoder(100, 10).push([0], bytes(20)), "one ESI for each"),
        (lambda: BlockDecoder(100, 10).push(itertools.count(), bytes(20)), "one ESI for each"),
        (lambda: ObjectEncoder(OTI, DATA[1:]), "29999 bytes"),
        (lambda: ObjectEncoder(OTI, DATA).packets(3, 0, 1), "no source block 3"),
        (lambda: ObjectEncoder(OTI, DATA).packets(0, 2**24 - 1, 2), "no encoding symbol"),
        (lambda: ObjectEncoder.for_block(OTI, 1, bytes(10_000)).symbols(0, 0, 1), "block 0"),
        (lambda: ObjectDecoder(OTI).push(0, 0, b""), "0 bytes"),
        (lambda: ObjectDecoder(OTI).push_packets([b"\x09\0\0\0" + bytes(100)]), "block 9"),
        (lambda: ObjectDecoder(OTI).finish(), "more symbols"),
    ],
)
def test_a_bad_value_is_an_error_that_names_it(call: Callable[[], object], message: str) -> None:
    with pytest.raises(rqcast.Error, match=message) as raised:
        call()
    assert isinstance(raised.value, ValueError)


def test_wrong_types_and_numbers_beyond_a_field_raise_pythons_own_errors() -> None:
    with pytest.raises(TypeError):
        BlockEncoder("text", 4)  # type: ignore[arg-type]
    with pytest.raises(TypeError):
        ObjectDecoder(OTI).push_packets(b"one packet, and not a list")  # type: ignore[arg-type]
    with pytest.raises(OverflowError):
        BlockEncoder(DATA, -1)
    with pytest.raises(OverflowError):
        Oti(100, 65_536, 1)


def lets_another_thread_run(call: Callable[[], object]) -> bool:
    """Repeats the call until another thread has run, which it can only if the GIL is released."""
    may_run = threading.Event()
    has_run = threading.Event()

    def run() -> None:
        may_run.wait()
        has_run.set()

    thread = threading.Thread(target=run)
    interval = sys.getswitchinterval()
    # The interpreter now takes the GIL from no thread of its own accord.
    sys.setswitchinterval(1000)
    try:
        thread.start()
        may_run.set()
        for _ in range(100_000):
            call()
            if has_run.is_set():
                return True
        return False
    finally:
        sys.setswitchinterval(interval)
        thread.join()


def test_coding_releases_the_gil() -> None:
    assert not lets_another_thread_run(OTI.to_bytes)

    block_encoder = BlockEncoder(DATA, 100)
    block_decoder = BlockDecoder(len(DATA), 100)
    encoder = ObjectEncoder(OTI, DATA)
    packets = encoder.packets(0, 50, 105)
    assert lets_another_thread_run(lambda: BlockEncoder(DATA, 100))
    assert lets_another_thread_run(lambda: block_encoder.symbols(300, 300))
    assert lets_another_thread_run(lambda: block_decoder.push(range(300), DATA))
    assert lets_another_thread_run(block_decoder.decode)
    assert lets_another_thread_run(lambda: ObjectEncoder(OTI, DATA))
    assert lets_another_thread_run(lambda: encoder.symbols(0, 100, 300))
    assert lets_another_thread_run(lambda: encoder.packets(0, 100, 300))
    assert lets_another_thread_run(lambda: ObjectDecoder(OTI).push(0, 0, DATA))
    assert lets_another_thread_run(lambda: ObjectDecoder(OTI).push_packets(packets))
