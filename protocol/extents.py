"""Finds the extents of a row that lie in one of its slices."""

import bisect
import heapq
from collections.abc import Iterable, Iterator
from itertools import pairwise

from hushcast.protocol.messages import Extent


class ExtentIndex:
    """Finds the extents within a slice without walking a row of 100,000 small files each time.

    They are sorted into layers, within each of which they follow each other and can be found by bisection.
    """

    def __init__(self, extents: Iterable[Extent]) -> None:
        self._layers: list[list[Extent]] = []
        ends: list[tuple[int, int]] = []  # a heap of where each layer ends, with its index
        ordered = sorted(extents)
        if all(one.at + one.length <= other.at for one, other in pairwise(ordered)):  # as in an uncoded row
            self._layers.append(ordered)
            return
        for extent in ordered:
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
