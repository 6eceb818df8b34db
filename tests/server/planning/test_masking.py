"""Masked rounds, checked on the bytes that the encoder makes and the grants that clients get."""

import itertools
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.grants import compact, expand
from hushcast.protocol.masks import (
    SEED_BYTES,
    KeyStreams,
    RowSum,
    is_key_stream,
    new_seed,
    without_key_streams,
)
from hushcast.protocol.messages import Request, Want
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.planner import Planner
from hushcast.server.settings import Settings


@st.composite
def rounds(draw):
    """A ring of clients, which links rows, with some further wants and holdings."""
    clients = draw(st.integers(3, 7))
    sizes = {file: draw(st.sampled_from([20, 33])) for file in range(clients + 2)}
    requests = []
    for client in range(clients):
        has = {(client + 1) % clients} | draw(st.sets(st.sampled_from(list(sizes)), max_size=1)) - {client}
        wanted = {client} | draw(st.sets(st.sampled_from(list(sizes)), max_size=1)) - has
        requests.append(Request(tuple(Want(file, 0, sizes[file]) for file in wanted), to_bitmap(has), 1500))
    return sizes, requests


def ring(clients):
    requests = [Request((Want(i, 0, 50),), to_bitmap([(i + 1) % clients]), 1500) for i in range(clients)]
    return dict.fromkeys(range(clients), 50), requests


def plan(sizes, requests, unable=(), is_overdue=lambda: False, **options):
    planner = Planner(Settings(mode="masked", **options), random.Random(0))
    budget = Budget(0.05, lambda: 0, is_overdue)
    return planner.plan(requests, sizes, 1472, budget, is_mixed=True, unable_to_unmask=unable)


def span(sums):
    found = {frozenset()}
    for each in sums:
        found |= {frozenset(each) ^ other for other in found}
    return found


@settings(max_examples=60)
@given(rounds(), st.sets(st.integers(0, 6), max_size=1), st.booleans(), st.integers(0, 1))
def test_a_grant_opens_exactly_the_clients_own_sums(drawn, unable, pad, decoys):
    broadcast = plan(*drawn, unable, pad=pad, decoys=decoys)
    index_of = {row.position: index for index, row in enumerate(broadcast.rows)}

    def with_seeds(extents, streams):
        return {
            e._replace(content=streams.seed(e.content)) if is_key_stream(e.content) else e for e in extents
        }

    for client in range(len(drawn[1])):
        grant = expand(compact(broadcast.grant(client, 1, direct=False)))
        own_streams = KeyStreams(grant.seeds)
        seeds = set(map(own_streams.seed, own_streams.ids))
        true_rows = [broadcast.rows[index_of[row.position]] for row in grant.rows]
        told_files = set()
        for indices in grant.sums:
            told, true = (RowSum.of(indices, rows).extents for rows in (grant.rows, true_rows))
            assert with_seeds(told, own_streams) == with_seeds(true, broadcast.key_streams)
            told_files |= set(without_key_streams(true))
        assert {extent for row in grant.rows for extent in without_key_streams(row.extents)} <= told_files

        def can_unmask(indices, rows=true_rows, seeds=seeds):
            streams = (e.content for e in RowSum.of(indices, rows).extents if is_key_stream(e.content))
            return seeds.issuperset(map(broadcast.key_streams.seed, streams))

        if len(true_rows) <= 10:
            assert set(filter(can_unmask, span([row] for row in range(len(true_rows))))) == span(grant.sums)
        if client in unable:
            assert not grant.seeds and max(map(len, grant.sums)) == 1


@pytest.mark.parametrize(
    ("clients", "unable", "rows"), [(8, (), 7), (8, (3,), 8), (33, (), 32), (34, (), 34)]
)
def test_a_ring_saves_its_row_unless_it_has_an_old_client_or_is_too_long(clients, unable, rows):
    broadcast = plan(*ring(clients), unable)
    assert len(broadcast.rows) == rows
    seeds = {broadcast.seed_bytes(client) // SEED_BYTES for client in range(clients)}
    assert seeds == ({2} if rows < clients else {0})


def test_a_round_whose_time_is_gone_takes_a_row_for_each_sum():
    looks = itertools.count()
    broadcast = plan(*ring(5), is_overdue=lambda: next(looks) > 0)
    assert (len(broadcast.rows), broadcast.key_streams.seeds) == (5, b"")
    assert all(len(row.extents) == 2 for row in broadcast.rows)


def test_each_round_has_fresh_seeds():
    first, second = (plan(*ring(3)).key_streams for _ in range(2))
    assert len({streams.seed(each) for streams in (first, second) for each in streams.ids}) == 6


@given(st.integers(0, 100), st.integers(1, 100))
def test_a_key_stream_is_the_same_wherever_it_is_read_from(offset, length):
    streams, whole, part = KeyStreams(new_seed()), np.empty(200, np.uint8), np.empty(length, np.uint8)
    streams.read(streams.ids[0], 0, whole.data)
    streams.read(streams.ids[0], offset, part.data)
    assert (part == whole[offset : offset + length]).all()


def test_a_key_stream_is_aes_256_in_counter_mode():
    streams, block = KeyStreams(bytes(SEED_BYTES)), bytearray(32)
    streams.read(streams.ids[0], 0, memoryview(block))
    # The GCM specification's test case 13 has these as H and E(K, Y0), for the key of zeros.
    assert block.hex() == "dc95c078a2408989ad48a21492842087530f8afbc74536b9a963b4f1c4cb738b"
