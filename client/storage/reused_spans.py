"""The parts of a new file that its basis file has too, found by comparing their chunk lists."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from hushcast.content import chunks
from hushcast.content.chunks import Keys
from hushcast.content.sources import Source
from hushcast.content.spans import ReusedSpan, Span

_ZEROS = -(1 << 62)  # in place of a shift
_Counts = NDArray[np.int64]


class ReusedSpans:
    """The spans that a new file can reuse, in its own order. There may be a million, so they are arrays."""

    def __init__(self, basis: Source | None, basis_keys: Keys, keys: Keys, most_gaps: int) -> None:
        """`keys` are the new file's. The shortest spans are left out, if there would be over `most_gaps`.

        A file with no basis reuses only its chunks of zeros.
        """
        self.basis = basis
        self.keys = keys
        lengths = chunks.lengths_of(keys)
        ends = np.cumsum(lengths)
        self._size = int(ends[-1])
        is_reused, shifts = _find(keys, basis_keys)
        shifts -= ends
        is_zero = keys == np.uint64(chunks.zero_key(chunks.average_for(self._size)))
        is_reused |= is_zero
        shifts[is_zero] = _ZEROS
        drop_shortest_runs(is_reused, ends, lengths, most_gaps - 1)

        # Chunks that follow each other in both files are one span.
        continues = is_reused[1:] & is_reused[:-1] & (shifts[1:] == shifts[:-1])
        firsts = np.flatnonzero(is_reused & np.append(True, ~continues))
        self._starts = ends[firsts] - lengths[firsts]
        self._shifts = shifts[firsts]
        self._ends = ends[is_reused & np.append(~continues, True)]

    def __bool__(self) -> bool:
        return len(self._starts) > 0

    @property
    def copied_bytes(self) -> int:
        """Those that come from the basis file. The others are zeros, which take no room."""
        return int((self._ends - self._starts)[self._shifts != _ZEROS].sum())

    def gaps(self) -> list[Span]:
        """The spans of the new file that are not reused."""
        starts, ends = np.append(0, self._ends), np.append(self._starts, self._size)
        return list(zip(starts[starts < ends].tolist(), ends[starts < ends].tolist(), strict=True))

    def within(self, start: int, end: int) -> Iterator[ReusedSpan]:
        for index in range(int(self._ends.searchsorted(start, "right")), int(self._starts.searchsorted(end))):
            low, high = max(start, int(self._starts[index])), min(end, int(self._ends[index]))
            shift = int(self._shifts[index])
            yield ReusedSpan(low, high, None if shift == _ZEROS else low + shift)


def _find(keys: Keys, basis_keys: Keys) -> tuple[NDArray[np.bool_], _Counts]:
    """For each chunk, whether the basis has it, and if so where it ends there."""
    if not len(basis_keys):
        return np.zeros(len(keys), np.bool_), np.zeros(len(keys), np.int64)
    order = np.argsort(basis_keys, kind="stable")
    places = order[np.minimum(basis_keys[order].searchsorted(keys), len(order) - 1)]
    return basis_keys[places] == keys, np.cumsum(chunks.lengths_of(basis_keys))[places]


def runs_in(is_chosen: NDArray[np.bool_]) -> _Counts:
    """A row for each run of chosen chunks, with the index of its first and of the one after its last."""
    return np.flatnonzero(np.diff(is_chosen, prepend=False, append=False)).reshape(-1, 2)


def drop_shortest_runs(is_reused: NDArray[np.bool_], ends: _Counts, lengths: _Counts, most_runs: int) -> None:
    runs = runs_in(is_reused)
    firsts, lasts = runs[:, 0], runs[:, 1] - 1
    shortest_first = np.argsort(ends[lasts] - ends[firsts] + lengths[firsts])
    for first, end in runs[shortest_first[: max(0, len(runs) - most_runs)]].tolist():
        is_reused[first:end] = False
