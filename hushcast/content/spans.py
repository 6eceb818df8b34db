"""Keeps track of which bytes of some content are there."""

import bisect
from itertools import pairwise

Span = tuple[int, int]  # the first byte, and the one after the last


class Spans:
    """A set of byte positions, kept as sorted spans that neither overlap nor touch."""

    def __init__(self) -> None:
        # Start, end, start, end and so on. A position is in the set if an odd number of edges precede it.
        self._edges: list[int] = []

    def add(self, start: int, end: int) -> None:
        if start >= end:
            return
        low, high = bisect.bisect_left(self._edges, start), bisect.bisect_right(self._edges, end)
        new_edges = []
        if low % 2 == 0:  # it begins in a gap
            new_edges.append(start)
        if high % 2 == 0:  # it ends in a gap
            new_edges.append(end)
        self._edges[low:high] = new_edges

    def within(self, start: int, end: int) -> list[Span]:
        """The parts of a range that are in the set."""
        return self._parts(start, end, inside=True)

    def gaps(self, start: int, end: int) -> list[Span]:
        """The parts of a range that are not in the set."""
        return self._parts(start, end, inside=False)

    def prefix(self) -> int:
        """How many bytes from 0 on are in the set without a gap."""
        return self._edges[1] if self._edges and self._edges[0] == 0 else 0

    def _parts(self, start: int, end: int, inside: bool) -> list[Span]:
        if start >= end:
            return []
        low, high = bisect.bisect_right(self._edges, start), bisect.bisect_left(self._edges, end)
        alternating = list(pairwise([start, *self._edges[low:high], end]))
        begins_inside = low % 2 == 1
        return alternating[0::2] if begins_inside == inside else alternating[1::2]
