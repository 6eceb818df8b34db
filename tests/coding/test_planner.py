import itertools
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast import InputError
from hushcast.coding import Client, Instance, gf2, plan
from hushcast.coding.effort import Effort
from hushcast.coding.planning import completion, parts, webs
from hushcast.coding.planning.draft import Draft
from hushcast.coding.planning.packing import Packing
from tests.coding.problems import (
    assert_decodes,
    assert_serves,
    fewest_rows,
    graph,
    instances,
    random_graph,
    whole_part,
)

PAIRS = [set(pair) for pair in itertools.combinations(range(5), 2)]
MINRANKS = {
    **{
        f"cycle {n}": (graph(n, lambda i, j, n=n: (i - j) % n in (1, n - 1)), (n + 1) // 2) for n in (5, 7, 9)
    },
    **{f"anticycle {n}": (graph(n, lambda i, j, n=n: 1 < (i - j) % n < n - 1), 3) for n in (5, 7, 9)},
    "Petersen": (graph(10, lambda i, j: not PAIRS[i] & PAIRS[j]), 5),
    "Petersen's complement": (graph(10, lambda i, j: PAIRS[i] & PAIRS[j]), 3),
    "directed cycle": (graph(12, lambda i, j: j == (i + 1) % 12), 11),
    "acyclic": (graph(12, lambda i, j: j > i), 12),
}


@pytest.mark.parametrize("name", MINRANKS)
def test_known_minranks(name):
    instance, minrank = MINRANKS[name]
    code = plan(instance, 12, exact=True)
    assert_decodes(code, instance, 12)
    assert (code.T_k, code.optimal) == (minrank, True)


@settings(max_examples=200)
@given(instances(), st.integers(1, 4), st.sampled_from([0, None]), st.integers(0, 9))
def test_plans_serve_everyone_and_waste_nothing(instance, k, seconds, seed):
    code = plan(instance, k, seconds=seconds, seed=seed)
    assert_decodes(code, instance, k)
    wanted = {client.wants for client in instance.clients}
    assert code.lower_bound <= code.T_k <= len(wanted)
    assert {row for read in code.reads for row in read} == set(range(code.T_k))
    assert all(row and wanted.issuperset(row) for row in code.rows)
    assert code.T == len(gf2.Basis(gf2.from_array(code.G))) == code.conventional().T_k
    assert_decodes(code.conventional(), instance, code.T)


@settings(max_examples=150)
@given(instances(messages=4, clients=9), st.integers(1, 3))
def test_exact_matches_brute_force_and_the_bound_is_true(instance, k):
    def serves(sums):
        return all(any(g & ~gf2.pack(c.has) == 1 << c.wants for g in sums) for c in instance.clients)

    fewest = fewest_rows(instance.messages, k, serves)
    code = plan(instance, k, exact=True)
    assert_decodes(code, instance, k)
    assert (code.T_k, code.optimal) == (fewest, True)
    assert plan(instance, k).lower_bound <= fewest


@pytest.mark.parametrize("k", [1, 2, 3, 7])
@pytest.mark.parametrize("seed", range(1, 4))
def test_the_solver_alone_agrees_with_the_planner(seed, k):
    instance = random_graph(7, 0.45, seed)
    draft = Draft(whole_part(instance), k, set())
    draft.prove(draft.rows, Effort.start(60, 0))
    assert_serves(draft.subcodes, draft.part, k)
    assert draft.rows == draft.bound == plan(instance, k, exact=True).T_k


def test_a_long_cycle_saves_a_row_at_k_2():
    ring = graph(300, lambda i, j: j == (i + 1) % 300)
    assert [plan(ring, k, seconds=60).T_k for k in (1, 2)] == [300, 299]


def test_interlinked_cycles_save_more_than_disjoint_ones():
    """Three roots, each of which reaches the others only through relays. Any two cycles share a client."""
    has = [[4, 2], [5, 0], [3, 1], [0], [1], [2]]
    part = whole_part(Instance(6, list(enumerate(has))))
    web = tuple((1 << root, 1 << root + 3) for root in range(3))
    assert_serves([webs.subcode(part, web)], part, 2)
    packing = Packing(part, [1 << i for i in range(6)], 2, random.Random(0))
    packing.improve(4, 2000, Effort.start(60, 0))
    assert parts.length(packing.subcodes()) == 4


@pytest.mark.parametrize(("share", "k"), [(0.08, 2), (0.15, 3), (0.3, 4)])
def test_packing_with_shared_wants_stays_a_code(share, k):
    rng = random.Random(k)
    wants = [rng.randrange(50) for _ in range(70)]
    part = whole_part(
        Instance(50, [(q, [j for j in range(50) if j != q and rng.random() < share]) for q in wants])
    )
    packing = Packing(part, part.wanters, k, rng)
    for _ in range(20):
        packing.improve(0, 30, Effort.start(60, 0))
        assert_serves(packing.subcodes(), part, k)
        assert parts.length(packing.subcodes()) == packing.rows
    assert packing.rows < len(part.messages)


def test_completion_reaches_the_minrank_from_an_uncoded_start():
    instance, minrank = MINRANKS["Petersen's complement"]
    part, effort = whole_part(instance), Effort.start(60, 0)
    subcodes = completion.shorten(part, Draft(part, 3, set()).subcodes, 3, minrank, 3000, effort)
    assert_serves(subcodes, part, 3)
    assert parts.length(subcodes) == minrank


def test_small_plans_depend_only_on_the_seed():
    for seed in range(10):
        instance = random_graph(16, 0.5, seed)
        assert plan(instance, 3, seconds=30, seed=seed) == plan(instance, 3, seconds=300, seed=seed)


def test_a_crowd_with_few_distinct_holdings():
    holdings = [frozenset(j for j in range(20_000) if j % 8 != c) for c in range(8)]
    instance = Instance(20_000, [Client(j, holdings[j % 8]) for j in range(20_000)])
    assert_decodes(plan(instance, 2, seconds=0.3), instance, 2)


def test_the_bound_stays_true_when_wanters_are_merged(monkeypatch):
    """Merged, the wanters of message 0 have nothing; apart, each has half of the others' wants."""
    monkeypatch.setattr(parts, "MAX_WANTERS", 1)
    instance = Instance(3, [(0, [1]), (0, [2]), (1, [0]), (2, [0])])
    assert plan(instance, 1).lower_bound <= plan(instance, 1, exact=True).T_k == 2


def test_arrays_and_json_are_instances_too():
    ring = np.roll(np.eye(3), 1, axis=1)
    clients = [{"wants": i, "has": [(i + 1) % 3], "name": "x"} for i in range(3)]
    assert plan(ring, 2) == plan({"messages": 3, "clients": clients}, 2)
    assert Instance.from_array([[0, 1], [0, 1]], wants=np.array([0, 0])) == Instance(2, [(0, [1])] * 2)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: plan(np.eye(2), 1), "client 0: wants message 0, which it already has"),
        (lambda: plan(np.zeros((2, 2)), 0), "k must be at least 1"),
        (lambda: Instance(2, [(0, [2])]), "there is no message 2"),
        (lambda: Instance(2, [(0, None)]), "'has' must be a list"),
        (lambda: Instance(2, [(0, [0.5])]), "whole number, not 0.5"),
        (lambda: plan(1 - np.eye(201), 2, exact=True), "too large for an exact plan"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()
