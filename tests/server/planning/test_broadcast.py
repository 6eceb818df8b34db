"""The rule for real files, checked on the bytes of small ones."""

import itertools
import random
from functools import partial

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.lab.workloads import catch_up_needs, shuffle_needs
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.messages import Request, Want
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.demands import distinct_bytes
from hushcast.server.planning.planner import Planner
from hushcast.server.settings import Settings


@st.composite
def rounds(draw):
    sizes = dict(enumerate(draw(st.lists(st.integers(1, 40), min_size=1, max_size=9))))
    requests, holdings = [], []
    for _ in range(draw(st.integers(1, 7))):
        wanted = draw(st.sets(st.sampled_from(list(sizes)), min_size=1, max_size=3))
        wants = tuple(Want(file, draw(st.integers(0, sizes[file] - 1)), sizes[file]) for file in wanted)
        holdings.append([file for file in sizes if file not in wanted and draw(st.integers(0, 2))])
        requests.append(Request(wants, to_bitmap(holdings[-1]), 1500))
    return sizes, requests, holdings


def plan(requests, sizes, overdue=False, seconds=0, **options):
    budget = Budget(seconds, lambda: 0, lambda: overdue)
    return Planner(Settings(**options), random.Random(0)).plan(requests, sizes, 1472, budget)


@given(rounds(), st.integers(1, 3), st.booleans())
def test_each_wanted_byte_is_at_most_k_rows_and_its_own_files(drawn, k, overdue):
    sizes, requests, holdings = drawn
    assert_decodes(plan(requests, sizes, overdue, k=k), requests, holdings, k)


def whole_files(needs, sizes):
    return [Request(tuple(Want(f, 0, sizes[f]) for f in wants), to_bitmap(has), 1500) for wants, has in needs]


@pytest.mark.parametrize(
    "make_needs", [partial(catch_up_needs, missed=0.2), partial(shuffle_needs, epochs_kept=3)]
)
@pytest.mark.parametrize("mode", ["sealed", "conventional"])
def test_a_large_round_decodes_from_joined_rows(make_needs, mode):
    rng = random.Random(0)
    sizes = {file: rng.randint(1, 60) for file in range(1500)}
    needs = make_needs(list(sizes), 12, rng=rng)
    requests = whole_files(needs, sizes)
    broadcast = plan(requests, sizes, k=2, mode=mode)
    assert sum(row.length for row in broadcast.coded_rows) < 0.45 * distinct_bytes(requests)
    assert any(extent.at for row in broadcast.rows for extent in row.extents)
    if mode == "sealed":
        assert_decodes(broadcast, requests, [set(each.has) for each in needs], 2)


@pytest.mark.slow
def test_cycles_among_many_wants_decode():
    """Client i wants four files, and has those of client i + 1. There are too many for the batches."""
    clients, size = 140, 1024
    sizes = dict.fromkeys(range(4 * clients), size)
    hands = [range(4 * client, 4 * client + 4) for client in range(clients)]
    # A bystander for each of the four keeps a client's files from being one demand.
    needs = [(hands[client], set(hands[(client + 1) % clients])) for client in range(clients)]
    needs += [((), set(range(place, 4 * clients, 4))) for place in range(4)]
    requests = whole_files(needs, sizes)
    broadcast = plan(requests, sizes, k=2, seconds=60)
    assert sum(row.length for row in broadcast.rows) == 4 * (clients - 1) * size
    assert_decodes(broadcast, requests, [has for _, has in needs], 2)


@pytest.mark.parametrize(
    ("size", "unheld_bytes", "rows"), [(10, 0, 3), (10, 1000, 3), (10, 10_000, 4), (10**6, 10**9, 3)]
)
def test_a_small_round_keeps_the_batches_code_unless_the_saving_is_negligible(size, unheld_bytes, rows):
    """Each of 6 clients lacks 2 of 4 files. Cliques need 4 rows, and cycles cannot save one."""
    sizes = dict.fromkeys(range(4), size)
    needs = [(lacks, sizes.keys() - lacks) for lacks in itertools.combinations(sizes, 2)]
    if unheld_bytes:
        sizes[4] = unheld_bytes
        needs.append(((4,), set()))
    broadcast = plan(whole_files(needs, sizes), sizes, k=4, seconds=60)
    assert sum(row.length for row in broadcast.rows) == rows * size + unheld_bytes


def decoded_bytes(grant, has, k):
    """The bytes that a client with these files gets from its grant, each as its file and its offset."""
    assert {row for read in grant.sums for row in read} == set(range(len(grant.rows)))
    decoded = []
    for read in grant.sums:
        assert len(read) <= k
        terms = set()
        for at, file, offset, length in (e for row in read for e in grant.rows[row].extents):
            terms ^= {(at + n, file, offset + n) for n in range(length) if file not in has}
        assert len({at for at, _, _ in terms}) == len(terms)
        decoded += [term[1:] for term in terms]
    return decoded


def assert_decodes(broadcast, requests, holdings, k):
    all_wanted = set()
    for client, (request, has) in enumerate(zip(requests, holdings, strict=True)):
        decoded = decoded_bytes(broadcast.grant(client, 15, direct=False), has, k)
        wanted = [(file, n) for file, start, end in request.wants for n in range(start, end)]
        assert sorted(decoded) == sorted(wanted)
        all_wanted.update(wanted)
    assert sum(row.length for row in broadcast.rows) <= len(all_wanted) == distinct_bytes(requests)
    assert len({row.key for row in broadcast.rows}) == len(broadcast.rows)


def test_files_of_many_gigabytes_and_of_one_byte_share_a_round():
    sizes = {0: 9 << 30, 1: 5 << 30, 2: 1}
    requests = [Request((Want(f, 0, sizes[f]),), to_bitmap([*sizes.keys() - {f}]), 1500) for f in sizes]
    assert sum(row.length for row in plan(requests, sizes).rows) == 9 << 30
