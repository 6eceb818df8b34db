"""A SAT solver that keeps to a deadline, and the formula for "this many rows are enough".

Variables are numbered from 1. A literal is a variable or its negative, and a clause is a list of literals
of which at least one must be true. The solver is CryptoMiniSat, or else Z3. It cannot be interrupted, so it
runs in short slices and keeps what it learned; the clock and Ctrl-C get their turn between two slices.
"""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.errors import HushcastError
from hushcast.packages import install_command

# Where no such release has a wheel, pip compiles 5.11.21. Z3's source package refuses 32-bit machines.
_SOLVER_TO_INSTALL = "pycryptosat>=5.11.21,<5.14.7"
# 5.11.21 includes <sys/unistd.h>, which musl lacks. The macro skips that, and <unistd.h> stands in.
_BUILD_SETTING = "CPPFLAGS='-DEMSCRIPTEN -include unistd.h'"

MAX_PRODUCTS = 300_000  # a formula with more takes seconds to write down, and is never solved
_CONFLICTS_PER_SLICE = 3000  # from 300 to 20,000, proofs take about equally long
_LONGEST_SLICE = 0.5  # seconds, for a formula so large that even those conflicts take longer
# What a `StepClock` is charged.
_SECONDS_TO_WRITE_A_VARIABLE = 1e-5
_SECONDS_PER_SLICE = 0.25
_SLICE_SECONDS_PER_VARIABLE = 5e-5


class OutOfTime(Exception):
    """The solver has no answer yet, or the formula is too large to try."""


class NoSolver(HushcastError):
    """No SAT solver is installed, as on a machine that only transfers files."""


def require_solver(needed_by: str) -> Any:
    """The solver's class. `needed_by` begins the message of `NoSolver`.

    The imports are here, since most runs never need a solver.
    """
    try:
        from pycryptosat import Solver
    except ImportError:
        try:
            from hushcast.coding.z3_solver import Solver
        except ImportError:
            raise NoSolver(
                f"{needed_by} needs a SAT solver; to install one, which may take a C++ compiler, "
                f"run: {_BUILD_SETTING} {install_command(_SOLVER_TO_INSTALL)}"
            ) from None
    return Solver


class Formula:
    """Collects constraints and solves them. More may be added after a solution, to ask for a better one."""

    def __init__(self, effort: Effort) -> None:
        self._solver = require_solver("the search")()
        self._effort = effort
        self._last_variable = 0

    def variables(self, count: int) -> list[int]:
        """Some new variables. Raises `OutOfTime`, so that writing a formula keeps to the deadline too."""
        if self._effort.spent:
            raise OutOfTime
        self._effort.clock.charge(count * _SECONDS_TO_WRITE_A_VARIABLE)
        first = self._last_variable + 1
        self._last_variable += count
        return list(range(first, first + count))

    def add(self, clause: Sequence[int]) -> None:
        """Demand that at least one of some literals is true."""
        self._solver.add_clause(clause)

    def counter(self, literals: Sequence[int], most: int) -> list[int]:
        """Variables of which number j is true if more than j literals are, for j up to `most`.

        This is a totalizer: each half of the literals is counted in unary, and the two counts are added.
        """
        if len(literals) <= 1:
            return list(literals)
        middle = len(literals) // 2
        left = self.counter(literals[:middle], most)
        right = self.counter(literals[middle:], most)
        more_than = self.variables(min(len(literals), most + 1))
        for half in (left, right):
            for count, literal in enumerate(half):
                self.add([-literal, more_than[count]])
        for i, left_literal in enumerate(left):
            for j, right_literal in enumerate(right[: len(more_than) - i - 1]):
                self.add([-left_literal, -right_literal, more_than[i + j + 1]])
        return more_than

    def product(self, left: Sequence[int], right: Sequence[int], odd: bool) -> None:
        """Demand that the inner product of two vectors of variables is 1 if `odd`, and otherwise 0."""
        terms = self.variables(len(left))
        for term, a, b in zip(terms, left, right, strict=True):
            self._solver.add_clauses([[-term, a], [-term, b], [term, -a, -b]])
        self._solver.add_xor_clause(terms, odd)

    def ordered(self, high: Sequence[int], low: Sequence[int]) -> None:
        """Demand that one vector of variables, read as a binary number, is at least another."""
        equal_so_far = self.variables(len(high) + 1)
        self.add([equal_so_far[0]])
        for a, b, (before, after) in zip(high, low, pairwise(equal_so_far), strict=True):
            for clause in ([a, -b], [a, after], [-b, after]):
                self.add([-before, *clause])

    def solve(self) -> set[int] | None:
        """The true variables of a solution, or None if it is proven that there is none."""
        clock = self._effort.clock
        while not self._effort.spent:
            seconds = min(self._effort.left, _LONGEST_SLICE) if clock.is_real else math.inf
            satisfiable, values = self._solver.solve(confl_limit=_CONFLICTS_PER_SLICE, time_limit=seconds)
            if satisfiable:
                return {variable for variable, value in enumerate(values) if value}
            if satisfiable is not None:
                return None
            clock.charge(_SECONDS_PER_SLICE + self._last_variable * _SLICE_SECONDS_PER_VARIABLE)
        raise OutOfTime


class Target(NamedTuple):
    """What a client's rows must add up to: `vector` in the `heeded` columns, and anything in the others."""

    vector: int
    heeded: int


class Factors(NamedTuple):
    """The rows of a code, and for each target a mask of the rows that add up to it."""

    rows: list[int]
    reads: list[int]


def factorise(
    targets: Sequence[Target], length: int, k: int, independent: Iterable[int], effort: Effort
) -> Factors | None:
    """`length` rows such that each target is the sum of at most k of them, or None if there are none.

    `independent` numbers some targets whose sums are linearly independent in every solution.
    """
    if length * sum(target.heeded.bit_count() for target in targets) > MAX_PRODUCTS:
        raise OutOfTime
    formula = Formula(effort)
    width = max(target.heeded.bit_length() for target in targets)
    columns = [formula.variables(length) for _ in range(width)]
    reads = [formula.variables(length) for _ in targets]
    for read, target in zip(reads, targets, strict=True):
        for j in gf2.ones(target.heeded):
            formula.product(read, columns[j], odd=bool(target.vector >> j & 1))
        if k < length:
            more_than = formula.counter(read, k)
            formula.add([-more_than[k]])
    # With no limit on reads any basis will do, so the independent targets may as well be rows.
    _break_symmetry(formula, reads, [reads[i] for i in independent] if k >= length else [])
    true = formula.solve()
    if true is None:
        return None

    def vectors(variables: Iterable[Sequence[int]]) -> list[int]:
        return [gf2.pack(j for j, variable in enumerate(each) if variable in true) for each in variables]

    return Factors(gf2.transpose(vectors(columns), length), vectors(reads))


def _break_symmetry(formula: Formula, reads: Sequence[list[int]], single: Sequence[list[int]]) -> None:
    """Spare the solver equivalent codes: each `single` read is one row, and the other rows are sorted."""
    for own_row, read in enumerate(single):
        for row, variable in enumerate(read):
            formula.add([variable if row == own_row else -variable])
    readers_by_row = list(zip(*reads, strict=True))
    for high, low in pairwise(readers_by_row[len(single) :]):
        formula.ordered(high, low)
