"""A row's bytes are the XOR of its extents. The server encodes, and the client decodes, by adding them up."""

import bisect
import heapq
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.messages import Extent

# Fills a buffer from (content id, offset).
Reader = Callable[[int, int, memoryview], None]


class ExtentIndex:
    """Finds the extents within a slice without walking a row of 100,000 small files each time.

    They are sorted into layers, within each of which they follow each other and can be found by bisection.
    """

    def __init__(self, extents: Iterable[Extent]) -> None:
        self._layers: list[list[Extent]] = []
        ends: list[tuple[int, int]] = []  # a heap of where each layer ends, with its index
        for extent in sorted(extents):
            if ends and ends[0][0] <= extent.at:
                _, layer = heapq.heappop(ends)
            else:
                layer = len(self._layers)
                self._layers.append([])
            self._layers[layer].append(extent)
            heapq.heappush(ends, (_end_of(extent), layer))

    def within(self, start: int, end: int) -> Iterator[Extent]:
        """The parts of extents between two bytes of the row, with `at` counted from `start`."""
        for layer in self._layers:
            for place in range(bisect.bisect_right(layer, start, key=_end_of), len(layer)):
                at, content, offset, length = layer[place]
                low, high = max(at, start), min(at + length, end)
                if low >= high:
                    break
                yield Extent(low - start, content, offset + low - at, high - low)


def _end_of(extent: Extent) -> int:
    return extent.at + extent.length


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
