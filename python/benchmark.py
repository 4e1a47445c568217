"""The speed of rqcast beside the `raptorq` package, on one thread.

    pip install ./python raptorq
    python python/benchmark.py [MEGABYTES ...]

Both use the parameters that `raptorq` picks. Encoding is from an object to a list of all its source
packets and 10% repair. Decoding is from those packets, less 8%, to the object. Every result is
checked.
"""

from __future__ import annotations

import argparse
import random
import statistics
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import raptorq

import rqcast

SYMBOL_SIZE = 1400
REPAIR = 0.10
LOSS = 0.08
# A block gets this many more repair packets, so that a small one has enough too.
SPARE_PACKETS = 5
TRIALS = 5


def our_encode(data: bytes, repair: int) -> list[bytes]:
    oti = rqcast.Oti.from_raptorq_defaults(len(data), SYMBOL_SIZE)
    encoder = rqcast.ObjectEncoder(oti, data)
    packets = []
    for sbn in range(oti.blocks):
        packets += encoder.packets(sbn, 0, oti.block(sbn).symbols + repair)
    return packets


def our_decode(packets: list[bytes], length: int) -> bytes:
    decoder = rqcast.ObjectDecoder(rqcast.Oti.from_raptorq_defaults(length, SYMBOL_SIZE))
    decoder.push_packets(packets)
    return decoder.finish()


def their_encode(data: bytes, repair: int) -> list[bytes]:
    encoder = raptorq.Encoder.with_defaults(data, SYMBOL_SIZE)
    packets: list[bytes] = encoder.get_encoded_packets(repair)
    return packets


def their_decode(packets: list[bytes], length: int) -> bytes:
    decoder = raptorq.Decoder.with_defaults(length, SYMBOL_SIZE)
    for packet in packets:
        data: bytes | None = decoder.decode(packet)
        if data is not None:
            return data
    raise SystemExit("raptorq needs more packets")


@dataclass
class Contender:
    encode: Callable[[bytes, int], list[bytes]]
    decode: Callable[[list[bytes], int], bytes]
    encode_seconds: list[float] = field(default_factory=list)
    decode_seconds: list[float] = field(default_factory=list)

    def take_turn(self, data: bytes, seed: int) -> None:
        oti = rqcast.Oti.from_raptorq_defaults(len(data), SYMBOL_SIZE)
        repair = round(REPAIR * oti.block(0).symbols) + SPARE_PACKETS
        # `raptorq` plans anew for each object, so rqcast does too.
        rqcast.clear_caches()
        start = time.perf_counter()
        packets = self.encode(data, repair)
        self.encode_seconds.append(time.perf_counter() - start)

        lost = set(random.Random(seed).sample(range(len(packets)), int(LOSS * len(packets))))
        received = [packet for index, packet in enumerate(packets) if index not in lost]
        rqcast.clear_caches()
        start = time.perf_counter()
        decoded = self.decode(received, len(data))
        self.decode_seconds.append(time.perf_counter() - start)
        if decoded != data:
            raise SystemExit("a decoder returned wrong bytes")


def print_row(name: str, megabytes: float, ours: list[float], theirs: list[float]) -> None:
    our_speed = megabytes / statistics.median(ours)
    their_speed = megabytes / statistics.median(theirs)
    label = f"{name} {megabytes:g} MB"
    print(f"{label:<18}{their_speed:>9.0f}{our_speed:>9.0f}{our_speed / their_speed:>7.1f}x")


def main() -> None:
    parser = argparse.ArgumentParser(description="Times rqcast beside the raptorq package.")
    parser.add_argument("megabytes", nargs="*", type=float, default=[1, 10, 100])
    sizes = parser.parse_args().megabytes

    print(f"MB/s with the {rqcast.kernel()} kernel; medians of {TRIALS}\n")
    print(f"{'':<18}{'raptorq':>9}{'rqcast':>9}")
    for megabytes in sizes:
        ours = Contender(our_encode, our_decode)
        theirs = Contender(their_encode, their_decode)
        for trial in range(TRIALS):
            data = random.Random(trial).randbytes(round(megabytes * 1e6))
            for contender in (ours, theirs) if trial % 2 else (theirs, ours):
                contender.take_turn(data, trial)
        print_row("encode", megabytes, ours.encode_seconds, theirs.encode_seconds)
        print_row("decode", megabytes, ours.decode_seconds, theirs.decode_seconds)


if __name__ == "__main__":
    main()
