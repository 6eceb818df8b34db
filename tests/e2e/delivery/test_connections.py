"""One connection can take part in many rounds."""

import os

import pytest
from msgspec.structs import replace

import hushcast
from hushcast.client.connection import State, connect
from hushcast.lab.workloads import make_library
from hushcast.protocol import limits
from hushcast.protocol.messages import Fetch, Piece, Request, Want
from hushcast.protocol.tickets import parse_ticket
from tests.support import MB, assert_holds, eventually, fetch, local_server


def ask_for(entry):
    return Request((Want(entry.id, 0, entry.size),), b"", 1500)


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"large": 4 * MB, "small": 1000})


async def test_each_round_of_a_connection_has_its_own_limits_and_report(library, tmp_path):
    rounds = limits.BROWSES + 1
    async with (
        local_server(library, tmp_path / "state", max_wait=0) as local,
        connect(parse_ticket(local.ticket)) as connection,
    ):
        for _ in range(rounds):
            _, small = await connection.browse()
            assert not (await connection.request(ask_for(small))).direct
            assert connection.state is State.GRANTED
            assert (await connection.request(replace(ask_for(small), alone=True))).direct
            connection.confirm(intact=True)
        await eventually(lambda: len(local.reports) == rounds)
    assert {(report.clients, report.delivered) for report in local.reports} == {(1, 1)}
    private_bytes = [report.measured_bytes["private"] for report in local.reports]
    assert max(private_bytes[1:]) < private_bytes[0]  # only the first has the handshake


async def test_nothing_of_an_earlier_grant_follows_the_next(library, tmp_path):
    async with (
        local_server(library, tmp_path / "state", max_wait=0, rate="20mbit") as local,
        connect(parse_ticket(local.ticket)) as connection,
    ):
        large, small = await connection.browse()
        assert (await connection.request(ask_for(large))).bytes_to_come
        connection.channel.post(Fetch(((0, 1),)))
        await connection.channel.expect(Piece)
        connection.confirm(intact=False)

        (row,) = (await connection.request(ask_for(small))).rows
        connection.channel.post(Fetch(((0, 1),)))
        assert len((await connection.channel.expect(Piece)).data) == row.length + 16


async def test_a_file_that_is_replaced_during_private_delivery_arrives_in_its_new_version(
    library, tmp_path, monkeypatch
):
    def cannot_join(*_):
        raise OSError("no multicast here")

    def replace_once(done, total):
        if done and (tmp_path / "new/large").exists():
            os.rename(tmp_path / "new/large", library / "large")

    make_library(tmp_path / "new", {"large": MB}, seed=1)
    monkeypatch.setattr("hushcast.client.fetching.Receiver", cannot_join)
    async with local_server(library, tmp_path / "state", max_wait=0, rate="40mbit") as local:
        delivery = await fetch(local, ["large"], tmp_path / "into", on_progress=replace_once)
    assert delivery.files[0].size == MB
    assert_holds(tmp_path / "into", library, ["large"])


async def test_a_second_request_before_the_grant_is_out_of_turn(library, tmp_path):
    async with (
        local_server(library, tmp_path / "state", min_clients=2) as local,
        connect(parse_ticket(local.ticket)) as connection,
    ):
        _, small = await connection.browse()
        connection.channel.post(ask_for(small))
        with pytest.raises(hushcast.RefusedError, match="a request message came out of turn"):
            await connection.request(ask_for(small))
