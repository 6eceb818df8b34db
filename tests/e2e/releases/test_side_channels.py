"""The server closes the side channels for older clients too. The same tests find them in one before 0.3.0."""

import asyncio
import contextlib

import pytest

import hushcast
from hushcast.client.connection import connect
from hushcast.client.curious.traffic import probe_repairs
from hushcast.client.receiving.receiver import Receiver
from hushcast.lab.workloads import make_library
from hushcast.protocol.tickets import parse_ticket
from tests.e2e.privacy.worlds import blocks_on_the_wire_at_leaves, record_worlds
from tests.e2e.releases.versions import only, output_of
from tests.support import MB, finish

pytestmark = pytest.mark.slow


def test_an_old_client_stays_to_the_end_of_a_new_servers_round(lan, old, new, serving, tmp_path):
    prefixes = {"server_prefix": serving.prefix, "client_prefix": old.prefix}
    early = [max(blocks_on_the_wire_at_leaves(each)) for each in record_worlds(lan, tmp_path, **prefixes)]
    assert list(map(bool, early)) == [serving.is_before("0.3.0")] * 2


@only("0.2.0")
async def test_only_an_old_server_refuses_repair_of_the_blocks_of_a_client_that_has_left(
    old, new, serving, tmp_path
):
    library = make_library(tmp_path / "library", {"own": MB, "a": 5 * MB, "b": 6 * MB, "c": 7 * MB})
    _, address = serving.serve(library, "--min-clients", 4, "--cohort", 1, "--rate", "60mbit")
    tickets = {
        name: hushcast.invite(name, state=tmp_path / "state", address=address) for name in ("own", *"abc")
    }
    clients = [
        new.start("get", name, "--into", name, "--leave-early", ticket=tickets[name]) for name in "abc"
    ]
    async with connect(parse_ticket(tickets["own"])) as connection:
        (own,) = [entry for entry in await connection.browse() if entry.name == "own"]
        group = connection.welcome.group, connection.welcome.port, connection.interface()
        with contextlib.closing(Receiver(*group)) as receiver:
            traffic = await asyncio.wait_for(probe_repairs(connection, own, receiver), 60)
    for client in clients:
        output_of(client)
    known_anyway = {traffic.own_span[1] // traffic.layout.block_bytes, traffic.layout.blocks - 1}
    assert (
        len(set(traffic.end_blocks) - known_anyway) >= 2
        if serving is old
        else set(traffic.end_blocks) == known_anyway
    )


def test_a_server_with_strict_privacy_tells_an_old_client_why_it_is_refused(old, new, library):
    _, address = new.serve(library, "--strict-privacy")
    refused = finish(old.start("get", "first", "--into", "into", ticket=new.invite("lab", address)))
    assert refused.returncode == 1 and "would show others what it fetches; upgrade" in refused.stderr
