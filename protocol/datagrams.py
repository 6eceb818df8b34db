"""Datagrams, built and checked a batch at a time so that Python stays out of the per-datagram path.

All datagrams of a round have one size: a 16-byte header and one symbol. A batch is therefore a matrix
of bytes with a datagram in each line. The header shows a round and a position, and nothing else.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushcast.protocol.messages import VERSION

Bytes = NDArray[np.uint8]

# Little-endian. The low byte of `place` is the version, and the other three are the block.
HEADER = np.dtype(
    [("place", "<u4"), ("round", "<u4"), ("number", "<u4"), ("symbol", "<u2"), ("check", "<u2")]
)
HEADER_BYTES = HEADER.itemsize
NUMBERS = 2**32  # a datagram's number counts from 1, and wraps

# A heartbeat has this in place of a symbol index. It says that all blocks before its own have been sent.
HEARTBEAT = 0xFFFF

_VERSION_BITS = 8
_CHECK_WORD, _CHECK_MASK = 3, 0xFFFF0000  # where the check lies among a datagram's 32-bit words
_CHECK_MODULUS = 65521  # the largest prime of 16 bits


class Batch(NamedTuple):
    """The sound datagrams of one round, as one array a field."""

    numbers: NDArray[np.uint32]
    blocks: NDArray[np.uint32]
    symbols: NDArray[np.uint16]
    payloads: Bytes


def _headers(datagrams: Bytes) -> NDArray[np.void]:
    return datagrams[:, :HEADER_BYTES].view(HEADER)[:, 0]


def _checks(datagrams: Bytes) -> NDArray[np.uint32]:
    """A sum that catches accidents, so that one bad datagram does not cost a block. It stops no forger."""
    words = datagrams.view("<u4")
    total: NDArray[np.uint32] = words.sum(axis=1, dtype=np.uint32)
    total -= words[:, _CHECK_WORD] & _CHECK_MASK
    return total % _CHECK_MODULUS


def build(round_id: int, number: int, block: int, symbol: int, payloads: Bytes) -> Bytes:
    """A datagram for each line of `payloads`; numbers and symbol indices count up from those given."""
    count, size = payloads.shape
    datagrams = np.empty((count, HEADER_BYTES + size), np.uint8)
    datagrams[:, HEADER_BYTES:] = payloads
    headers = _headers(datagrams)
    steps = np.arange(count)
    headers["place"] = block << _VERSION_BITS | VERSION
    headers["round"] = round_id
    headers["number"] = steps + number
    headers["symbol"] = steps + symbol
    headers["check"] = _checks(datagrams)
    return datagrams


def claimed_round(datagrams: Bytes) -> int:
    """The round that the first datagram says it belongs to, whether or not it is sound."""
    return int(_headers(datagrams)["round"][0])


def parse(datagrams: Bytes, round_id: int) -> Batch:
    """Split datagrams into their fields, and drop those that are corrupt or of another round or version."""
    headers = _headers(datagrams)
    sound = (
        (headers["round"] == round_id)
        & (datagrams[:, 0] == VERSION)
        & (headers["check"] == _checks(datagrams))
    )
    if not sound.all():
        datagrams = datagrams[sound]
        headers = _headers(datagrams)
    blocks = np.right_shift(headers["place"], _VERSION_BITS)
    return Batch(headers["number"], blocks, headers["symbol"], datagrams[:, HEADER_BYTES:])
