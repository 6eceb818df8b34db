"""Erasure coding of a block's symbols with RaptorQ (RFC 6330).

Symbols 0 to K − 1 are the block itself and later ones are repair. Nearly any K distinct symbols give
the block back, so one repair datagram mends a different loss at each client. The symbols are
ciphertext: repair needs no key.

The `raptorq` library does the work where it is installed. Elsewhere the portable code in
`hushcast.protocol.raptor` does, which makes and reads the same symbols.
"""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # with the library, a client recovers blocks without numpy
    from hushcast.protocol.sums import Bytes

try:
    import raptorq
except ImportError:
    raptorq = None

_ID_BYTES = 4  # the library puts a symbol's index before it, big-endian
# The portable code reads the whole block for each batch, which costs as much as about 16 symbols do.
_SMALLEST_PORTABLE_BATCH = 16


class RepairEncoder:
    """Supplies the repair symbols of one block, whose symbols are the rows of `source`.

    A batch of symbols has a fixed cost, so it makes some ahead for the requests that will follow.
    """

    def __init__(self, source: "Bytes") -> None:
        self._source = source
        self._batch = source[:0]
        self._batch_start = 0

    def has_made(self, first: int, count: int) -> bool:
        """Whether `symbols` would return these at once."""
        return self._batch_start <= first <= self._batch_start + len(self._batch) - count

    def symbols(self, first: int, count: int) -> "Bytes":
        """`count` repair symbols, one a row. `first` counts repair symbols from 0, so its index is K more."""
        if not self.has_made(first, count):
            self._make_batch(first, count)
        offset = first - self._batch_start
        return self._batch[offset : offset + count]

    def _make_batch(self, first: int, count: int) -> None:
        if raptorq is None:
            count = max(count, _SMALLEST_PORTABLE_BATCH)
        else:
            # The library always starts at the first symbol, and its set-up costs far more than symbols do.
            count = 2 * count + len(self._source) // 4
        self._batch = repair_symbols(self._source, count, first)
        self._batch_start = first


def repair_symbols(source: "Bytes", count: int, first: int = 0) -> "Bytes":
    """`count` repair symbols, from the `first` on, of the block whose symbols are the rows of `source`."""
    import numpy as np

    symbols, size = source.shape
    start = symbols + first
    if raptorq is None:
        from hushcast.protocol.raptor import codec

        return codec.encode(source, range(start, start + count))
    packets = raptorq.Encoder.with_defaults(source.tobytes(), size).get_encoded_packets(first + count)
    return np.frombuffer(b"".join(packets[start:]), np.uint8).reshape(count, -1)[:, _ID_BYTES:]


def recover(symbols: Mapping[int, bytes], count: int, size: int) -> bytes | None:
    """A block of `count` symbols of `size` bytes, from any symbols by index. None if more are needed."""
    if raptorq is None:
        return _recover_portably(symbols, count, size)
    decode = raptorq.Decoder.with_defaults(count * size, size).decode
    for index, symbol in sorted(symbols.items()):
        if whole := decode(index.to_bytes(_ID_BYTES) + symbol):
            return bytes(whole)
    return None


def _recover_portably(symbols: Mapping[int, bytes], count: int, size: int) -> bytes | None:
    import numpy as np

    from hushcast.protocol.raptor import codec

    source = np.frombuffer(b"".join(symbols.get(index, bytes(size)) for index in range(count)), np.uint8)
    present = np.array([index in symbols for index in range(count)])
    repair = {index: symbol for index, symbol in symbols.items() if index >= count}
    whole = codec.decode(source.reshape(count, size), present, repair)
    return None if whole is None else whole.tobytes()
