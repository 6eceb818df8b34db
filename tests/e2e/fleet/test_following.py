"""Followers, and what `status` says of them."""

import asyncio
import json
import random
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import hushcast
from hushcast.client.connection import connect
from hushcast.protocol.channel import Channel
from hushcast.protocol.messages import Enrol
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.library import watcher
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.fleet.trees import described
from tests.support import MB, eventually, finish, wait_until


async def test_a_burst_of_changes_reaches_all_followers_in_one_round(tmp_path):
    async with fleet_in(tmp_path) as fleet:
        await asyncio.gather(*(fleet.add(f"machine-{number}") for number in range(4)))
        await fleet.status(wait=20)
        (tmp_path / "machine-0/twin").write_bytes(b"9" * 1000)  # so that it has less to fetch than the others
        rounds = len(fleet.local.reports)
        for number in range(10):
            write_files(fleet.library, {f"new/{number}": b"%d" % number * 1000})
        shutil.rmtree(fleet.library / "docs")
        await fleet.have("new/9")
        await eventually(lambda: len(fleet.local.reports) > rounds)
        assert [report.clients for report in fleet.local.reports[rounds:]] == [4]
        assert [described(tmp_path / name) for name in fleet.tasks] == [described(fleet.library)] * 4


async def add_follower_and_await_the_watch(fleet):
    await fleet.add("machine")
    write_files(fleet.library, {"once watched": b"1"})
    await fleet.have("once watched")


async def test_a_lone_change_does_not_wait_for_the_library_to_be_quiet(tmp_path, monkeypatch):
    async with fleet_in(tmp_path) as fleet:
        await add_follower_and_await_the_watch(fleet)
        monkeypatch.setattr(watcher, "_QUIET_SECONDS", 3600)
        write_files(tmp_path, {"lone": b"2"})
        (tmp_path / "lone").rename(fleet.library / "lone")
        await fleet.have("lone")


async def test_a_change_that_follows_a_lone_one_makes_a_burst(tmp_path, monkeypatch):
    async with fleet_in(tmp_path) as fleet:
        await add_follower_and_await_the_watch(fleet)
        monkeypatch.setattr(watcher, "_LONE_CHANGE_SECONDS", 3600)
        write_files(tmp_path, {"one": b"2", "two": b"3"})
        for name in ("one", "two"):
            (tmp_path / name).rename(fleet.library / name)
            await asyncio.sleep(0.5)
        await fleet.have("two")
        assert {"one", "two"} <= {change.name for change in fleet.updates["machine"][-1].changes}


@pytest.mark.slow
async def test_a_follower_that_does_not_answer_holds_up_the_others_only_briefly(tmp_path, monkeypatch):
    monkeypatch.setattr("hushcast.server.rounds.scheduler._STRAGGLER_SECONDS", 0.2)
    async with fleet_in(tmp_path) as fleet, connect(parse_ticket(fleet.local.ticket)) as frozen:
        frozen.channel.post(Enrol(b"frozen", "bad\x1b[2Jhost"))
        await frozen.browse_tree(None)
        await fleet.add("alive")
        write_files(fleet.library, {"new": b"2"})
        await fleet.have("new")
        (ticket,) = (await fleet.status(wait=0.5))["tickets"]
        assert (ticket["connected"], ticket["up_to_date"], ticket["behind"]) == (2, 1, 1)
        assert ticket["machines"][0]["host"] == "bad\\x1b[2Jhost"


async def test_a_change_in_a_large_library_costs_few_bytes_and_none_outside_a_scope(tmp_path, monkeypatch):
    write_files(
        tmp_path / "library", {f"many/{number}": b"%d" % number for number in range(1500)} | {"own/a": b"a"}
    )
    shutil.copytree(tmp_path / "library", tmp_path / "machine")
    channels, post = {}, Channel.post
    monkeypatch.setattr(
        Channel,
        "post",
        lambda self, message: (
            isinstance(message, Enrol) and channels.setdefault(len(channels), self),
            post(self, message),
        ),
    )
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        await fleet.add(
            "guest",
            ticket=hushcast.invite(
                "guest", state=tmp_path / "state", address=fleet.local.server.address, only="own"
            ),
        )
        await fleet.status(wait=20)
        before = [channel.bytes_moved for channel in channels.values()]
        write_files(fleet.library, {"many/7": b"changed"})
        assert (await fleet.status(wait=20))["in_step"] and (
            tmp_path / "machine/many/7"
        ).read_bytes() == b"changed"
        assert 0 < channels[0].bytes_moved - before[0] < 2500 and len(fleet.updates["guest"]) == 1


async def test_a_follower_too_far_behind_is_sent_everything(tmp_path, monkeypatch):
    monkeypatch.setattr("hushcast.server.library.views._MOST_HISTORY_NAMES", 0)
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        (fleet.library / "docs/first").rename(fleet.library / "moved")
        await fleet.have("moved")
        assert described(tmp_path / "machine") == described(fleet.library)


@pytest.mark.slow
async def test_a_failed_update_shows_and_is_tried_again(tmp_path, monkeypatch):
    monkeypatch.setattr("hushcast.server.connections.session._RETRY_SECONDS", 0)
    monkeypatch.setattr("hushcast.server.connections.session._FOLLOWING_WATCH_SECONDS", 0.2)
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine", delete=False)
        write_files(tmp_path, {"machine/new/mine": b"in the way", "library/new": b"2"})
        while (status := await fleet.status(wait=0))["tickets"][0]["machines"][0]["state"] != "failed":
            pass
        assert not status["in_step"]
        shutil.rmtree(tmp_path / "machine/new")
        await fleet.have("new")


async def test_a_revoked_follower_ends_and_leaves_the_table(tmp_path, monkeypatch):
    monkeypatch.setattr("hushcast.client.syncing._PAUSE_SECONDS", 0)
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("machine")
        hushcast.revoke("local", state=tmp_path / "state")
        write_files(fleet.library, {"new": b"2"})
        with pytest.raises(hushcast.RefusedError, match="revoked"):
            await fleet.tasks.pop("machine")
        assert not (tmp_path / "machine/new").exists() and (await fleet.status())["tickets"] == []


async def test_status_shows_a_running_round_and_nobodys_wants(tmp_path):
    write_files(tmp_path / "library", {"a-telling-name": random.randbytes(2 * MB)})
    async with fleet_in(tmp_path, rate="20mbit") as fleet:
        adding = asyncio.create_task(fleet.add("machine"))
        while not ((status := await fleet.status())["round"] or {}).get("progress"):
            await asyncio.sleep(0.02)
        (machine,) = status["tickets"][0]["machines"]
        assert (machine["state"], machine["activity"], status["round"]["clients"]) == (
            "behind",
            "multicast",
            1,
        )
        assert "telling" not in json.dumps(status)
        await adding


@pytest.mark.slow
def test_followers_outlive_the_server_and_status_names_one_that_is_away(commands, tmp_path):
    write_files(tmp_path / "library", {"first": b"1"})
    assert "no server answers" in commands.run("status", "--state", "state").stderr
    server, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("clones", state=tmp_path / "state", address=address)
    hushcast.invite("unused", state=tmp_path / "state", address=address)

    def follow(name):
        return commands.start(
            "sync", "--follow", "--into", name, "--exec", f"echo >> {name}.log", ticket=ticket
        )

    def status(*flags):
        return commands.run("status", "--state", "state", *flags)

    stays, leaves = follow("stays"), follow("leaves")
    wait_until(lambda: (tmp_path / "stays.log").exists() and (tmp_path / "leaves.log").exists())
    assert status("--wait", 20).returncode == 0
    leaves.send_signal(signal.SIGTERM)
    assert finish(leaves).returncode == 0
    server.terminate()
    finish(server)

    write_files(tmp_path / "library", {"second": b"2"})
    commands.serve("library", "--max-wait", 0, listen=address)
    wait_until(lambda: (tmp_path / "stays.log").read_text() == "\n\n")
    late = status("--wait", 0.5)
    assert late.returncode == 1 and late.stderr.count("clones (") == 1
    assert all(words in late.stdout for words in ("1 up to date, 1 behind", "away", "unused", "never"))

    back = follow("leaves")
    (clones, _) = json.loads(status("--wait", 20, "--json").stdout)["tickets"]
    assert (clones["connected"], clones["up_to_date"], len({each["id"] for each in clones["machines"]})) == (
        2,
        2,
        2,
    )
    assert described(tmp_path / "leaves") == described(tmp_path / "library")
    back.kill()
    finish(back)
    (clones, _) = json.loads(status("--forget", "clones", "--json").stdout)["tickets"]
    assert len(clones["machines"]) == 1 and stays.poll() is None


async def test_the_followers_of_an_earlier_server_are_read_and_a_long_path_is_no_obstacle(tmp_path):
    top = tmp_path / ("long" * 40)
    async with fleet_in(top):
        (record,) = (top / "state/tickets").iterdir()
    follower = {
        "record": record.name,
        "machine": "ab",
        "host": "pc",
        "address": "::1",
        "last_seen": 5,
        "digest": "",
        "intact": True,
    }
    (top / "state/fleet.json").write_text(
        json.dumps({"version": 1, "followers": [follower], "last_seen": {}})
    )
    async with fleet_in(top) as fleet:
        await eventually((top / "state/status.sock").exists)
        (machine,) = (await fleet.status())["tickets"][0]["machines"]
        assert (top / "state/status.sock").stat().st_mode & 0o777 == 0o600
    assert (machine["host"], machine["state"], machine["last_seen"]) == ("pc", "behind", 5)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_unit(tmp_path):
    unit = Path(__file__).parents[3] / "systemd/hushcast-follow.service"
    (tmp_path / unit.name).write_text(unit.read_text().replace("/opt/hushcast/bin/hushcast", sys.executable))
    done = subprocess.run(["systemd-analyze", "verify", tmp_path / unit.name], capture_output=True, text=True)
    assert (done.returncode, unit.name in done.stderr) == (0, False)
