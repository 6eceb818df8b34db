"""With `--pad`, a mixed round's length and its rows' positions say little of the files in it."""

import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.client.receiving.awaited import AwaitedSlices
from hushcast.protocol.messages import Request, Want
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.planner import Planner
from hushcast.server.settings import Settings
from tests.server.planning.test_broadcast import decoded_bytes, rounds
from tests.support import MB


def plan(requests, sizes, seed, cohorts=None, **options):
    planner = Planner(Settings(pad=True, **options), random.Random(seed))
    return planner.plan(requests, sizes, 1472, Budget(0, lambda: 0, lambda: False), cohorts, is_mixed=True)


def plan_one_file_each(sizes, seed):
    requests = [Request((Want(file, 0, size),), b"", 1500) for file, size in enumerate(sizes)]
    return plan(requests, dict(enumerate(sizes)), seed, [[client] for client in range(len(sizes))])


@given(rounds(), st.integers(1, 3), st.integers(0, 1000))
def test_a_round_decodes_wherever_its_ring_is_cut(drawn, k, seed):
    sizes, requests, holdings = drawn
    broadcast = plan(requests, sizes, seed, k=k)
    for client, (request, has) in enumerate(zip(requests, holdings, strict=True)):
        wanted = [(file, n) for file, start, end in request.wants for n in range(start, end)]
        assert sorted(decoded_bytes(broadcast.grant(client, 15, direct=False), has, k)) == sorted(wanted)


@given(st.lists(st.integers(1, 3 * MB), min_size=2, max_size=12), st.integers(0, 1000))
def test_the_streams_length_does_not_depend_on_the_order_or_the_cut(sizes, seed):
    broadcast, other = plan_one_file_each(sizes, seed), plan_one_file_each(sizes[::-1], seed + 1)
    layout = broadcast.layout
    assert layout == other.layout
    assert all(layout.end(row) <= following.position for row, following in itertools.pairwise(broadcast.rows))
    for client in range(len(sizes)):
        AwaitedSlices(1472).add(broadcast.grant(client, 15, direct=False))  # which checks that its rows fit


def test_many_sets_of_files_give_one_length():
    rng = random.Random(0)
    sizes = [rng.randint(2 * MB, 30 * MB) for _ in range(24)]
    lengths = {plan_one_file_each(rng.sample(sizes, 15), 0).layout.stream_bytes for _ in range(300)}
    assert len(lengths) < 30


@pytest.mark.parametrize("others", [[19 * MB], [2 * MB, 17 * MB], [MB] * 19])
@pytest.mark.parametrize("is_first", [True, False])
def test_a_rows_position_is_uniform_whatever_the_others_are(others, is_first):
    sizes, own, trials = ([3 * MB, *others], 0, 400) if is_first else ([*others, 3 * MB], len(others), 400)
    shares = []
    for seed in range(trials):
        broadcast = plan_one_file_each(sizes, seed)
        (start,) = [
            row.position
            for row in broadcast.rows
            for each in row.extents
            if (each.content, each.offset) == (own, 0)
        ]
        shares.append(start / broadcast.layout.stream_bytes)
    distance = max(abs(share - rank / trials) for rank, share in enumerate(sorted(shares)))
    assert distance < 1.95 / trials**0.5  # Kolmogorov and Smirnov's test, at 0.1%
