"""Z3's SAT solver, with the part of CryptoMiniSat's interface that `sat.py` uses.

It stands in from Python 3.14 on, for which `pycryptosat` has no release.
"""

import math
from collections.abc import Iterable, Sequence

import z3

_NO_TIMEOUT = 2**32 - 1


class Solver:
    """Passes constraints on as SMT-LIB text, which Z3 reads far faster than its Python objects."""

    def __init__(self) -> None:
        self._solver = z3.SolverFor("QF_FD", ctx=z3.Context())  # threads may not share a context
        self._solver.set(ctrl_c=False)  # or it would swallow the signal
        self._assertions: list[str] = []  # those that Z3 has not seen yet
        self._last_variable = self._last_declared = 0

    def add_clause(self, literals: Sequence[int]) -> None:
        self._assertions.append(f"(assert (or false {self._terms(literals)}))")

    def add_clauses(self, clauses: Iterable[Sequence[int]]) -> None:
        for clause in clauses:
            self.add_clause(clause)

    def add_xor_clause(self, variables: Sequence[int], odd: bool) -> None:
        self._assertions.append(f"(assert (xor false {'false' if odd else 'true'} {self._terms(variables)}))")

    def solve(self, confl_limit: int, time_limit: float) -> tuple[bool | None, list[bool]]:
        """Whether there is a solution, or None at a limit; and the value of each variable in it."""
        new = range(self._last_declared + 1, self._last_variable + 1)
        declarations = [f"(declare-const x{variable} Bool)" for variable in new]
        self._solver.from_string("".join(declarations + self._assertions))
        self._assertions = []
        self._last_declared = self._last_variable

        timeout_ms = _NO_TIMEOUT if time_limit == math.inf else max(1, round(1000 * time_limit))
        self._solver.set(max_conflicts=confl_limit, timeout=timeout_ms)
        answer = self._solver.check()
        if answer != z3.sat:
            return (False if answer == z3.unsat else None), []
        model = self._solver.model()
        values = [False] * (self._last_variable + 1)
        for constant in model:
            if constant.name().startswith("x"):
                values[int(constant.name()[1:])] = z3.is_true(model[constant])
        return True, values

    def _terms(self, literals: Sequence[int]) -> str:
        self._last_variable = max(self._last_variable, 0, *map(abs, literals))
        return " ".join(f"x{each}" if each > 0 else f"(not x{-each})" for each in literals)
