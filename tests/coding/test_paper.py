"""The paper's worked examples, lemmas and bounds."""

import collections
import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.coding import (
    Instance,
    gf2,
    limit,
    lower_bound,
    plan,
    scr_bounds,
    universal_matrix,
    universal_rows,
    upper_bound,
    verify,
)
from hushcast.coding.effort import Effort
from hushcast.coding.schemes.bipartite import branch, nested
from hushcast.coding.schemes.task import Task
from tests.coding.problems import PAPER_EXAMPLE, all_vectors, matrices, reach


def strings(matrix):
    return ["".join(map(str, row)) for row in matrix]


def test_the_four_clients():
    fitting = [[1, -1, 0, 0, 0], [-1, 1, 0, 0, 0], [0, 0, 1, -1, 0], [0, 0, -1, 1, 0]]
    assert PAPER_EXAMPLE.fitting_matrix().tolist() == fitting
    code = plan(PAPER_EXAMPLE, k=1)
    assert (sorted(code.rows), code.optimal) == ([(0, 1), (2, 3)], True)
    assert strings(verify(PAPER_EXAMPLE, ["11000", "00110"]).G) == ["11000", "11000", "00110", "00110"]


def test_case_one():
    assert strings(universal_matrix(4, 2)) == ["1000", "0100", "0010", "0001", "1111"]
    code = limit(["1100", "1110", "1000", "0001"], 2, scheme="universal", keep_unused=True)
    assert code.reads[:2] == ((0, 1), (3, 4))


@pytest.mark.parametrize("keep_unused", [True, False])
def test_case_two(keep_unused):
    three = ["001", "010", "011", "100", "101", "110", "111"]
    P = [z + "00000" for z in three] + [f"000{z}00" for z in three] + ["00000001", "00000010", "00000011"]
    assert strings(universal_matrix(8, 3)) == P
    code = limit(["01001110", *strings(all_vectors(8))], 3, scheme="universal", keep_unused=keep_unused)
    assert strings(code.A_k) == P
    assert [row + 1 for row in code.reads[0]] == [2, 10, 16]


def test_the_rows_sent_are_P_times_A():
    A = np.array([[1, 1, 0, 0, 1], [0, 1, 1, 0, 0], [1, 0, 0, 1, 0], [0, 0, 1, 0, 0]])
    code = limit(all_vectors(4) @ A % 2, 2, scheme="universal", keep_unused=True, A=A)
    assert (code.A_k == universal_matrix(4, 2) @ A % 2).all()


def test_a_graph_with_two_branches():
    """The A_2 that Section V-A lists, for a G that it serves."""
    G = [*strings(np.eye(6, dtype=int)), "111100", "111000", "110011"]
    assert verify(G, ["100000", "110000", "111000", "111100", "000010", "000011"], 2).optimal
    assert limit(G, 2, scheme="branch-search").T_k == 6


def test_nested_outbound_sets_need_T_rows():
    vectors = [1, 2, 4, 8, 16, 0b01010, 0b01011, 0b11011]
    code = nested(Task(vectors, 5, 2))
    assert code.rows == [0b00010, 0b01010, 0b01011, 0b11011, 0b11111]
    assert [gf2.combine(gf2.pack(read), code.rows) for read in code.reads] == vectors
    assert nested(Task([1, 2, 4, 3, 6], 3, 2)) is None


@pytest.mark.parametrize("scheme", ["scr", "best"])
def test_a_circuit_needs_T_rows(scheme):
    G = np.vstack([np.eye(30, dtype=int), np.ones(30, int)])
    assert limit(G, 2, scheme=scheme).T_k == 30


@given(matrices(rows=40), st.integers(1, 3))
def test_branch_holds_a_solution_in_few_nodes(G, k):
    vectors = list(filter(None, dict.fromkeys(gf2.from_array(G))))
    n, T = len(vectors), len(gf2.Basis(vectors))
    R = branch(Task(vectors, G.shape[1], k), Effort.start(60, 0)).rows
    assert reach(R, k) >= set(vectors)
    assert len(R) - T <= (n - T) * T


@given(matrices(rows=60), st.sampled_from([2, 4, 8]))
def test_the_bounds_of_scr(G, k):
    code = limit(G, k, scheme="scr")
    best, worst = scr_bounds(code.T, len(set(gf2.from_array(G)) - {0}), k)
    assert code.T_k <= worst
    assert k > 2 or code.T_k >= best


def test_the_lower_bound_is_not_always_reached():
    code = limit(all_vectors(5), 2, scheme="exact")
    assert (lower_bound(5, 31, 2), code.T_k, code.optimal) == (8, 9, True)


def test_case_one_is_optimal_for_all_vectors():
    for T in (2, 5, 20, 101):
        for k in range((T + 1) // 2, T):
            n = 2**T - 1
            assert lower_bound(T, n, k) == upper_bound(T, n, k) == universal_rows(T, k) == T + 1


@pytest.mark.parametrize("problem", ["G", "instance"])
def test_step_4_is_uniform_among_the_smallest_sets(problem):
    A_k = ["1000", "0111", "0100", "1011", "1100", "0011", "0010", "0001"]
    clients = ["1111"] * 900
    if problem == "instance":
        # The client's message is now column 0, and the same three pairs of rows give it.
        A_k = [row[0] + "".join(str(int(bit) ^ int(row[0])) for bit in row[1:]) for row in A_k]
        clients = Instance(4, [(0, [])] * 900)
    counts = collections.Counter(verify(clients, A_k, 3).reads)
    assert set(counts) == {(0, 1), (2, 3), (4, 5)}
    assert all(240 < count < 360 for count in counts.values())


def test_limit_takes_step_4_for_each_client():
    code = limit(["111"] * 3 + ["100", "010"] + ["110"] * 200, 2, scheme="universal", keep_unused=True)
    assert set(code.reads[5:]) == {(0, 1), (2, 3)}


def test_case_one_is_within_one_row_of_the_bound():
    for T, n in ((4, 5), (6, 30), (20, 400), (20, 10**5)):
        for k in range((T + 1) // 2, T):
            assert upper_bound(T, n, k) <= lower_bound(T, n, k) + 1


def test_scheme_1_is_order_optimal_for_all_vectors():
    """Appendix D bounds T_k below by about (k / e) 2^(T / k), and Scheme-1 takes at most 2 k 2^(T / k)."""
    for T, k in itertools.product(range(2, 41), range(1, 8)):
        assert universal_rows(T, min(k, T)) <= 2 * math.e * lower_bound(T, 2**T - 1, min(k, T))


def test_with_its_whole_P_scheme_1_shows_nothing_of_the_requests_beyond_A():
    """The Markov chain of Proposition III.2: A_k depends only on A, and a client's rows only on its own g."""
    A = np.array([[1, 1, 0, 0, 1], [0, 1, 1, 0, 0], [1, 0, 0, 1, 0], [0, 0, 1, 0, 0]])
    own = [1, 1, 1, 0]
    codes = [
        limit(np.array([own, other]) @ A % 2, 2, scheme="universal", keep_unused=True, A=A)
        for other in all_vectors(4)
    ]
    assert len({(code.rows, code.reads[0]) for code in codes}) == 1
