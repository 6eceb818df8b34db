"""A hook is owed until it succeeds, and a machine that is stuck shows in `status`, with the cause."""

import asyncio
import json
import os
import random
import shutil
import time
from unittest import mock

import pytest

import hushcast
from hushcast.client.connection import Connection
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in
from tests.support import MB, content, eventually, finish, wait_until

HOOK = "test ! -e fail && xargs -0 echo >> ran"


@pytest.fixture
def served(commands, tmp_path):
    """A server in a process of its own. Returns its ticket."""
    write_files(tmp_path / "library", {"app.conf": b"1", "data": b"1"})
    _, address = commands.serve("library", "--max-wait", 0)
    return hushcast.invite("lab", state=tmp_path / "state", address=address)


def runs(tmp_path):
    return (tmp_path / "ran").read_text().splitlines() if (tmp_path / "ran").exists() else []


def test_the_hook_runs_once_for_what_has_changed_though_another_file_fails(commands, served, tmp_path):
    write_files(tmp_path / "into", {"data/mine": b"in the way"})
    sync = ["sync", "--into", "into", "--exec", HOOK]
    for _ in range(2):
        assert commands.run(*sync, ticket=served).returncode == 1
    shutil.rmtree(tmp_path / "into/data")
    assert commands.run(*sync, ticket=served).returncode == 0
    assert runs(tmp_path) == ["app.conf", "data"]


@pytest.mark.slow
@pytest.mark.parametrize("first_hook", [HOOK, "kill -9 $PPID"])
def test_a_hook_that_failed_or_was_cut_short_is_owed_by_the_next_run(commands, served, tmp_path, first_hook):
    def sync(*flags):
        return commands.run("sync", "--into", "into", *flags, ticket=served).returncode

    (tmp_path / "fail").touch()
    assert sync("--exec", first_hook) != 0
    assert sync("--exec", HOOK) == 1
    (tmp_path / "fail").unlink()
    write_files(tmp_path / "library", {"new": b"2"})
    assert (sync("--exec", HOOK, "-n"), runs(tmp_path)) == (0, [])
    assert [sync("--exec", HOOK), sync("--exec", HOOK)] == [0, 0]
    assert runs(tmp_path) == ["app.conf data new"]


@pytest.mark.slow
def test_a_follower_runs_its_hook_beside_a_log_that_never_rests(commands, served, tmp_path):
    def append_and_count_runs():
        with open(tmp_path / "library/log", "ab") as log:
            log.write(b"more")
        time.sleep(0.2)
        return len(runs(tmp_path))

    append_and_count_runs()
    commands.start("sync", "--follow", "--into", "into", "--exec", HOOK, ticket=served)
    wait_until(lambda: append_and_count_runs() == 1)
    write_files(tmp_path / "library", {"app.conf": b"2"})
    wait_until(lambda: append_and_count_runs() == 2, seconds=60)
    assert runs(tmp_path) == ["app.conf data", "app.conf"]


@pytest.mark.slow
def test_a_failed_hook_shows_and_is_run_at_the_next_update(commands, served, tmp_path):
    (tmp_path / "fail").touch()
    commands.start("sync", "--follow", "--into", "into", "--exec", HOOK, ticket=served)
    wait_until(lambda: "failed: hook failed" in commands.run("status", "--state", "state").stdout)
    done = commands.run("status", "--state", "state", "--wait", 0)
    assert done.returncode == 1 and "hook failed" in done.stderr
    (tmp_path / "fail").unlink()
    write_files(tmp_path / "library", {"new": b"2"})
    assert commands.run("status", "--state", "state", "--wait", 20).returncode == 0
    assert runs(tmp_path) == ["app.conf data new"]


@pytest.mark.slow
def test_wait_warns_of_no_follower_and_expect_waits_for_enough(commands, served):
    def status(*flags):
        return commands.run("status", "--state", "state", *flags)

    alone = status("--wait", 0)
    assert alone.returncode == 0 and "the server has no follower" in alone.stderr
    assert status("--expect", 1).returncode == 2
    waiting = commands.start("status", "--state", "state", "--wait", 60, "--expect", 2)
    commands.start("sync", "--follow", "--into", "one", ticket=served)
    assert status("--wait", 30, "--expect", 1).returncode == 0
    too_few = status("--wait", 0.3, "--expect", 2, "--json")
    assert (too_few.returncode, json.loads(too_few.stdout)["in_step"], waiting.poll()) == (1, False, None)
    assert "only 1 of the 2 expected" in too_few.stderr
    commands.start("sync", "--follow", "--into", "two", ticket=served)
    assert finish(waiting).returncode == 0


@pytest.mark.parametrize("has_follower", [False, True])
async def test_nothing_is_in_step_while_the_library_is_gone(tmp_path, has_follower):
    async with fleet_in(tmp_path) as fleet:
        if has_follower:
            await fleet.add("machine")
        assert (await fleet.status(wait=20))["in_step"]
        fleet.library.rename(tmp_path / "away")
        status = await fleet.status()
        assert (status["in_step"], status["library_readable"]) == (False, False)
        await fleet.until_shown(*[("behind", "library unreadable")] * has_follower)
        (tmp_path / "away").rename(fleet.library)
        assert (await fleet.status(wait=20))["in_step"]


@pytest.mark.slow
async def test_two_followers_share_one_folder(tmp_path):
    write_files(tmp_path / "library", {"a/old": b"a", "b/old": b"b"})
    async with fleet_in(tmp_path) as fleet:
        for name in "ab":
            await fleet.add(name, name, into=tmp_path / "into")
        write_files(fleet.library, {"a/new": b"1", "b/new": b"2"})
        (ticket,) = (await fleet.status(wait=30))["tickets"]
        assert (ticket["up_to_date"], content(tmp_path / "into")) == (2, content(fleet.library))
        fleet.tasks["a"].cancel()
        write_files(fleet.library, {"a/newer": b"3"})
        await fleet.until_shown(("behind", None), ("up to date", None))


async def test_a_follower_that_connects_again_is_counted_once(tmp_path):
    async with fleet_in(tmp_path) as fleet:
        for name in ("lost connection", "new connection"):
            await fleet.add(name, into=tmp_path / "into")
        fleet.tasks["lost connection"].cancel()
        await fleet.until_shown(("up to date", None))


@pytest.mark.parametrize("cause", ["ticket expired", "ticket record unreadable"])
async def test_a_follower_whose_ticket_has_ended_is_behind_until_it_is_forgotten(tmp_path, cause):
    async with fleet_in(tmp_path) as fleet:
        ticket = hushcast.invite(
            "guest", state=tmp_path / "state", address=fleet.local.server.address, expires="1h"
        )
        await fleet.add("machine", ticket=ticket)
        fleet.tasks["machine"].cancel()
        (record,) = (tmp_path / "state/tickets").glob("*.limited.json")
        expired = json.dumps(json.loads(record.read_text()) | {"expires": time.time()})
        record.write_text(expired if cause == "ticket expired" else "{")
        await fleet.until_shown(("behind", cause))
        assert not (await fleet.status())["in_step"]
        while (await fleet.machines())[0]["connected"]:
            await asyncio.sleep(0.02)
        status = await fleet.status(forget="guest" if cause == "ticket expired" else "127.0.0.1", wait=20)
        assert status["in_step"] and [each["name"] for each in status["tickets"]] == ["local"]


@pytest.mark.parametrize(
    "cause", ["disk full", "too many deletions", "name in the way", "selection not found"]
)
async def test_status_says_why_a_machine_is_stuck_and_names_no_file(tmp_path, mounts, cause):
    write_files(tmp_path / "library", {"telling": random.randbytes(2 * MB)})
    if cause == "disk full":
        mounts.tmpfs(tmp_path / "machine", size="1m")
    write_files(tmp_path / "machine", {"telling/extra" if cause == "name in the way" else "telling2": b"e"})
    async with fleet_in(tmp_path) as fleet:
        names = ["telling3"] if cause == "selection not found" else []
        fleet.start("machine", *names, delete=cause != "name in the way", max_delete=0)
        await fleet.until_shown(("failed", cause))
        assert "telling" not in json.dumps(await fleet.status())


def test_a_hook_is_owed_however_the_arguments_are_spelt(commands, served, tmp_path):
    assert commands.run(
        "sync", "./data", "data", "--into", "into", "--exec", "false", ticket=served
    ).returncode
    assert not commands.run("sync", "data", "--into", "into/", "--exec", HOOK, ticket=served).returncode
    assert runs(tmp_path) == ["data"]


async def test_a_follower_that_took_a_release_is_behind_once_that_is_rolled_back(tmp_path):
    write_files(tmp_path, {"library/docs/app": b"good", "bad": b"bad"})
    app = tmp_path / "library/docs/app"
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine", "docs/app")
        before, folder = app.read_bytes(), app.parent.stat()

        def swap_in(name, keep_as):
            app.rename(tmp_path / keep_as)
            (tmp_path / name).rename(app)
            os.utime(app.parent, ns=(folder.st_atime_ns, folder.st_mtime_ns))

        with mock.patch.object(Connection, "wait_for_change", lambda *_: asyncio.Event().wait()):
            await fleet.until_shown(("up to date", None))
            swap_in("bad", "good")
            await eventually(lambda: (tmp_path / "machine/docs/app").read_bytes() != before)
            await eventually(lambda: len(fleet.updates["machine"]) == 2)
            swap_in("good", "bad")
            await hushcast.ls(ticket=fleet.local.ticket)  # which has the library scanned
            assert [each["state"] for each in await fleet.machines()] == ["behind"]


async def test_followers_that_differ_only_in_their_excludes_are_both_remembered(tmp_path):
    async with fleet_in(tmp_path) as fleet:
        for name in "ab":
            await fleet.add(name, into=tmp_path / "into", exclude=name)
        fleet.tasks["a"].cancel()
        await asyncio.sleep(1.2)
        assert len(await fleet.machines()) == 2
