"""RaptorQ (RFC 6330) and Raptor (RFC 5053) erasure codes.

An object is cut into source blocks, and each block into K source symbols. An encoder makes as many
repair symbols as are asked of it, and a decoder recovers the block from any K symbols or very few
more. A symbol is named by its block's number (SBN) and its encoding symbol ID (ESI). The ESIs below
K are the source symbols.

>>> import rqcast
>>> data = bytes(range(256)) * 4000
>>> oti = rqcast.Oti.with_block_length(len(data), 1400, 2800)
>>> encoder = rqcast.ObjectEncoder(oti, data)
>>> decoder = rqcast.ObjectDecoder(rqcast.Oti.from_bytes(oti.to_bytes()))
>>> for sbn in range(oti.blocks):
...     packets = encoder.packets(sbn, 0, 2 * oti.block(sbn).symbols + 10)
...     is_complete = decoder.push_packets(packets[::2])  # Every other packet is lost.
>>> decoder.finish() == data
True

The codes repair loss, not damage: a wrong symbol yields a wrong block, so check a digest.
"""

from ._rqcast import (
    Block,
    BlockDecoder,
    BlockEncoder,
    Error,
    NeedMoreSymbols,
    ObjectDecoder,
    ObjectEncoder,
    Oti,
    Scheme,
    TooCostly,
    __version__,
    clear_caches,
    kernel,
)

__all__ = [
    "Block",
    "BlockDecoder",
    "BlockEncoder",
    "Error",
    "NeedMoreSymbols",
    "ObjectDecoder",
    "ObjectEncoder",
    "Oti",
    "Scheme",
    "TooCostly",
    "__version__",
    "clear_caches",
    "kernel",
]
