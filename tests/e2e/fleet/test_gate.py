"""The conditions of `status --wait`, and what it says of the machines that are missing."""

import asyncio
import contextlib
import json
import logging
import os
import random
import socket
from unittest import mock

import pytest
from click.testing import CliRunner

import hushcast
from hushcast.cli.group import cli
from hushcast.client.arguments import Arguments
from hushcast.client.enrolment import Enrolment
from hushcast.client.planning.policy import Policy
from hushcast.errors import HushcastError
from hushcast.protocol import limits
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.fleet import followers, status
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.fleet.test_hook_processes import is_running, lines
from tests.support import content, eventually, wait_until

LIBRARY = {"models/a/weights": b"w", "models/a/config": b"c", "models/b/weights": b"v", "env/python": b"p"}
FOR_GOOD = 3600  # a wait that does not end early fails by the test's own time limit


@pytest.fixture
async def fleet(tmp_path, monkeypatch):
    monkeypatch.setattr(status, "_SCAN_SECONDS", 0.5)
    write_files(tmp_path / "library", LIBRARY)
    async with fleet_in(tmp_path) as made:
        yield made


async def gate(fleet, *flags):
    """What `status --wait` ends with: nothing, or its error."""
    arguments = ["--state", str(fleet.top / "state"), "--wait", *map(str, flags)]
    command = cli.get_command(None, "status")
    try:
        await asyncio.to_thread(command.main, arguments, standalone_mode=False)
    except HushcastError as error:
        return str(error)
    return None


async def stop(fleet, name):
    before = sum(each["connected"] for each in await fleet.machines())
    fleet.tasks[name].cancel()
    while sum(each["connected"] for each in await fleet.machines()) == before:
        await asyncio.sleep(0.01)


def invite(fleet, name, **limits):
    return hushcast.invite(name, state=fleet.top / "state", address=fleet.local.server.address, **limits)


async def test_followers_of_other_paths_are_neither_counted_nor_waited_for(fleet):
    await fleet.add("gpu", "models")
    await fleet.add("cpu", "env")
    await stop(fleet, "cpu")
    write_files(fleet.library, {"models/a/weights": b"new", "env/python": b"new"})
    assert await gate(fleet, FOR_GOOD, "--path", "./models/a/", "--expect", 1) is None
    assert (fleet.top / "gpu/models/a/weights").read_bytes() == b"new"
    error = await gate(fleet, 0, "--path", "models/a", "--expect", 2)
    assert "only 1 of the 2 expected" in error and "has not selected the path" in error
    assert "away" in await gate(fleet, 0, "--path", "env")
    assert "only 0 of the 1" in await gate(fleet, 0, "--path", "env", "--path", "models", "--expect", 1)
    assert "the library has no 'model'" in await gate(fleet, FOR_GOOD, "--path", "model")
    assert "weights" not in json.dumps(await fleet.status(paths=["models/a/weights"]))


async def test_a_follower_counts_for_a_path_just_when_it_has_all_files_there(fleet):
    rng = random.Random(0)
    names = ["models", "models/a", "models/*", "*/weights", "env", "**/config", "models/[b]", "."]
    for number in range(14):
        scope = rng.choice([None, None, "models", "models/a"])
        await fleet.add(
            str(number),
            *rng.sample(names, rng.randint(0, 2)),
            "models/a/config",
            exclude=rng.sample(["weights", "/env", "b/", "*.log", "a"], rng.choice([0, 0, 1])),
            ticket=invite(fleet, f"ticket-{number}", only=scope),
        )
    await fleet.status(wait=20)
    seen = set()
    for path in [*LIBRARY, "models", "models/a", "models/b", "env", "."]:
        wanted = {name for name in LIBRARY if path == "." or f"{name}/".startswith(f"{path}/")}
        for ticket in (await fleet.status(paths=[path]))["tickets"][1:]:
            has = wanted & content(fleet.top / ticket["name"].removeprefix("ticket-")).keys()
            expected = "all" if has == wanted else "part" if has else "none"
            (machine,) = ticket["machines"]
            assert (machine["selected"], machine["awaited"]) == (expected, bool(has)), (path, ticket["name"])
            seen.add(expected)
    assert len(seen) == 3


async def test_a_path_need_not_be_utf_8(fleet):
    name = os.fsdecode(b"caf\xe9")
    write_files(fleet.library, {name: b"1"})
    await fleet.add("machine", name)
    assert await gate(fleet, FOR_GOOD, "--path", name, "--expect", 1) is None


async def test_only_the_named_tickets_count(fleet):
    await fleet.add("gpu", ticket=invite(fleet, "gpus"))
    await fleet.add("other")
    await stop(fleet, "other")
    write_files(fleet.library, {"new": b"new"})
    assert await gate(fleet, FOR_GOOD, "--name", "gpus", "--expect", 1) is None
    assert "only 1 of the 2" in await gate(fleet, 0, "--name", "gpus", "--expect", 2)
    assert "local (" in await gate(fleet, 0, "--name", "gpus", "--name", "local")
    assert "no ticket has the name 'gpu'" in await gate(fleet, FOR_GOOD, "--name", "gpu")


async def test_with_connected_a_machine_that_is_off_neither_costs_the_wait_nor_counts(fleet):
    for name in ("on", "off"):
        await fleet.add(name)
    assert await gate(fleet, FOR_GOOD, "--expect", 2) is None
    await stop(fleet, "off")
    assert await gate(fleet, 0, "--expect", 2) is None
    assert "away" in await gate(fleet, 0, "--expect", 2, "--connected")
    write_files(fleet.library, {"new": b"new"})
    assert await gate(fleet, FOR_GOOD, "--expect", 1, "--connected") is None


@pytest.mark.parametrize("flags", [[], ["--watch"]])
async def test_fail_fast_ends_at_a_failed_machine_that_is_waited_for(fleet, flags):
    await fleet.add("gpu", "models")
    await fleet.add("stuck", "env", max_delete=0)
    (fleet.library / "env/python").rename(fleet.library / "env/python3")
    assert "too many deletions" in await gate(fleet, FOR_GOOD, "--fail-fast", "--expect", 3, *flags)
    assert await gate(fleet, FOR_GOOD, "--fail-fast", "--path", "models", *flags) is None


async def test_the_server_stops_waiting_when_status_has_gone(fleet):
    with mock.patch.object(status.Status, "_once_decided", autospec=True) as waiting:
        ended = asyncio.Event()

        async def for_good(*_):
            with contextlib.ExitStack() as stack:
                stack.callback(ended.set)
                await asyncio.Event().wait()

        waiting.side_effect = for_good
        with socket.socket(socket.AF_UNIX) as sock, contextlib.chdir(fleet.top / "state"):
            sock.connect("status.sock")
            sock.sendall(b'{"wait": 3600}\n')
            await eventually(lambda: waiting.called)
        await eventually(ended.is_set)


@pytest.mark.parametrize(
    "line",
    [
        "status --path a",
        "status --name a",
        "status --connected",
        "status --fail-fast",
        "status --wait 1 --path /srv/library/a",
        "sync --into a --all-or-nothing --delete-before",
        "sync --into a --exec-timeout 1",
        "sync --into a --exec true --exec-timeout -1",
        "sync --into a --exec true --exec-timeout nan",
        "serve a --metrics localhost",
        "serve a --metrics 9477",
    ],
)
def test_wrong_usage(line):
    assert CliRunner().invoke(cli, line.split()).exit_code == 2


def test_a_name_must_be_printable_and_a_long_selection_is_not_sent(tmp_path):
    ticket = hushcast.invite("lab", state=tmp_path / "state", address="127.0.0.1")
    arguments = Arguments(["a" * limits.SELECTION_BYTES], tmp_path, parse_ticket(ticket))
    assert Enrolment(arguments, Policy(), "gpu 1").message(None).selection is None
    for name in ("", "a\n", "a" * 256):
        with pytest.raises(hushcast.InputError, match="printable"):
            Enrolment(arguments, Policy(), name)


async def test_a_full_state_disk_is_told_of_and_the_followers_are_saved_later(
    tmp_path, mounts, monkeypatch, caplog, capsys
):
    monkeypatch.setattr(followers, "_SAVE_SECONDS", 0.02)
    caplog.set_level(logging.INFO)
    state = mounts.tmpfs(tmp_path / "state", size="1m")
    async with fleet_in(tmp_path) as fleet:
        await fleet.status(wait=20)
        with contextlib.suppress(OSError):
            (state / "filler").write_bytes(bytes(2 << 20))
        await fleet.add("machine")
        await eventually(lambda: "cannot save the followers" in caplog.text)
        assert await gate(fleet, FOR_GOOD, "--expect", 1) is None
        assert "cannot save its followers (No space left on device)" in capsys.readouterr().out
        (state / "filler").unlink()
        await eventually(lambda: "saved again" in caplog.text)
        assert len(json.loads((state / "fleet.json").read_bytes())["followers"]) == 1
        assert (await fleet.status())["save_error"] is None
    assert caplog.text.count("cannot save the followers") == 1


async def test_a_damaged_record_of_followers_is_told_of(tmp_path, caplog):
    write_files(tmp_path, {"state/fleet.json": b'{"version": 1, "follo'})
    async with fleet_in(tmp_path):
        assert "fleet.json is damaged" in caplog.text


@pytest.mark.slow
def test_a_hook_that_hangs_shows_and_is_ended_by_its_timeout(commands, tmp_path):
    def machines():
        status = json.loads(commands.run("status", "--state", "state", "--json").stdout)
        return [(each["state"], each["cause"], each["activity"]) for each in status["tickets"][0]["machines"]]

    write_files(tmp_path / "library", {"first": b"1"})
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    sync = ["sync", "--into", "into", "--exec", "sleep 1000 & echo $! >> pids; wait"]
    hanging = commands.start(*sync, "--follow", ticket=ticket)
    wait_until(lambda: lines(tmp_path / "pids"))
    wait_until(lambda: machines() == [("behind", None, "hook")])
    assert "running its hook" in commands.run("status", "--state", "state").stdout
    hanging.terminate()
    hanging.wait()

    once = commands.run(*sync, "--exec-timeout", 0.3, ticket=ticket)
    assert once.returncode == 1 and "0.3 s of --exec-timeout" in once.stderr
    commands.start(*sync, "--follow", "--exec-timeout", 0.3, ticket=ticket)
    done = commands.run("status", "--state", "state", "--wait", 60, "--fail-fast")
    assert done.returncode == 1 and "hook timed out" in done.stderr
    assert not any(map(is_running, lines(tmp_path / "pids")))
    assert commands.run("sync", "--into", "into", "--exec", "xargs -0 echo", ticket=ticket).stdout.endswith(
        "first\n"
    )
