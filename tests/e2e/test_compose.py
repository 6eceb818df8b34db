"""The containers' roles, with addresses of the loopback interface in place of containers."""

import asyncio
import contextlib
import io
import os
import signal
import socket
import subprocess
import sys

import pytest
from rich.console import Console

from hushcast.cli.compose import show
from hushcast.errors import InputError, ProtocolError, UnreachableError
from hushcast.lab.compose.client import reach_desk, take_part
from hushcast.lab.compose.desk import MESSAGE_BYTES, DeskLink
from hushcast.lab.compose.server import Desk, host_round
from hushcast.lab.demo_client import Kit, Result
from hushcast.lab.workloads import Needs
from hushcast.server.settings import Settings

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux answers on all of 127.0.0.0/8")

# The last is the source of a connection that names none, as a client in a process of its own makes it.
HOSTS = ["127.0.0.2", "127.0.0.3", "127.0.0.4", "127.0.0.1"]
CLIENT = """
import asyncio, sys
from hushcast.lab.compose.client import reach_desk, take_part
async def main():
    await take_part(await reach_desk("127.0.0.1", int(sys.argv[1]), 0, 20))
asyncio.run(main())
"""


@pytest.fixture
def address():
    with socket.create_server(("127.0.0.1", 0)) as sock:
        return sock.getsockname()


async def call(address, host):
    async with asyncio.timeout(20):
        while True:
            with contextlib.suppress(ConnectionRefusedError):
                return await asyncio.open_connection(*address, local_addr=(host, 0))
            await asyncio.sleep(0.02)


async def run(address, present=HOSTS, loss=0.0, kill=False, **options):
    async def client(host):
        await take_part(DeskLink(*await call(address, host)))

    outcome, *_ = await asyncio.gather(
        host_round(address, HOSTS, Settings(**options), loss, 1, kill), *map(client, present)
    )
    show(outcome, Console(file=(screen := io.StringIO()), width=100))
    return outcome, screen.getvalue().splitlines()


def kit(number, has=()):
    return Kit(number, f"ticket {number}", Needs(("wanted",), has), (), 0.0, 0, False)


@pytest.mark.parametrize("mode", ["sealed", "clear"])
async def test_all_decode_and_sealing_keeps_the_curious_client_to_its_rows(address, mode):
    outcome, lines = await run(address, loss=0.05, mode=mode, k=1)
    assert (outcome.faults, lines[-1]) == ([], "3/3 clients decoded")
    assert outcome.report.measured_bytes["repair"] > 0
    assert outcome.report.T_k > 1
    assert outcome.curious[1].rows_recovered == (1 if mode == "sealed" else outcome.report.T_k)


async def test_the_rest_finish_when_one_is_killed_and_the_report_says_so(address, tmp_path):
    process = await asyncio.create_subprocess_exec(
        sys.executable, "-P", "-c", CLIENT, str(address[1]), env=os.environ | {"TMPDIR": str(tmp_path)}
    )
    outcome, lines = await run(address, HOSTS[:-1], kill=True)
    assert await process.wait() == -signal.SIGKILL
    assert (outcome.report.clients, outcome.report.delivered) == (4, 3)
    assert lines[-2:] == ["client 3 did not finish: it was killed or cut off", "2/3 clients decoded"]


@pytest.mark.slow
async def test_delivery_without_multicast_is_a_fault(address):
    outcome, lines = await run(address, loss=1.0)
    assert lines[-1] == "3/3 clients decoded"
    assert outcome.faults[-1] == "multicast did not carry all of the data"


async def test_a_file_that_differs_from_the_library_is_a_fault(address, monkeypatch):
    def misread(sha256, *rest):
        return Result(dict.fromkeys(sha256, "0" * 64), *rest)

    monkeypatch.setattr("hushcast.lab.demo_client.Result", misread)
    outcome, lines = await run(address)
    assert lines[-1] == "0/3 clients decoded"
    assert "client 1 has a file that differs from the library's" in outcome.faults


async def test_a_kit_goes_once_and_only_to_its_address(address, tmp_path):
    kits = {host: kit(number) for number, host in enumerate(HOSTS[:2])}
    desk = asyncio.create_task(Desk(kits, tmp_path).run(address, 1))
    first, again, stranger = [DeskLink(*await call(address, host)) for host in (HOSTS[1], HOSTS[1], HOSTS[2])]
    assert await first.receive(Kit) == kit(1)
    for line in (again, stranger):
        with contextlib.closing(line), pytest.raises(UnreachableError):
            await line.receive(Kit)
    failures = [result.failure for result in await desk]
    assert failures == ["it never came to the desk", "it did not report in time"]
    first.close()


@pytest.mark.parametrize(
    ("data", "cause"), [((MESSAGE_BYTES + 1).to_bytes(4), "over the limit"), (b"\0\0\0\1\xc1", "malformed")]
)
async def test_a_bad_result_is_that_clients_failure(address, tmp_path, data, cause):
    desk = asyncio.create_task(Desk({HOSTS[0]: kit(0)}, tmp_path).run(address, 10))
    _, writer = await call(address, HOSTS[0])
    with contextlib.closing(writer):
        writer.write(data)
        assert cause in (await desk)[0].failure


async def test_a_client_keeps_the_desks_files_in_its_folder():
    ours, theirs = [DeskLink(*await asyncio.open_connection(sock=sock)) for sock in socket.socketpair()]
    with contextlib.closing(ours), pytest.raises(ProtocolError, match="unsafe"):
        await ours.send(kit(0, has=("../outside",)))
        await take_part(theirs)


async def test_a_client_gives_up_on_a_desk_that_never_opens(address):
    with pytest.raises(UnreachableError, match="opened no desk"):
        await reach_desk(*address, socket.AF_INET, 0.1)


async def test_too_many_clients_are_refused(address):
    with pytest.raises(InputError, match="at most 64 clients, not 65"):
        await host_round(address, [f"127.0.1.{n}" for n in range(66)], Settings(), 0.0, 1, False)


def test_a_bad_setting_gets_one_line_that_names_it():
    command = [sys.executable, "-P", "-m", "hushcast.cli.compose", "client"]
    settings = {"HUSHCAST_K": "", "HUSHCAST_LOSS": "5%"}
    done = subprocess.run(command, env=os.environ | settings, capture_output=True, text=True, timeout=30)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert done.stderr.startswith("Error: LOSS: '5%'")
