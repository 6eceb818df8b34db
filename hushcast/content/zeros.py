"""Finds runs of zeros, which need not be sent and need no room on a disk."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

_PAGE_BYTES = 4096
_FEWEST_PAGES = 4  # in a run; a shorter one compresses to less than it takes to name it


def split_at_zeros(data: memoryview) -> Iterator[tuple[int, int, bool]]:
    """Cut some bytes into parts. Gives the start and end of each, and whether it is a long run of zeros."""
    count = len(data) // _PAGE_BYTES
    pages = np.frombuffer(data[: count * _PAGE_BYTES], np.uint64).reshape(count, _PAGE_BYTES // 8)
    is_zero = pages[:, 0] == 0  # most pages are ruled out by their first word
    edges = []
    if np.count_nonzero(is_zero) >= _FEWEST_PAGES:
        is_zero[is_zero] = ~pages[is_zero].any(axis=1)
        runs = np.flatnonzero(np.diff(is_zero, prepend=False, append=False)).reshape(-1, 2)
        edges = (runs[runs[:, 1] - runs[:, 0] >= _FEWEST_PAGES] * _PAGE_BYTES).ravel().tolist()
    for place, (start, end) in enumerate(pairwise([0, *edges, len(data)])):
        if start < end:
            yield start, end, place % 2 == 1
