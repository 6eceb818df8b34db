"""A set of byte positions, kept as sorted spans that neither overlap nor touch."""

import bisect
from itertools import pairwise


class Spans:
    def __init__(self) -> None:
        self._edges: list[int] = []  # start, end, start, end, ...

    def add(self, start: int, end: int) -> None:
        low, high = bisect.bisect_left(self._edges, start), bisect.bisect_right(self._edges, end)
        if start < end:
            self._edges[low:high] = [start] * (low % 2 == 0) + [end] * (high % 2 == 0)

    def within(self, start: int, end: int) -> list[tuple[int, int]]:
        return self._split(start, end, inside=True)

    def gaps(self, start: int, end: int) -> list[tuple[int, int]]:
        return self._split(start, end, inside=False)

    def prefix(self) -> int:
        """The end of the span that starts at 0, if there is one."""
        return self._edges[1] if self._edges and self._edges[0] == 0 else 0

    def _split(self, start: int, end: int, inside: bool) -> list[tuple[int, int]]:
        if start >= end:
            return []
        low, high = bisect.bisect_right(self._edges, start), bisect.bisect_left(self._edges, end)
        return list(pairwise([start, *self._edges[low:high], end]))[(low + inside) % 2 :: 2]
