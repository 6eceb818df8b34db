"""The rule for real files, checked on the bytes of small ones."""

import random

from hypothesis import given
from hypothesis import strategies as st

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


def plan(requests, sizes, overdue=False, **options):
    budget = Budget(0, lambda: 0, lambda: overdue)
    return Planner(Settings(**options), random.Random(0)).plan(requests, sizes, 1472, budget)


@given(rounds(), st.integers(1, 3), st.booleans())
def test_each_wanted_byte_is_at_most_k_rows_and_its_own_files(drawn, k, overdue):
    sizes, requests, holdings = drawn
    broadcast = plan(requests, sizes, overdue, k=k)
    all_wanted = set()
    for client, (request, has) in enumerate(zip(requests, holdings, strict=True)):
        grant, decoded = broadcast.grant(client, 15, direct=False), []
        assert {row for read in grant.sums for row in read} == set(range(len(grant.rows)))
        for read in grant.sums:
            assert len(read) <= k
            terms = set()
            for at, file, offset, length in (e for row in read for e in grant.rows[row].extents):
                terms ^= {(at + n, file, offset + n) for n in range(length) if file not in has}
            assert len({at for at, _, _ in terms}) == len(terms)
            decoded += [term[1:] for term in terms]
        wanted = [(file, n) for file, start, end in request.wants for n in range(start, end)]
        assert sorted(decoded) == sorted(wanted)
        all_wanted.update(wanted)
    assert sum(row.length for row in broadcast.rows) <= len(all_wanted) == distinct_bytes(requests)
    assert len({row.key for row in broadcast.rows}) == len(broadcast.rows)


def test_files_of_many_gigabytes_and_of_one_byte_share_a_round():
    sizes = {0: 9 << 30, 1: 5 << 30, 2: 1}
    requests = [Request((Want(f, 0, sizes[f]),), to_bitmap([*sizes.keys() - {f}]), 1500) for f in sizes]
    assert sum(row.length for row in plan(requests, sizes).rows) == 9 << 30
