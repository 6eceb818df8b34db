"""What a scheme is asked, and what it answers. Both are in the coordinates of A, so P stands for A_k."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

Read = tuple[int, ...]


class Task(NamedTuple):
    """Distinct non-zero vectors d_i of length T, each to be the sum of at most k rows."""

    vectors: Sequence[int]
    T: int
    k: int


class Code(NamedTuple):
    """The rows of P, and for each vector the rows that add up to it. `bound` is one that was proven."""

    rows: Sequence[int]
    reads: Sequence[Read]
    bound: int = 0

    @classmethod
    def of(cls, terms: Iterable[Iterable[int]]) -> "Code":
        """The code in which each vector is the sum of its own terms. Equal terms share a row."""
        number: dict[int, int] = {}
        reads = []
        for each in terms:
            reads.append(tuple(number.setdefault(term, len(number)) for term in each if term))
        return cls(list(number), reads)


def uncoded(task: Task) -> Code:
    """A row for each vector."""
    return Code(task.vectors, [(i,) for i in range(len(task.vectors))])


def shortest(*codes: Code) -> Code:
    """The first code with the fewest rows, with the best bound that any of them proved."""
    return min(codes, key=lambda code: len(code.rows))._replace(bound=max(code.bound for code in codes))
