"""Holds the extents of a row in little memory, and finds those that lie in one of its slices."""

import bisect
import heapq
import operator
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate, chain

from hushcast.protocol.messages import Extent, Want
from hushcast.protocol.packed_tuples import PackedTuples, Wants

PlainExtent = tuple[int, int, int, int]


class Extents(PackedTuples[Extent, PlainExtent]):
    """The extents of a row, which may hold 200,000 small files."""

    __slots__ = ()
    item_type = Extent

    @classmethod
    def joined(cls, parts: Iterable[Sequence[Extent]]) -> "Extents":
        """One part after the other. If only one has any extents, its memory is shared."""
        filled = [part for part in parts if part]
        return cls(filled[0] if len(filled) == 1 else chain.from_iterable(filled))

    @classmethod
    def end_to_end(cls, parts: Sequence[Want]) -> "Extents":
        """The extents of a row that holds these parts one after the other."""
        ats = accumulate((end - start for _, start, end in parts), initial=0)
        placed = zip(ats, parts, strict=False)
        return cls((at, content, start, end - start) for at, (content, start, end) in placed)

    def as_wants(self) -> Wants:
        return Wants((content, offset, offset + length) for _, content, offset, length in self.plain())

    def follow_each_other(self) -> bool:
        """Whether each ends before the next begins, as in a row that is not coded."""
        ats, _, _, lengths = self.columns()
        return all(map(operator.le, map(operator.add, ats, lengths), ats[1:]))


class ExtentIndex:
    """Finds the extents within a slice without walking a row of 100,000 small files each time.

    They are sorted into layers, within each of which they follow each other and can be found by bisection.
    """

    def __init__(self, extents: Iterable[PlainExtent]) -> None:
        packed = Extents(extents)
        self._layers = [packed] if packed.follow_each_other() else _in_layers(packed)

    def within(self, start: int, end: int) -> Iterator[PlainExtent]:
        """The parts of extents between two bytes of the row, with `at` counted from `start`."""
        for layer in filter(None, self._layers):
            ats = layer.columns()[0]
            first = max(0, bisect.bisect_right(ats, start) - 1)
            for at, content, offset, length in layer.plain(first, bisect.bisect_left(ats, end)):
                if start <= at and at + length <= end:
                    yield at - start, content, offset, length
                elif (low := max(at, start)) < (high := min(at + length, end)):
                    yield low - start, content, offset + low - at, high - low


def _in_layers(extents: Extents) -> list[Extents]:
    layers: list[list[PlainExtent]] = []
    ends: list[tuple[int, int]] = []  # a heap of where each layer ends, with its index
    for extent in sorted(extents.plain()):
        at, _, _, length = extent
        if ends and ends[0][0] <= at:
            _, layer = heapq.heappop(ends)
        else:
            layer = len(layers)
            layers.append([])
        layers[layer].append(extent)
        heapq.heappush(ends, (at + length, layer))
    return list(map(Extents, layers))
