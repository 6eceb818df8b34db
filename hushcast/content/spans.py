"""Keeps track of which bytes of some content are there, or which blocks of a round."""

import bisect
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

Span = tuple[int, int]  # the first byte, and the one after the last


class ReusedSpan(NamedTuple):
    """A span of a new file, and where it starts in the basis file. With no offset, it is all zeros."""

    start: int
    end: int
    offset: int | None


class Spans:
    """A set of positions, kept as sorted spans that neither overlap nor touch."""

    def __init__(self) -> None:
        # Start, end, start, end and so on. A position is in the set if an odd number of edges precede it.
        self._edges: list[int] = []

    def __bool__(self) -> bool:
        return bool(self._edges)

    def __contains__(self, position: int) -> bool:
        return bisect.bisect_right(self._edges, position) % 2 == 1

    def __iter__(self) -> Iterator[int]:
        """The positions, in order."""
        for place in range(0, len(self._edges), 2):
            yield from range(self._edges[place], self._edges[place + 1])

    def add(self, start: int, end: int) -> None:
        self._set(start, end, inside=True)

    def remove(self, start: int, end: int) -> None:
        self._set(start, end, inside=False)

    def within(self, start: int, end: int) -> list[Span]:
        """The parts of a range that are in the set."""
        return self._parts(start, end, inside=True)

    def gaps(self, start: int, end: int) -> list[Span]:
        """The parts of a range that are not in the set."""
        return self._parts(start, end, inside=False)

    def prefix(self) -> int:
        """How many bytes from 0 on are in the set without a gap."""
        return self._edges[1] if self._edges and self._edges[0] == 0 else 0

    def _set(self, start: int, end: int, inside: bool) -> None:
        if start >= end:
            return
        low, high = bisect.bisect_left(self._edges, start), bisect.bisect_right(self._edges, end)
        is_inside_before, is_inside_after = low % 2 == 1, high % 2 == 1
        new_edges = []
        if is_inside_before != inside:
            new_edges.append(start)
        if is_inside_after != inside:
            new_edges.append(end)
        self._edges[low:high] = new_edges

    def _parts(self, start: int, end: int, inside: bool) -> list[Span]:
        if start >= end:
            return []
        low, high = bisect.bisect_right(self._edges, start), bisect.bisect_left(self._edges, end)
        alternating = list(pairwise([start, *self._edges[low:high], end]))
        begins_inside = low % 2 == 1
        return alternating[0::2] if begins_inside == inside else alternating[1::2]
