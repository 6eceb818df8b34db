"""A finished code: the rows of A_k, and the rows A_k^(i) that each client reads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hushcast.coding import gf2

Indices = tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Plan:
    """A k-limited-access code: client i adds up the rows `reads[i]` of A_k to get her vector g_i.

    `rows` lists, for each row of A_k, the columns where it is 1. `T` is the rank of G. No code for
    the same problem has fewer than `lower_bound` rows.

    >>> from hushcast.coding import limit
    >>> code = limit(["100", "010", "001", "111"], k=2)
    >>> code.T, code.T_k, code.optimal, code.A_k.shape
    (3, 3, True, (3, 3))
    """

    rows: Indices
    reads: Indices
    T: int
    k: int
    lower_bound: int
    messages: int = field(repr=False)

    @property
    def T_k(self) -> int:
        """The number of rows sent."""
        return len(self.rows)

    @property
    def optimal(self) -> bool:
        """Whether it is proven that no code has fewer rows."""
        return self.T_k <= self.lower_bound

    @property
    def A_k(self) -> gf2.Bits:
        """The coding matrix, T_k × m."""
        return _array(self.rows, self.messages)

    @property
    def G(self) -> gf2.Bits:
        """The clients' vectors, n × m."""
        return _array(sums(self.rows, self.reads), self.messages)

    def conventional(self) -> "Plan":
        """The same G on T independent rows, of which a client may read all: the paper's A."""
        if self.T_k == self.T:
            return replace(self, k=max(self.k, self.T), lower_bound=min(self.T, 1))
        vectors = [tuple(sorted(g)) for g in sums(self.rows, self.reads)]
        distinct = list(dict.fromkeys(vectors))
        packed = _compact(distinct)
        coordinates, basis = gf2.factor(packed)
        columns = dict(zip(packed, distinct, strict=True))
        read = {g: tuple(gf2.ones(d)) for g, d in zip(distinct, coordinates, strict=True)}
        rows, reads = tuple(columns[row] for row in basis), tuple(read[g] for g in vectors)
        return replace(self, rows=rows, reads=reads).conventional()

    def as_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        return {
            "T": self.T,
            "T_k": self.T_k,
            "k": self.k,
            "lower_bound": self.lower_bound,
            "optimal": self.optimal,
            "rows": [list(row) for row in self.rows],
            "reads": [list(read) for read in self.reads],
        }


def sums(rows: Indices, reads: Indices) -> list[frozenset[int]]:
    """For each client, the columns where the sum of her rows is 1."""
    totals = {}
    for read in set(reads):
        total: set[int] = set()
        for row in read:
            total.symmetric_difference_update(rows[row])
        totals[read] = frozenset(total)
    return [totals[read] for read in reads]


def without_unread(
    rows: Sequence[tuple[int, ...]], reads: Sequence[Sequence[int]]
) -> tuple[Indices, Indices]:
    """Drop the rows that nobody reads, and number the rest anew."""
    number = {row: index for index, row in enumerate(sorted({row for read in reads for row in read}))}
    return tuple(rows[row] for row in number), tuple(tuple(sorted(number[r] for r in read)) for read in reads)


def _compact(rows: Iterable[Iterable[int]]) -> list[int]:
    number: dict[int, int] = {}
    return [gf2.pack(number.setdefault(column, len(number)) for column in row) for row in rows]


def _array(rows: Sequence[Iterable[int]], width: int) -> gf2.Bits:
    matrix = np.zeros((len(rows), width), np.uint8)
    for line, row in zip(matrix, rows, strict=True):
        line[list(row)] = 1
    return matrix
