"""The planner finds the codes of the literature, however messages and clients are numbered."""

import itertools

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast.coding import gf2, plan
from hushcast.coding.effort import Effort
from hushcast.coding.planner import shortest_code
from hushcast.coding.planning import acyclic, backtracking, circular, draft, parts
from tests.coding import families
from tests.coding.problems import (
    assert_decodes,
    assert_serves,
    fewest_rows,
    instances,
    random_graph,
    whole_part,
)

# Each of these meets the planner's lower bound, so the search ends long before its limit.
MEMBERS = [
    (families.neighbouring_side_information, (23, 9)),
    (families.neighbouring_side_information, (45, 32)),
    (families.neighbouring_interference, (18, 7)),
    (families.neighbouring_interference, (33, 20)),
    (families.interlinked, (12,)),
    (families.repeated, (7, 1, 2)),
    (families.repeated, (7, 2, 3)),
    (families.lacking, (15, 30, 8)),
    (families.peeters, (3,)),
    (families.peeters, (4,)),
    (families.symplectic, (4,)),
    (families.symplectic, (6,)),
    (families.kneser, (8,)),
    (families.clebsch, ()),
    (families.schlaefli, ()),
]


@pytest.mark.parametrize(("family", "size"), MEMBERS, ids=[f"{f.__name__}{size}" for f, size in MEMBERS])
@pytest.mark.parametrize("seed", range(2))
def test_the_known_length_is_reached_with_no_limit_on_reads(family, size, seed):
    instance, known = family(*size)
    instance = families.relabelled(instance, seed)
    code = plan(instance, len(instance.clients), seconds=60)
    assert_decodes(code, instance, code.k)
    assert code.T_k == code.T == known


@pytest.mark.parametrize("inner", [5, 12, 30])
def test_interlinked_cycles_need_only_two_reads(inner):
    instance, known = families.interlinked(inner)
    instance = families.relabelled(instance, inner)
    code = plan(instance, 2, seconds=60)
    assert_decodes(code, instance, 2)
    assert code.T_k == known


def test_a_code_of_low_rank_is_limited_to_a_small_k(monkeypatch):
    """Cliques need 8 rows here. The searches that would only stall are made to stall at once."""
    for cost in ("_BOUND_TRY_COST", "_CLIQUE_STEP_COST", "_PACKING_MOVE_COST", "_COMPLETION_STEP_COST"):
        monkeypatch.setattr(draft, cost, 10**12)
    instance, _ = families.peeters(4)
    found = draft.Draft(whole_part(families.relabelled(instance, 0)), 2, set())
    found.improve(1, 0, Effort.start(60, 0))
    assert_serves(found.subcodes, found.part, 2)
    assert (found.rank_bound, found.rows) == (4, 5)


def test_few_machines_with_many_wants_are_not_cut_apart(monkeypatch):
    monkeypatch.setattr(parts, "MAX_PART", 40)
    instance, known = families.repeated(7, 2, 3)
    assert shortest_code(instance, seconds=60).T_k == known


def test_any_neighbours_on_the_circle_are_independent():
    for T, count in itertools.combinations_with_replacement(range(1, 20), 2):
        vectors = gf2.from_array(circular.neighbours_independent(count, T)) * 2
        assert {len(gf2.Basis(vectors[start : start + T])) for start in range(count)} == {T}


@settings(max_examples=100)
@given(instances(messages=4, clients=9).filter(lambda instance: instance.clients), st.booleans())
def test_backtracking_finds_the_minrank_and_refutes_less(instance, break_symmetry):
    def serves(sums):
        return all(any(g & ~gf2.pack(c.has) == 1 << c.wants for g in sums) for c in instance.clients)

    minrank = fewest_rows(instance.messages, instance.messages, serves)
    part, effort = whole_part(instance), Effort.start(60, 0)
    independent = acyclic.largest(part, part.everyone, 2, minrank, 1, effort) if break_symmetry else 0
    for T in range(max(independent.bit_count(), 1), minrank):
        assert backtracking.find(part, T, independent, 10**6, effort) == (None, True)
    code, _ = backtracking.find(part, minrank, independent, 10**6, effort)
    assert_serves([code], part, minrank)
    assert len(code.rows) == minrank


@pytest.mark.parametrize("seed", range(12))
def test_no_k_finds_a_lower_rank_than_the_shortest_code(seed):
    instance = random_graph(14, 0.4, seed)
    ranks = [plan(instance, k, seconds=4).T for k in (1, 2, 3, 4)]
    assert shortest_code(instance, seconds=4).T_k <= min(ranks)


def test_a_generous_limit_is_used_up(monkeypatch):
    """Rounds stall long before the limit here. The fifth is made to reach the deadline."""
    rounds = []
    monkeypatch.setattr(draft.Draft, "_round", lambda *arguments: rounds.append(arguments))
    monkeypatch.setattr(Effort, "spent", property(lambda _: len(rounds) == 5))
    plan(random_graph(25, 0.5, 0), 2, seconds=30)
    assert len(rounds) == 5
