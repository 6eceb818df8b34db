"""Codes for clients that lack little: every row tells as many of them as possible something new.

A client that lacks L messages can solve for all of them from L rows, if each row is new to it. What a
client cannot yet tell is kept as its *doubts*: a basis of the changes to the lacked messages that would
leave all rows so far unchanged. A row is new to the client if its product with some doubt is 1, and
it removes one doubt. The client is served when no doubt touches a message that it wants.

A row starts at random. For each client that it leaves out, "the product with this doubt is 1" becomes a
linear equation on the row, and the row is drawn again among the solutions, until no equation can be added.
"""

from dataclasses import dataclass
from random import Random

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.planning import unlimited
from hushcast.coding.planning.parts import Part, Subcode


@dataclass
class _Learner:
    """The clients that hold the same messages, and so learn the same from each row."""

    wanted: int
    doubts: list[int]

    @property
    def served(self) -> bool:
        return not any(doubt & self.wanted for doubt in self.doubts)

    def learns_from(self, row: int) -> bool:
        return any(_product(row, doubt) for doubt in self.doubts)

    def learn(self, row: int) -> None:
        touched = [doubt for doubt in self.doubts if _product(row, doubt)]
        untouched = [doubt for doubt in self.doubts if not _product(row, doubt)]
        self.doubts = untouched + [doubt ^ touched[0] for doubt in touched[1:]]


class _Equations:
    """Demands that a row has the product 1 with certain vectors."""

    def __init__(self, width: int) -> None:
        self._width = width
        self._span = gf2.Basis()  # of the vectors, shifted up to make room for their product in bit 0

    def add(self, vector: int) -> bool:
        """Add the demand for a vector, unless the others already decide its product. Says if it did."""
        equation = vector << 1 | 1
        rest, _ = self._span.reduce(equation)
        if rest <= 1:
            return False
        self._span.add(equation)
        return True

    def random_solution(self, rng: Random) -> int:
        row = rng.getrandbits(self._width) << 1 | 1
        # Each equation has a highest bit of its own, which no shorter one touches.
        for equation in self._span.echelon():
            if _product(row, equation):
                row ^= 1 << (equation.bit_length() - 1)
        return row >> 1


def find(part: Part, fewer_than: int, effort: Effort) -> Subcode | None:
    """One random try at such a code, with fewer than a given number of rows."""
    if part.most_lacked >= fewer_than:
        return None
    width = len(part.messages)
    waiting = []
    for has, clients in part.by_holding.items():
        wanted = gf2.pack(part.wants[i] for i in clients)
        waiting.append(_Learner(wanted, [1 << j for j in range(width) if not has >> j & 1]))
    A: list[int] = []
    while waiting:
        if len(A) + 1 >= fewer_than or effort.spent:
            return None
        effort.rng.shuffle(waiting)
        waiting.sort(key=lambda learner: -len(learner.doubts))  # those furthest behind come first
        A.append(_next_row(waiting, width, effort))
        for learner in waiting:
            learner.learn(A[-1])
        waiting = [learner for learner in waiting if not learner.served]
    return unlimited.from_rows(part, A, effort)


def _next_row(waiting: list[_Learner], width: int, effort: Effort) -> int:
    equations = _Equations(width)
    while True:
        row = equations.random_solution(effort.rng)
        left_out = [learner for learner in waiting if not learner.learns_from(row)]
        # `any` stops at a learner's first doubt that can be demanded.
        helped = [any(map(equations.add, learner.doubts)) for learner in left_out]
        if not any(helped) or effort.spent:
            return row


def _product(a: int, b: int) -> int:
    return (a & b).bit_count() & 1
