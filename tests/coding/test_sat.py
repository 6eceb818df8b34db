import itertools
import random
import sys

import pytest

from hushcast.coding import sat
from hushcast.coding.effort import Effort


@pytest.fixture(autouse=True, params=["the first choice", "z3"])
def solver(request, monkeypatch):
    if request.param == "z3":
        monkeypatch.setitem(sys.modules, "pycryptosat", None)


@pytest.mark.parametrize("seed", range(20))
def test_the_solutions_are_those_that_trying_all_values_finds(seed):
    rng, formula = random.Random(seed), sat.Formula(Effort.start(60, 0))
    variables = formula.variables(4)
    clauses = [[rng.choice((1, -1)) * each for each in rng.sample(variables, 2)] for _ in range(3)]
    odd = bool(seed % 2)
    formula.product(variables[:2], variables[2:], odd)
    for clause in clauses:
        formula.add(clause)
    found = set()
    while (true := formula.solve()) is not None:
        values = tuple(each if each in true else -each for each in variables)
        found.add(values)
        formula.add([-literal for literal in values])
    assert found == {
        values
        for values in itertools.product(*((each, -each) for each in variables))
        if all(set(clause) & set(values) for clause in clauses)
        and (min(values[0], values[2]) > 0) ^ (min(values[1], values[3]) > 0) == odd
    }


@pytest.mark.parametrize("most", range(6))
def test_the_counter_allows_exactly_the_sets_up_to_its_limit(most):
    for values in itertools.product((False, True), repeat=6):
        formula = sat.Formula(Effort.start(60, 0))
        literals = formula.variables(6)
        for literal, value in zip(literals, values, strict=True):
            formula.add([literal if value else -literal])
        formula.add([-formula.counter(literals, most)[most]])
        assert (formula.solve() is not None) == (sum(values) <= most)
