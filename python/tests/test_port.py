"""What a program needs when it moves here from the `raptorq` package."""

from __future__ import annotations

import copy
import importlib.metadata
import pickle
import random
import re
from pathlib import Path

import pytest
import raptorq

import rqcast
from rqcast import BlockDecoder, BlockEncoder, ObjectDecoder, ObjectEncoder, Oti, Scheme

DATA = random.Random(0).randbytes(30_000)
DOCS = Path(__file__).parents[2] / "docs"


@pytest.mark.parametrize("page", ["coming-from-raptorq.md", "python.md"])
def test_the_examples_on_a_page_run(page: str) -> None:
    text = (DOCS / page).read_text(encoding="utf-8")
    examples = re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    assert examples
    for example in examples:
        exec(example, {})  # noqa: S102 (The code is from our own manual.)


def test_the_packets_of_an_object_are_the_peers() -> None:
    data = DATA * 4
    oti = Oti.from_raptorq_defaults(len(data), 2)
    assert oti.blocks == 2
    theirs = raptorq.Encoder.with_defaults(data, 2).get_encoded_packets(7)
    assert list(copy.copy(ObjectEncoder(oti, data)).iter_packets(7)) == theirs


def test_an_object_decoder_counts_down_and_a_copy_goes_on_by_itself() -> None:
    oti = Oti.with_block_length(len(DATA), 100, 100)
    decoder = ObjectDecoder(oti)
    *packets, last = ObjectEncoder(oti, DATA).iter_packets(0)
    assert not any(decoder.push_packet(packet) for packet in packets)
    other = copy.copy(decoder)
    assert other.push_packet(last)
    assert other.finish() == DATA
    assert (other.symbols_held, other.symbols_needed) == (300, 0)
    assert (decoder.symbols_held, decoder.symbols_needed) == (299, 1)
    with pytest.raises(rqcast.Error, match="has 3 bytes"):
        decoder.push_packet(last[:3])


def test_a_block_decoder_counts_down_and_a_copy_goes_on_by_itself() -> None:
    encoder = copy.copy(BlockEncoder(DATA, 100))
    decoder = BlockDecoder(len(DATA), 100)
    decoder.push(range(200), encoder.symbols(0, 200))
    other = copy.copy(decoder)
    other.push(range(300, 402), encoder.symbols(300, 102))
    assert other.decode() == DATA
    assert (decoder.symbols_held, decoder.symbols_needed) == (200, 100)


@pytest.mark.parametrize(
    "scheme", [Scheme.RAPTORQ, Scheme.RAPTOR, Scheme.NO_CODE, Scheme.REED_SOLOMON]
)
@pytest.mark.parametrize("length", [0, 1_000_000])
def test_an_oti_can_be_pickled(scheme: Scheme, length: int) -> None:
    oti = Oti.derive(length, 1000, 50_000, scheme=scheme)
    for protocol in range(2, pickle.HIGHEST_PROTOCOL + 1):
        assert pickle.loads(pickle.dumps(oti, protocol)) == oti
    assert copy.deepcopy(oti) == oti


def test_the_version_is_that_of_the_installed_package() -> None:
    assert rqcast.__version__ == importlib.metadata.version("rqcast")
