"""A row's bytes are the XOR of its extents. The server encodes, and the client decodes, by adding them up."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.messages import Extent

# Fills a buffer from (content id, offset).
Reader = Callable[[int, int, memoryview], None]

_BUCKET_BYTES = 1 << 20  # about a block, so that a slice meets one or two buckets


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
            for at, content, offset, length in self._buckets.get(bucket, ()):
                low, high = max(at, start), min(at + length, end)
                # An extent that lies in several buckets is given once, by the first that it shares.
                if low < high and low // _BUCKET_BYTES == bucket:
                    yield Extent(low - start, content, offset + low - at, high - low)


def _buckets(start: int, end: int) -> range:
    return range(start // _BUCKET_BYTES, (end - 1) // _BUCKET_BYTES + 1)


def add_extents(total: Bytes, extents: Iterable[Extent], read: Reader) -> None:
    """XOR the extents' bytes into `total`."""
    scratch = np.empty_like(total)
    for at, content, offset, length in extents:
        read(content, offset, scratch[:length].data)
        total[at : at + length] ^= scratch[:length]


def sum_extents(size: int, extents: Iterable[Extent], read: Reader) -> Bytes:
    """The XOR of the extents. To save a copy, one that meets no earlier one is read straight into place."""
    total = np.empty(size, np.uint8)
    filled, overlapping = 0, []
    for extent in extents:
        at, content, offset, length = extent
        if at < filled:
            overlapping.append(extent)
            continue
        total[filled:at] = 0
        filled = at + length
        read(content, offset, total[at:filled].data)
    total[filled:] = 0
    if overlapping:
        add_extents(total, overlapping, read)
    return total
