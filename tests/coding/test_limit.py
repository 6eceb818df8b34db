import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast import InputError
from hushcast.coding import gf2, limit, lower_bound, universal_matrix, universal_rows, upper_bound, verify
from hushcast.coding.effort import Effort
from hushcast.coding.schemes import blocks, solved
from hushcast.coding.schemes.choice import SCHEMES
from hushcast.coding.schemes.task import Task, uncoded
from tests.coding.problems import PAPER_EXAMPLE, all_vectors, assert_rebuilds, fewest_rows, matrices

# (T, k): the rows of Scheme-1, and the most that `covering` may have
LENGTHS = {
    (6, 2): (14, 13),
    (7, 2): (22, 19),
    (9, 4): (21, 13),
    (11, 3): (37, 23),
    (18, 2): (1022, 831),
    (19, 2): (1534, 1279),
    (20, 2): (2046, 1663),
    (20, 3): (317, 286),
    (20, 4): (124, 102),
    (20, 5): (75, 62),
    (20, 6): (75, 41),
    (20, 7): (45, 36),
    (20, 8): (45, 32),
    (20, 9): (45, 27),
}


@pytest.mark.parametrize("scheme", SCHEMES)
@given(matrices(rows=20), st.integers(1, 5), st.sampled_from([0, 0.02]))
def test_every_client_rebuilds_its_vector_within_the_bounds(scheme, G, k, seconds):
    code = limit(G, k, scheme=scheme, seconds=seconds)
    assert_rebuilds(code, G, k)
    assert (code.G == G).all()
    n, T = len(set(gf2.from_array(G)) - {0}), len(gf2.Basis(gf2.from_array(G)))
    assert code.T == T
    assert lower_bound(T, n, k) <= code.lower_bound <= code.T_k <= n
    if scheme in ("universal", "covering", "best", "exact"):
        assert code.T_k <= upper_bound(T, n, k)


@settings(max_examples=25)
@given(matrices(columns=4, rows=15), st.integers(1, 3))
def test_exact_and_best_match_brute_force(G, k):
    k = max(k, 2) if len(G) > 4 else k
    fewest = fewest_rows(G.shape[1], k, set(gf2.from_array(G)).issubset)
    for scheme in ("exact", "best"):
        code = limit(G, k, scheme=scheme, seconds=60)
        assert (code.T_k, code.optimal) == (fewest, True)


def test_the_formula_for_long_vectors_proves_too(monkeypatch):
    monkeypatch.setattr(solved, "MAX_WAYS", 0)
    task = Task(range(1, 13), 4, 2)
    code = solved.exact(task, uncoded(task), Effort.start(60, 0))
    assert len(code.rows) == fewest_rows(4, 2, set(task.vectors).issubset)


@pytest.mark.parametrize("block", [b for b in blocks.known() if b.T < 22], ids=lambda b: f"{b.T},{b.k}")
def test_each_block_has_its_covering_radius(block):
    rows = np.array(block.rows())
    sums = np.array([0])
    for _ in range(block.k):
        reached = np.zeros(1 << block.T, bool)
        reached[sums] = True
        for row in rows:
            reached[sums ^ row] = True
        sums = np.flatnonzero(reached)
    assert len(sums) == 1 << block.T


@pytest.mark.parametrize(("T", "k"), LENGTHS)
def test_the_whole_P(T, k):
    G = np.vstack([np.eye(T, dtype=int), np.random.default_rng(T).integers(2, size=(50, T))])
    for scheme, rows in zip(("universal", "covering"), LENGTHS[T, k], strict=True):
        code = limit(G, k, scheme=scheme, keep_unused=True)
        assert_rebuilds(code, G, k)
        assert code.T_k == universal_rows(T, k, scheme) == rows
        assert (code.A_k == universal_matrix(T, k, scheme)).all()


@pytest.mark.parametrize(("T", "k", "n"), [(12, 3, 40), (20, 2, 3000), (10, 5, 30), (20, 5, 25)])
def test_counting_used_rows_agrees_with_listing_them(T, k, n):
    G = np.random.default_rng(n).integers(2, size=(n, T))
    assert universal_rows(T, k, vectors=gf2.from_array(G)) == limit(G, k, scheme="universal").T_k


def test_counting_for_a_million_vectors():
    assert universal_rows(20, 5, "covering", np.arange(1 << 20)) == 62
    assert universal_rows(20, 2, "covering", np.arange(1 << 20)) == 1663


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("k", [2, 9, 60])
def test_vectors_longer_than_a_word(scheme, k):
    G = np.random.default_rng(0).integers(2, size=(110, 100))
    assert_rebuilds(limit(G, k, scheme=scheme, seconds=0.05), G, k)


def test_search_finds_a_covering_code_and_repeats_itself():
    G = all_vectors(4)
    first, second = (limit(G, 2, scheme="search", seconds=60, seed=3) for _ in range(2))
    assert (first.T_k, first) == (5, second)


def test_a_scheme_of_ones_own_is_verified():
    G = all_vectors(4)
    code = limit(G, 2, scheme=lambda D, k: universal_matrix(D.shape[1], k))
    assert_rebuilds(code, G, 2)
    for P, cause in [
        (np.eye(4), "client 6 needs more than k = 2"),
        (np.eye(4)[:3], "cannot"),
        ([[1]], "T is 4"),
    ]:
        with pytest.raises(InputError, match=cause):
            limit(G, 2, scheme=lambda D, k, P=P: P)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: limit(["10"], 0), "k must be at least 1"),
        (lambda: limit(["10", "1"], 1), "row 1: 1 entries, but row 0 has 2"),
        (lambda: limit(np.array([[1, 0], [0, 2]]), 1), "row 1: 2 is not 0 or 1"),
        (lambda: limit(np.array([[np.nan]]), 1), "nan is not"),
        (lambda: limit(np.ones(3), 1), "row 0: must be a list"),
        (lambda: limit(["10"], 1, scheme="x"), "no scheme 'x'"),
        (lambda: limit(["10"], 1, seconds=float("nan")), "seconds must"),
        (lambda: limit(["10"], 1, keep_unused=True), "only universal and covering"),
        (lambda: limit(["10"], 1, A=["01"]), "does not span"),
        (lambda: limit(np.broadcast_to(0, (10**5, 10**5)), 1), "too large"),
        (lambda: universal_matrix(100, 2), "whole P has over"),
        (lambda: universal_rows(4, 2, vectors=[16]), "from 0 to"),
        (lambda: verify(PAPER_EXAMPLE, ["11000"]), "client 2 cannot decode: .* b2; it is in no row"),
        (lambda: verify("(1|2),(2|3)", ["110"]), "client 2 cannot decode: .* b2; row y1 adds b1 to it"),
        (lambda: verify("(1|-),(2|1)", ["01", "11"], 1), r"client 1 needs more .*: b1 comes from y1 \+ y2"),
        (lambda: verify(["11", "10"], ["10", "01"], 1), r"client 0 needs .*: b0 \+ b1 comes from y1 \+ y2"),
        (lambda: verify(PAPER_EXAMPLE, ["11110", "00110"], 1), "client 0 needs more than k = 1"),
        (lambda: verify(PAPER_EXAMPLE, ["11"]), "2 columns, but there are 5"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
