"""The paper's Steps 2 and 3 in turn: `shortest_code`, and `plan` with a scheme or a code."""

import doctest

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast import InputError
from hushcast.coding import Instance, gf2, limit, plan, planner, universal_matrix, verify
from hushcast.coding.planner import shortest_code
from hushcast.coding.schemes.choice import SCHEMES
from tests.coding.problems import PAPER_EXAMPLE, assert_decodes, graph, instances

RING = graph(3, lambda i, j: j == (i + 1) % 3)


def rank(matrix):
    return len(gf2.Basis(gf2.from_array(np.asarray(matrix, np.uint8))))


@given(instances(), st.sampled_from([0, 30]), st.integers(0, 9))
def test_the_shortest_code_has_independent_rows(instance, seconds, seed):
    code = shortest_code(instance, seconds=seconds, seed=seed)
    assert_decodes(code, instance, code.k)
    assert code.lower_bound <= code.T_k == code.T == rank(code.A_k)


@pytest.mark.parametrize("scheme", SCHEMES)
@settings(max_examples=25)
@given(instances(messages=5, clients=8), st.integers(1, 3))
def test_every_scheme_limits_the_same_code(scheme, instance, k):
    code = plan(instance, k, scheme=scheme, seconds=30)
    assert_decodes(code, instance, k)
    assert (code.G == shortest_code(instance, seconds=30).G).all()
    assert (code.k, code.T) == (k, rank(code.G))
    assert code.lower_bound <= plan(instance, k, exact=True).T_k


def test_privacy_costs_the_ring_a_row():
    assert (shortest_code(RING).T_k, plan(RING, 1, scheme="universal").T_k) == (2, 3)


def test_the_rows_sent_are_the_own_schemes_P_times_the_own_A():
    A = np.array([[1, 1, 0], [0, 1, 1]])
    code = plan(RING, 1, code=A, scheme=lambda D, k: universal_matrix(D.shape[1], k))
    assert (code.A_k == universal_matrix(2, 1) @ A % 2).all()


def test_redundant_and_unused_rows_are_dropped():
    A = ["00000", "11000", "00001", "11000", "00110", "11110"]
    code = plan(PAPER_EXAMPLE, 2, code=A)
    assert_decodes(code, PAPER_EXAMPLE, 2)
    assert (code.T, code.T_k, code.optimal) == (2, 2, True)
    assert plan(RING, 2, code=["110", "011", "101"], scheme="universal").rows == ((0, 1), (1, 2))


def test_a_wasteful_code_is_not_called_optimal():
    code = plan(PAPER_EXAMPLE, 2, code=np.eye(5))
    assert (code.T_k, code.lower_bound) == (4, 2)


def test_a_large_library_needs_no_large_matrix():
    instance = Instance(10**7, [(j * 10**5, [(j + 1) % 20 * 10**5]) for j in range(20)])
    assert_decodes(plan(instance, 2, scheme="covering"), instance, 2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"code": ["11000"]}, "client 2 cannot decode"),
        ({"code": ["11"]}, "2 columns, but there are 5"),
        ({"code": np.eye(5), "exact": True}, "use the scheme exact"),
        ({"scheme": "x"}, "no scheme 'x'"),
        ({"scheme": lambda D, k: [[1, 1]]}, "client 0 cannot decode"),
    ],
)
def test_mistakes_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        plan(PAPER_EXAMPLE, 2, **options)


@pytest.mark.parametrize(
    ("P", "cause"),
    [
        (
            np.eye(2),
            r"P that your scheme returned, client 3 needs more than k = 1 rows: D\[2\] = '11' .* y1 \+ y2",
        ),
        ([[1, 0], [1, 0]], r"P that your scheme returned, client 2 cannot decode: .* D\[1\] = '01'"),
        (np.eye(3), "P that your scheme returned has 3 columns, but T is 2"),
        ([[1, 0], [0, 2]], "P that your scheme returned, row 1: 2 is not 0 or 1"),
        (None, "P that your scheme returned must be a list of rows"),
    ],
)
def test_a_wrong_P_is_blamed_on_the_scheme_in_the_instances_own_names(P, cause):
    with pytest.raises(InputError, match=cause):
        plan("(1|2),(2|3),(3|1)", 1, code=["110", "011"], scheme=lambda D, k: P)


@given(instances(), st.integers(1, 3))
def test_with_its_unused_rows_scheme_1_sends_its_whole_P(instance, k):
    code = plan(instance, k, seconds=0, scheme="universal", keep_unused=True)
    if instance.clients:
        assert code.P.tolist() == universal_matrix(code.T, k).tolist()


def test_the_examples_in_the_docstrings():
    result = doctest.testmod(planner)
    assert result.attempted and not result.failed


@pytest.mark.parametrize("scheme", [None, "universal", "scr", "best"])
@given(instances(), st.integers(1, 3))
def test_a_plan_has_its_A_and_P(scheme, instance, k):
    code = plan(instance, k, seconds=0, scheme=scheme)
    A = gf2.from_array(code.A)
    assert len(gf2.Basis(A)) == len(A) == len(gf2.Basis([*A, *gf2.from_array(code.G)]))
    if code.P is None:
        assert scheme is None and len(gf2.Basis([*A, *gf2.from_array(code.A_k)])) > len(A)
    else:
        assert (code.P.astype(int) @ code.A % 2 == code.A_k).all()


def test_a_plan_keeps_the_A_that_it_was_given():
    A = [[0, 1, 1], [1, 1, 0]]
    for code in (plan("(1|2),(2|3),(3|1)", 1, code=A), limit(["110", "011", "101"], 1, A=A)):
        assert code.A.tolist() == A and sorted(code.P.tolist()) == [[0, 1], [1, 0], [1, 1]]
    assert verify(["11"], ["10", "01"]).P is None


def test_a_notebook_shows_a_plan_of_any_size():
    shown = limit(["110", "011", "101"], 2, scheme="universal")._repr_html_()
    assert "T_k = 2" in shown and "P\n   a1 a2\ny1  1  0" in shown and "client 0: y1 + y2" in shown
    large = plan(Instance(100_000, [(j, []) for j in range(100)]), 1)._repr_html_()
    assert "... 92 more" in large and len(large) < 1000
