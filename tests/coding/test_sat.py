import itertools

import pytest

from hushcast.coding import sat
from hushcast.coding.effort import Effort


@pytest.mark.parametrize("most", range(6))
def test_the_counter_allows_exactly_the_sets_up_to_its_limit(most):
    for values in itertools.product((False, True), repeat=6):
        formula = sat.Formula(Effort.start(60, 0))
        literals = formula.variables(6)
        for literal, value in zip(literals, values, strict=True):
            formula.add([literal if value else -literal])
        formula.add([-formula.counter(literals, most)[most]])
        assert (formula.solve() is not None) == (sum(values) <= most)
