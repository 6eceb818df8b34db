"""Adding up the extents of a row, a slice at a time. The server encodes and the client decodes with it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.messages import Extent, Length, Row, decode_as, encode

# Fills a buffer from (file, offset).
Reader = Callable[[int, int, memoryview], None]

_BUCKET = 1 << 20


class ExtentIndex:
    """Finds the extents within a slice without walking a row of 100,000 small files each time."""

    def __init__(self, extents: Iterable[Extent]) -> None:
        self._buckets: dict[int, list[Extent]] = defaultdict(list)
        for extent in extents:
            for bucket in _buckets(extent.at, extent.at + extent.length):
                self._buckets[bucket].append(extent)

    def within(self, start: int, end: int) -> Iterator[Extent]:
        """The parts of extents between two bytes of the row, with `at` counted from `start`."""
        for bucket in _buckets(start, end):
            for at, file, offset, length in self._buckets.get(bucket, ()):
                low, high = max(at, start), min(at + length, end)
                if low < high and low // _BUCKET == bucket:
                    yield Extent(low - start, file, offset + low - at, high - low)


def _buckets(start: int, end: int) -> range:
    return range(start // _BUCKET, (end - 1) // _BUCKET + 1)


def add_extents(total: Bytes, extents: Iterable[Extent], read: Reader) -> None:
    scratch = np.empty_like(total)
    for at, file, offset, length in extents:
        read(file, offset, scratch[:length].data)
        total[at : at + length] ^= scratch[:length]


def sum_extents(size: int, extents: Iterable[Extent], read: Reader) -> Bytes:
    """Like adding to zeros, but what meets no earlier extent is read straight into its place."""
    total = np.empty(size, np.uint8)
    filled, others = 0, []
    for extent in extents:
        at, file, offset, length = extent
        if at < filled:
            others.append(extent)
            continue
        total[filled:at] = 0
        filled = at + length
        read(file, offset, total[at:filled].data)
    total[filled:] = 0
    if others:
        add_extents(total, others, read)
    return total


def write_table(rows: Iterable[Row]) -> bytes:
    """The rows' places and coefficients, as a conventional broadcast tells them to everyone.

    Its length does not depend on the positions, since those depend on its length.
    """
    return encode([(row.position.to_bytes(8), row.length, row.extents) for row in rows])


def read_table(data: bytes) -> list[Row]:
    lines = decode_as(tuple[tuple[bytes, Length, tuple[Extent, ...]], ...], data, "the table of rows")
    return [Row(int.from_bytes(position), length, b"", extents) for position, length, extents in lines]
