"""The planner for many wants: its codes decode, and they are as short as is known for some families."""

import itertools
import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.coding import Client, Instance, gf2, plan
from hushcast.coding.bulk import planner
from hushcast.coding.bulk.bound import lower_bound
from hushcast.coding.bulk.greedy import cover_with_cliques
from hushcast.coding.bulk.joining import Piece, join_cliques
from hushcast.coding.bulk.messages import Clique, Message, total_length
from hushcast.coding.effort import Effort

KB = 1000
AMPLE_SECONDS = 60  # the searches end by their own counts long before


def planned(messages, k, is_overdue=lambda: False):
    code = planner.plan_bulk(messages, k, Effort.start(AMPLE_SECONDS, 0), is_overdue)
    carried = Counter()
    for length, members in code.cliques:
        assert length > 0
        assert_wanters_hold_the_others(members, members, messages)
        carried.update(dict.fromkeys(members, length))
    for length, cliques in code.cycles:
        assert k >= 2 and length > 0 and len(cliques) >= 2
        for members, following in zip(cliques, [*cliques[1:], cliques[0]], strict=True):
            assert not set(members) & set(following)
            assert_wanters_hold_the_others(members, members + following, messages)
            carried.update(dict.fromkeys(members, length))
    assert carried == {index: message.length for index, message in enumerate(messages)}
    return code


def assert_wanters_hold_the_others(members, others, messages):
    assert len(set(members)) == len(members)
    for one, other in itertools.product(members, others):
        assert one == other or not messages[one].wanters & ~messages[other].holders


def problems(lengths, most_messages):
    @st.composite
    def message(draw):
        wanters = gf2.pack(draw(st.sets(st.integers(0, 5), min_size=1, max_size=draw(st.integers(1, 3)))))
        return Message(draw(lengths), wanters, draw(st.integers(0, 127)) & ~wanters)

    return st.lists(message(), min_size=1, max_size=most_messages)


def circle(clients, distances):
    return [
        Message(100 * KB, 1 << client, gf2.pack((client + step) % clients for step in distances))
        for client in range(clients)
    ]


def catch_up(clients, files, missed, seed):
    rng = random.Random(seed)
    masks = (gf2.pack(client for client in range(clients) if rng.random() < missed) for _ in range(files))
    everyone = (1 << clients) - 1
    return [Message(1 + int(rng.lognormvariate(10, 1)), mask, everyone ^ mask) for mask in masks if mask]


def shuffled(clients, shards, copies):
    rng = random.Random(0)
    deals = (rng.sample(range(clients), 1 + copies) for _ in range(shards))
    return [Message(50 * KB, 1 << wanter, gf2.pack(holders)) for wanter, *holders in deals]


@given(problems(st.integers(1, 50) | st.integers(1, 1 << 40), 25), st.integers(1, 3))
def test_any_code_decodes_and_lies_between_the_bound_and_uncoded(messages, k):
    assert lower_bound(messages) <= planned(messages, k).length <= sum(each.length for each in messages)


@given(problems(st.just(1), 5))
def test_the_bound_is_never_above_a_code_from_the_other_planner(messages):
    clients = [
        Client(column, frozenset(j for j, other in enumerate(messages) if other.holders >> client & 1))
        for column, message in enumerate(messages)
        for client in gf2.ones(message.wanters)
    ]
    assert lower_bound(messages) <= plan(Instance(len(messages), clients), k=len(clients)).T_k


def test_the_bound_adds_up_along_a_chain_of_clients():
    assert lower_bound([Message(5, 0b001, 0b010), Message(7, 0b010, 0b100), Message(9, 0b100, 0)]) == 21
    assert lower_bound([Message(5, 0b01, 0b10), Message(7, 0b10, 0b01)]) == 7


@pytest.mark.parametrize(("clients", "seed"), [(16, 1), (16, 2), (32, 1), (32, 2)])
def test_machines_that_catch_up_cost_what_the_neediest_lacks(clients, seed):
    messages = catch_up(clients, 2000, 0.1, seed)
    lacks = [sum(each.length for each in messages if each.wanters >> client & 1) for client in range(clients)]
    assert planned(messages, 1).length == max(lacks) == lower_bound(messages)


def test_coded_caching_reaches_its_gain_however_the_messages_are_ordered():
    messages = [
        Message(KB, 1 << client, gf2.pack(holders))
        for holders in itertools.combinations(range(10), 3)
        for client in set(range(10)) - set(holders)
    ]
    random.Random(0).shuffle(messages)
    assert planned(messages, 1).length == len(messages) * KB // 4


def test_a_ring_saves_a_row_from_k_of_two_on():
    assert [planned(circle(9, [1]), k).length for k in (1, 2)] == [900 * KB, 800 * KB]


def test_balancing_cuts_the_pentagon_in_halves():
    assert planned(circle(5, [1, -1]), 1).length == pytest.approx(250 * KB, rel=0.01)


def test_balancing_goes_past_the_greedy_on_a_shuffle():
    messages = shuffled(10, 1000, 3)
    assert planned(messages, 1).length < 0.95 * total_length(cover_with_cliques(messages, lambda: False))


def test_with_too_many_groups_those_of_the_greedy_are_balanced(monkeypatch):
    monkeypatch.setattr(planner, "_MOST_FITS", 20_000)
    messages = shuffled(14, 600, 7)  # which fit 128 groups each
    assert planned(messages, 1).length < total_length(cover_with_cliques(messages, lambda: False))


def test_a_problem_that_is_cut_into_parts_is_still_coded(monkeypatch):
    monkeypatch.setattr(planner, "_PART_MESSAGES", 200)
    messages = shuffled(6, 700, 2)
    assert planned(messages, 2).length < 0.45 * sum(each.length for each in messages)


@pytest.mark.parametrize("checks", [0, 30])
def test_what_is_left_at_the_deadline_is_sent_uncoded(checks):
    messages, calls = shuffled(6, 300, 2), itertools.count()
    code = planned(messages, 2, lambda: next(calls) >= checks)
    assert sum(len(clique.members) > 1 for clique in code.cliques) == checks


def test_cliques_are_joined_only_if_all_readers_can_cancel_them_all():
    messages = [
        Message(30, 0b001, 0b110),
        Message(10, 0b010, 0b101),
        Message(20, 0b100, 0b011),
        Message(5, 0b001, 0b010),
    ]
    cliques = [Clique(10, (0, 1)), Clique(20, (0, 2)), Clique(5, (3,))]
    first, second = join_cliques(cliques, messages, 1000)
    assert sorted(first.pieces()) == [Piece(0, 0, 30), Piece(0, 1, 10), Piece(10, 2, 20)]
    assert (first.length, first.readers, second.length, second.readers) == (30, 0b111, 5, 0b001)
    assert len(join_cliques(cliques, messages, 29)) == 3


def test_joining_does_not_make_clients_read_mostly_what_they_have():
    messages = [Message(10, 1 << client, 0b111111 ^ 1 << client) for client in range(6)]
    rows = join_cliques([Clique(10, (index,)) for index in range(6)], messages, 1000)
    assert [row.length for row in rows] == [20, 20, 20]
