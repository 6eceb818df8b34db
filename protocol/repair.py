"""Erasure coding of a block's symbols with RaptorQ (RFC 6330).

Symbols 0 to K − 1 are the block itself and later ones are repair. Nearly any K distinct symbols give
the block back, so one repair datagram mends a different loss at each client. The symbols are
ciphertext: repair needs no key.
"""

from collections.abc import Mapping

import numpy as np
import raptorq
from numpy.typing import NDArray

from hushcast.protocol.datagrams import Bytes

_ID_BYTES = 4  # the library puts a symbol's index before it, big-endian


def repair_symbols(source: Bytes, count: int) -> Bytes:
    """The first `count` repair symbols of the block whose symbols are the lines of `source`."""
    symbols, size = source.shape
    packets = raptorq.Encoder.with_defaults(source.tobytes(), size).get_encoded_packets(count)
    return np.frombuffer(b"".join(packets[symbols:]), np.uint8).reshape(count, -1)[:, _ID_BYTES:]


def recover(source: Bytes, present: NDArray[np.bool_], repair: Mapping[int, bytes]) -> Bytes | None:
    """The whole block from its `present` lines and some repair symbols, or None if more are needed."""
    decoder = raptorq.Decoder.with_defaults(source.size, source.shape[1])
    known = {index: source[index].tobytes() for index in np.flatnonzero(present).tolist()}
    for index, symbol in (known | dict(repair)).items():
        if whole := decoder.decode(index.to_bytes(_ID_BYTES) + symbol):
            return np.frombuffer(whole, np.uint8).reshape(source.shape)
    return None
