"""A SAT solver that keeps to a deadline, and the formula for "L rows are enough"."""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Self

from hushcast.coding import gf2
from hushcast.coding.effort import Effort

MAX_PRODUCTS = 300_000  # a formula with more takes seconds to write down, and is never solved
_CONFLICTS = 500  # between two looks at the clock


class OutOfTime(Exception):
    """The solver has no answer yet, or the formula is too large to try."""


class Formula:
    """Clauses over numbered variables, as a context manager. The solver is CaDiCaL, from PySAT."""

    def __init__(self, effort: Effort) -> None:
        from pysat.solvers import Solver

        self._solver = Solver(name="cadical195")
        self._effort = effort
        self._top = 0
        self.add = self._solver.add_clause

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._solver.delete()

    def variables(self, count: int) -> list[int]:
        if self._effort.spent:
            raise OutOfTime
        self._top += count
        return list(range(self._top - count + 1, self._top + 1))

    def counter(self, literals: Sequence[int], most: int) -> list[int]:
        """Variables of which number j is true if more than j literals are, for j up to `most`."""
        from pysat.card import ITotalizer

        with ITotalizer(list(literals), most, self._top) as totalizer:
            self._solver.append_formula(totalizer.cnf.clauses)
            self._top = max(self._top, totalizer.top_id)
            return list(totalizer.rhs)

    def product(self, left: Sequence[int], right: Sequence[int], odd: int) -> None:
        """Demand that the inner product of two vectors of variables is `odd`."""
        total = 0
        for a, b in zip(left, right, strict=True):
            both, following = self.variables(2)
            for clause in ([-both, a], [-both, b], [both, -a, -b]):
                self.add(clause)
            if total:
                for x, y, z in ((1, 1, -1), (1, -1, 1), (-1, 1, 1), (-1, -1, -1)):
                    self.add([x * total, y * both, z * following])
            total = following if total else both
        self.add([total if odd else -total])

    def ordered(self, high: Sequence[int], low: Sequence[int]) -> None:
        """Demand that one vector of variables does not come after another in a dictionary."""
        equal = self.variables(len(high) + 1)
        self.add([equal[0]])
        for a, b, (before, after) in zip(high, low, pairwise(equal), strict=True):
            for clause in ([a, -b], [a, after], [-b, after]):
                self.add([-before, *clause])

    def solve(self) -> set[int] | None:
        """The true variables of a solution, or None if it is proven that there is none."""
        import pysolvers

        while not self._effort.spent:
            self._solver.conf_budget(_CONFLICTS)
            try:
                answer = self._solver.solve_limited()
            except pysolvers.error:  # how the solver reports Ctrl-C
                raise KeyboardInterrupt from None
            if answer is not None:
                return {literal for literal in self._solver.get_model() if literal > 0} if answer else None
        raise OutOfTime


def factorise(
    targets: Sequence[tuple[int, int]], length: int, k: int, independent: Iterable[int], effort: Effort
) -> tuple[list[int], list[int]] | None:
    """`length` rows, and for each (vector, heeded columns) a mask of at most k rows that sum to it there.

    None if there are no such rows. The `independent` targets are so in every solution.
    """
    if length * sum(heeded.bit_count() for _, heeded in targets) > MAX_PRODUCTS:
        raise OutOfTime
    with Formula(effort) as formula:
        width = max(heeded.bit_length() for _, heeded in targets)
        columns = [formula.variables(length) for _ in range(width)]
        reads = [formula.variables(length) for _ in targets]
        for read, (vector, heeded) in zip(reads, targets, strict=True):
            for j in gf2.ones(heeded):
                formula.product(read, columns[j], vector >> j & 1)
            if k < length:
                formula.add([-formula.counter(read, k)[k]])
        # Any order of the rows will do, and with no limit on reads, any basis.
        fixed = [reads[i] for i in independent] if k >= length else []
        for place, read in enumerate(fixed):
            for row, variable in enumerate(read):
                formula.add([variable if row == place else -variable])
        for high, low in pairwise(list(zip(*reads, strict=True))[len(fixed) :]):
            formula.ordered(high, low)
        if (true := formula.solve()) is None:
            return None
    rows = [gf2.pack(j for j, column in enumerate(columns) if column[row] in true) for row in range(length)]
    return rows, [gf2.pack(row for row, variable in enumerate(read) if variable in true) for read in reads]
