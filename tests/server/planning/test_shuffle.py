import os
import random
from collections import Counter

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.client.receiving.decoder import SealedSlice
from hushcast.client.receiving.slot_spool import SlotSpool
from hushcast.coding import gf2
from hushcast.errors import InputError, ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Request, Row, Want
from hushcast.protocol.sealing import new_key, seal, unseal
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.defences import padded
from hushcast.server.planning.shuffle import Shuffle
from hushcast.server.planning.strict import StrictPlanner
from hushcast.server.settings import Settings
from tests.support import source_of


def shuffled(lengths, seed=0, datagram_bytes=limits.DATAGRAM_BYTES):
    return Shuffle([Row(1, each, new_key(), ()) for each in lengths], datagram_bytes, random.Random(seed))


def slots_of(shuffle, client):
    return gf2.ones(int.from_bytes(shuffle.share(client).slots, "little"))


@given(st.lists(st.integers(1, 30_000_000), min_size=1, max_size=6), st.sampled_from([512, 1232, 1472]))
def test_each_part_of_each_row_has_one_slot_of_its_clients_and_the_length_is_padded(lengths, datagram_bytes):
    shuffle = shuffled(lengths, datagram_bytes=datagram_bytes)
    blocks, per_block = shuffle.slots.layout.blocks, shuffle.slots.per_block
    assert blocks == padded(blocks)
    filled = [
        (block * per_block + place, *rest)
        for block in range(blocks)
        for place, *rest in shuffle.slices_in(block)
    ]
    for client in range(len(lengths)):
        rows = shuffle.table_rows[client], shuffle.rows[client]
        parts = [(row, part) for row in rows for part in shuffle.slots.slices(row)]
        found = [(slot, (row, part)) for slot, owner, row, part in filled if owner == client]
        assert found == list(zip(slots_of(shuffle, client), parts, strict=True))


@pytest.mark.parametrize("others", [(1, 900_000), (450_000, 450_000), (1, 1)])
def test_a_client_is_as_likely_to_get_any_slot_whatever_the_others_want(others):
    draws = 1600
    counts = Counter(
        slot for seed in range(draws) for slot in slots_of(shuffled([others[0], 1, others[1]], seed), 1)
    )
    expected = 2 * draws / 64
    # Of 63 degrees of freedom, chi-squared is above 104 once in a thousand.
    assert sum((counts[slot] - expected) ** 2 / expected for slot in range(64)) < 104


def test_a_long_round_has_larger_slots_and_a_longer_one_is_refused():
    assert shuffled([200 * 10**9]).slots.count <= limits.SLOTS
    with pytest.raises(InputError, match="at most 275 GB"):
        shuffled([280 * 10**9])


@pytest.fixture
def broadcast():
    requests = [Request((Want(0, 0, size),), b"", 1500) for size in (1, 500_000)]
    planner = StrictPlanner(Settings(strict_privacy=True), random.Random(0))
    return planner.plan(requests, {0: 500_000}, limits.DATAGRAM_BYTES, Budget(0, lambda: 0, lambda: False))


@pytest.mark.parametrize("client", [0, 1])
def test_every_client_refuses_a_block_in_which_another_has_changed_any_slot(broadcast, client, tmp_path):
    (tmp_path / "file").write_bytes(os.urandom(500_000))
    [row] = broadcast.rows
    part = broadcast.layout.slice_in(row, 0)
    sealed = Encoder(broadcast, {0: source_of(tmp_path / "file")}).slice(0, part)
    with open(tmp_path / "spool", "w+b") as file:
        spool = SlotSpool(file.fileno())
        spool.add(broadcast.grant(client, 15, direct=False))
        for at in range(0, part.end, broadcast.shuffle.slots.slot_bytes):
            plain = np.frombuffer(unseal(row.key, 0, sealed), np.uint8).copy()
            plain[at] ^= 1
            seal(row.key, 0, plain.data, forged := memoryview(bytearray(len(sealed))))
            assert not spool.accept([SealedSlice(row, part, forged)])
        assert spool.accept([SealedSlice(row, part, sealed)])


def test_a_client_refuses_a_grant_that_does_not_fit_a_strict_round(broadcast):
    grant, replace = broadcast.grant(0, 15, direct=False), msgspec.structs.replace
    share = grant.share
    for wrong in (
        replace(grant, share=None),
        replace(grant, stay=False),
        replace(grant, rows=()),
        replace(grant, stream_bytes=0),
        replace(grant, stream_bytes=(limits.SLOTS + 1) * Layout(grant.datagram_bytes).block_bytes),
        replace(grant, share=replace(share, slots=b"\x07")),
        replace(grant, share=replace(share, slots=bytes(8) + b"\x03")),
        replace(grant, share=replace(share, row=share.row._replace(key=b"short"))),
    ):
        with pytest.raises(ProtocolError, match="not one of a strict round"):
            SlotSpool(-1).add(wrong)
