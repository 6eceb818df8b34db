"""Finds runs of zeros, which need not be sent and need no room on a disk."""

from collections.abc import Iterator
from itertools import groupby, pairwise

_PAGE_BYTES = 4096
_ZERO_PAGE = bytes(_PAGE_BYTES)
_FEWEST_PAGES = 4  # in a run; a shorter one compresses to less than it takes to name it


def split_at_zeros(data: memoryview) -> Iterator[tuple[int, int, bool]]:
    """Cut some bytes into parts. Gives the start and end of each, and whether it is a long run of zeros."""
    pages = range(0, len(data) - _PAGE_BYTES + 1, _PAGE_BYTES)
    edges = []
    # Most pages are ruled out by their first byte.
    for is_zero, run in groupby(
        pages, lambda at: not data[at] and _ZERO_PAGE.startswith(data[at : at + _PAGE_BYTES])
    ):
        if is_zero and len(starts := list(run)) >= _FEWEST_PAGES:
            edges += [starts[0], starts[-1] + _PAGE_BYTES]
    for place, (start, end) in enumerate(pairwise([0, *edges, len(data)])):
        if start < end:
            yield start, end, place % 2 == 1
