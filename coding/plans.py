"""A finished code: the rows of A_k, and the rows A_k^(i) that each client reads."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hushcast.coding import gf2
from hushcast.coding.display import excerpt, matrix_lines, row_labels
from hushcast.coding.instance import Instance
from hushcast.coding.labels import message_label

Indices = tuple[tuple[int, ...], ...]

_DISPLAY_WIDTH = 80
_MOST_DISPLAYED_ENTRIES = 1 << 22  # of A_k. A larger plan is shown without its matrices.


@dataclass(frozen=True)
class Plan:
    """A k-limited-access code: client i adds up the rows `reads[i]` of A_k to get its vector g_i.

    Attributes:
        rows: For each row of A_k, the columns where it is 1.
        reads: For each client, the rows that it adds up.
        T: The rank of G.
        k: The most rows that a client may read.
        lower_bound: No scalar linear code over GF(2) for the same problem has fewer rows.
        messages: The number of columns, m.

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
    _A_rows: Indices | None = field(default=None, repr=False, compare=False)  # if a scheme was given an A

    @property
    def T_k(self) -> int:
        """The number of rows sent."""
        return len(self.rows)

    @property
    def optimal(self) -> bool:
        """Whether it is proven that no scalar linear code over GF(2) has fewer rows."""
        return self.T_k <= self.lower_bound

    @property
    def A_k(self) -> gf2.Bits:
        """The coding matrix, T_k × m."""
        return _array(self.rows, self.messages)

    @property
    def G(self) -> gf2.Bits:
        """The clients' vectors, n × m."""
        return _array(sums(self.rows, self.reads), self.messages)

    @property
    def A(self) -> gf2.Bits:
        """The conventional code, with independent rows: the one that a scheme was given, or a basis of G."""
        return _array(self.conventional().rows if self._A_rows is None else self._A_rows, self.messages)

    @property
    def P(self) -> gf2.Bits | None:
        """The matrix for which A_k = P A. There is none if some row of A_k is no sum of rows of A.

        That can happen only where no scheme made the plan.

        >>> from hushcast.coding import limit
        >>> limit(["110", "011", "101"], k=1, A=["110", "011"]).P.tolist()
        [[1, 0], [0, 1], [1, 1]]
        """
        A = gf2.Basis(gf2.from_array(self.A))
        reduced = [A.reduce(gf2.pack(row)) for row in self.rows]
        if any(rest for rest, _ in reduced):
            return None
        return gf2.to_array([coordinates for _, coordinates in reduced], len(A))

    def conventional(self) -> "Plan":
        """The same G on T independent rows, of which a client may read all: the paper's A.

        Another G may have a lower rank. For the shortest code, call `plan` with no limit on reads.
        """
        same_G = self if self.T_k == self.T else on_basis_of_G(self)
        return replace(same_G, k=max(self.k, self.T), lower_bound=min(self.T, 1), _A_rows=None)

    def summary(self) -> str:
        """One line: the code's length, and how far it may be from the shortest."""
        verdict = "optimal" if self.optimal else f"lower bound {self.lower_bound:,}"
        return f"T_k = {self.T_k:,} at k = {self.k} (T = {self.T:,}), {verdict}"

    def _repr_html_(self) -> str:
        """How a notebook shows the plan."""
        import html  # a server, which loads this module, would start later for it

        y = row_labels(self.T_k)
        sections = {}
        if self.T_k * self.messages <= _MOST_DISPLAYED_ENTRIES:
            A = self.A
            P = self.P
            b = [message_label(None, column) for column in range(self.messages)]
            a = row_labels(len(A), "a")
            if P is not None:
                sections["A"] = matrix_lines(A, a, b, _DISPLAY_WIDTH)
                sections["P"] = matrix_lines(P, y, a, _DISPLAY_WIDTH)
            sections["A_k"] = matrix_lines(self.A_k, y, b, _DISPLAY_WIDTH)
        reads = [" + ".join(y[row] for row in read) or "nothing" for read in self.reads]
        sections["reads"] = excerpt([f"client {client}: {rows}" for client, rows in enumerate(reads)])
        text = "\n\n".join("\n".join([title, *lines]) for title, lines in sections.items())
        return f"<p><b>{self.summary()}</b></p><pre>{html.escape(text)}</pre>"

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


def on_basis_of_G(code: Plan) -> Plan:
    """The plan whose rows are the first T independent rows of its G. A client may then read up to T."""
    G = [tuple(sorted(g)) for g in sums(code.rows, code.reads)]
    distinct = list(dict.fromkeys(G))
    rows, coordinates = first_independent(distinct)
    read_of = {g: tuple(gf2.ones(d)) for g, d in zip(distinct, coordinates, strict=True)}
    return replace(code, rows=rows, reads=tuple(read_of[g] for g in G))


def on_A(code: Plan) -> Plan:
    """The same G, read from the plan's A. Client i adds up the rows d_i, for which g_i = d_i A."""
    A = gf2.Basis(gf2.from_array(code.A))
    reads = tuple(tuple(gf2.ones(A.reduce(gf2.pack(g))[1])) for g in sums(code.rows, code.reads))
    return replace(code, rows=tuple(tuple(gf2.ones(row)) for row in A.vectors), reads=reads, k=max(len(A), 1))


def first_independent(rows: Sequence[tuple[int, ...]]) -> tuple[Indices, list[int]]:
    """The rows that no earlier ones span, and for every row a mask of those that add up to it."""
    # Only the columns in use get a bit, which keeps the vectors short in a large library.
    number: dict[int, int] = {}
    vectors = [gf2.pack(number.setdefault(column, len(number)) for column in row) for row in rows]
    coordinates, basis = gf2.factor(vectors)
    row_of = dict(zip(vectors, rows, strict=True))
    return tuple(row_of[vector] for vector in basis), coordinates


def sums(rows: Indices, reads: Indices) -> list[frozenset[int]]:
    """For each client, the columns where the sum of its rows is 1."""
    totals = {}
    for read in set(reads):
        total: set[int] = set()
        for row in read:
            total.symmetric_difference_update(rows[row])
        totals[read] = frozenset(total)
    return [totals[read] for read in reads]


def check_decodes(instance: Instance, G: Sequence[frozenset[int]], reads: Indices, k: int) -> None:
    """The last guard against a fault of ours: no plan leaves unless every client can decode."""
    for client, g, read in zip(instance.clients, G, reads, strict=True):
        if g - client.has != {client.wants} or len(read) > k:
            raise AssertionError("the planner made a code that a client cannot decode")


def without_unread(
    rows: Sequence[tuple[int, ...]], reads: Sequence[Sequence[int]]
) -> tuple[Indices, Indices]:
    """Drop the rows that no client reads, and number the rest anew."""
    number = {row: index for index, row in enumerate(sorted({row for read in reads for row in read}))}
    return tuple(rows[row] for row in number), tuple(tuple(sorted(number[r] for r in read)) for read in reads)


def _array(rows: Sequence[Iterable[int]], width: int) -> gf2.Bits:
    matrix = np.zeros((len(rows), width), np.uint8)
    for line, row in zip(matrix, rows, strict=True):
        line[list(row)] = 1
    return matrix
