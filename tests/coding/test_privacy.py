"""The paper's privacy metrics, against enumeration."""

import doctest
import itertools
import math
from collections import Counter

import pytest

from hushcast.coding import gf2, privacy, universal_matrix
from hushcast.coding.privacy import entropy, exact_leakage, leakage_bounds, maximal_leakage, subspace_count
from hushcast.errors import InputError


def all_subspaces(m):
    """By dimension, as sets of vectors. Each grows from a smaller one, with no code of the product's."""
    layers = [{frozenset({0})}]
    for _ in range(m):
        layers.append({s | {v ^ new for v in s} for s in layers[-1] for new in range(1 << m) if new not in s})
    return layers


@pytest.mark.parametrize("m", range(1, 6))
def test_the_subspace_count_matches_enumeration(m):
    layers = all_subspaces(m)
    for T in range(1, m + 1):
        for k in range(T + 1):
            counts = {sum(small <= large for large in layers[T]) for small in layers[k]}
            assert counts == {subspace_count(m, T, k)}
            assert entropy(m, T, k) == pytest.approx(math.log2(counts.pop()))
        listed = [frozenset(gf2.combine(d, A) for d in range(1 << T)) for A in privacy.subspaces(m, T)]
        assert Counter(listed) == Counter(layers[T])


def test_large_libraries_overflow_nothing():
    assert entropy(5000, 40, 3) == pytest.approx(math.log2(subspace_count(5000, 40, 3)), abs=1e-6)
    m, T, k = 10**9, 5000, 2
    assert 0 < entropy(m, T, k) - (m - T) * (T - k) < 2
    assert leakage_bounds(m, T, 3, has=7).limited == pytest.approx(7 + 2 * m, abs=1e-3)


@pytest.mark.parametrize(("m", "T", "k", "has"), [(6, 4, 1, 0), (6, 4, 3, 2), (300, 20, 5, 40)])
def test_the_bounds_are_the_expressions_of_the_appendices(m, T, k, has):
    sets = sum(math.prod(2**m - 2 ** (j + 1) for j in range(r - 1)) for r in range(1, k + 1))
    codes = math.prod(2**m - 2**j for j in range(1, T)) // math.prod(2**T - 2**j for j in range(1, T))
    assert leakage_bounds(m, T, k, has) == pytest.approx((math.log2(2**has * sets), math.log2(codes)))


def test_maximal_leakage_of_known_channels():
    assert maximal_leakage([{0: 0.5, 1: 0.5}] * 3) == 0
    assert maximal_leakage({x: 1} for x in range(8)) == 3
    assert maximal_leakage([{0: 0.9, 1: 0.1}, {0: 0.1, 1: 0.9}]) == pytest.approx(math.log2(1.8))


@pytest.mark.parametrize(("m", "T"), [(4, 2), (5, 3), (6, 4)])
def test_exact_leakage_lies_within_the_bounds(m, T):
    for k, has in itertools.product(range(1, T + 1), range(3)):
        exact = exact_leakage(m, gf2.from_array(universal_matrix(T, k)), k, has)
        bounds = leakage_bounds(m, T, k, has)
        assert exact.limited <= min(bounds.limited, exact.conventional) + 1e-9
        assert exact.conventional >= bounds.conventional - 1e-9
        if has == 0:  # its vector is fixed, so every code that holds it counts, and it needs only one row
            assert exact == pytest.approx((0, bounds.conventional))
        elif k == 1:  # the client is handed its vector, which may be any of 2^has
            assert exact.limited == pytest.approx(has)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: subspace_count(3, 4, 1), "T must be at most 3"),
        (lambda: entropy(5, 2, 3), "k must be at most 2"),
        (lambda: leakage_bounds(5, 2, 0, 1), "k must be at least 1"),
        (lambda: leakage_bounds(5, 2, 1, 5), "has must be at most 4"),
        (lambda: exact_leakage(40, [1, 2, 3], 1, 0), "codes to list"),
        (lambda: maximal_leakage([]), "no input"),
    ],
)
def test_bad_parameters_are_named(call, words):
    with pytest.raises(InputError, match=words):
        call()


def test_the_examples_in_the_docstrings():
    result = doctest.testmod(privacy)
    assert result.attempted and not result.failed
