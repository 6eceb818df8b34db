"""How long the server waits for a client that has all its rows, and has not confirmed."""

import asyncio
import contextlib

import pytest

from hushcast.client.connection import connect
from hushcast.errors import UnreachableError
from hushcast.protocol.messages import Request, Want
from tests.simulation.world import Client, Fault, Kind, Scenario, simulate


def run(seconds, wants, faults, scratch):
    """The client installs for so many seconds. Like every version, it only pings meanwhile."""

    async def install_slowly(download):
        with contextlib.suppress(UnreachableError):
            async with connect(download.ticket) as connection:
                (file,) = (entry for entry in await connection.browse() if entry.name == "file")
                wanted = tuple(Want(file.id, 2 * at, 2 * at + 1) for at in range(wants))
                await connection.request(Request(wanted, b"", 1500, alone=True))
                await asyncio.sleep(seconds)
                connection.confirm(intact=True)

    scenario = Scenario({"file": 100_000}, [Client(plays=install_slowly)], faults)
    assert simulate(scenario, scratch, seconds + 100)


@pytest.mark.parametrize(("seconds", "wants"), [(500, 1), (750, 20_000)])
def test_a_client_that_is_busy_installing_is_waited_for(tmp_path, caplog, seconds, wants):
    run(seconds, wants, [], tmp_path)
    assert "confirm" not in caplog.text


def test_a_client_that_freezes_while_it_installs_is_given_up(tmp_path, caplog):
    run(200, 1, [Fault(Kind.PAUSE, (0,), at=100, seconds=45)], tmp_path)
    assert "did not confirm within 30 s" in caplog.text


def test_a_client_that_pings_for_ever_is_given_up(tmp_path, caplog):
    run(700, 1, [], tmp_path)
    assert "did not confirm within 600 s" in caplog.text
