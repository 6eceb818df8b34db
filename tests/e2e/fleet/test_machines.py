"""Real followers on a LAN lose their power, and come back with other addresses and network cards."""

import itertools
import os
import random
import subprocess

import pytest

import hushcast
from benchmarks.lan import INTERFACE, SERVER, SWITCH, address
from hushcast.lab.workloads import make_library
from hushcast.server.fleet.status_socket import ask
from tests.client.folders import write_files
from tests.e2e.fleet.trees import installed
from tests.support import MB, content, finish, journaled, wait_until

pytestmark = pytest.mark.slow

STEPS = ["reboot", "clone", "renumber", "new card", "container", "unplug"]


class Room:
    """A server, and machines that are clones: each has the same host name, ticket and `--into`."""

    def __init__(self, lan, commands, top, *flags):
        self.lan, self.commands, self.top, self.library = lan, commands, top, top / "library"
        self.numbers = itertools.count(1)
        write_files(self.library, {"first": b"1"})
        (top / "disk").mkdir()
        self.server, _ = commands.serve(self.library, *flags, listen=":7477", prefix=lan.on(SERVER))
        self.ticket = hushcast.invite("lab", state=top / "state", address=address(SERVER))

    def status(self, *flags):
        return self.commands.run("status", "--state", "state", *flags)

    def ask(self, wait=None, **conditions):
        return ask(self.top / "state", wait, **conditions)

    def entries(self):
        return self.ask()["tickets"][0]["machines"]


class Machine:
    """At each boot it has a new network namespace, which knows nothing of the old connection."""

    def __init__(self, room):
        self._room, self._follower = room, None
        self.card = self.number = next(room.numbers)
        self.flags = []
        self.disk = room.top / f"disk-{self.number}"
        self.disk.mkdir()

    @property
    def address(self):
        return f"10.48.9.{self.number}"

    @property
    def is_on(self):
        return self._follower is not None

    def boot(self):
        room, lan = self._room, self._room.lan
        self._host = host = f"boot{next(room.numbers)}"
        subprocess.run(["ip", "netns", "add", lan.namespace(host)], check=True)
        room.commands.callback(subprocess.run, ["ip", "netns", "delete", lan.namespace(host)])
        peer = f"{INTERFACE} address 02:00:00:00:00:{self.card:02x} netns {lan.namespace(host)}"
        lan.ip(SWITCH, f"link add {host} type veth peer name {peer}", f"link set {host} master far up")
        lan.ip(host, f"address add {self.address}/16 dev {INTERFACE}", f"link set {INTERFACE} up")
        script = 'mount --bind "$0" disk && XDG_CACHE_HOME="$PWD/disk/cache" exec "$@"'
        sync = ["sync", "--follow", "--into", "disk/copy", *self.flags]
        prefix = lan.on(host, "sh", "-c", script, self.disk)
        self._follower = room.commands.start(*sync, ticket=room.ticket, prefix=prefix)

    def cut_power(self):
        if self._follower:
            self._room.lan.ip(SWITCH, f"link set {self._host} nomaster")
            self._follower.kill()
            self._follower.wait()
            self._follower = None

    def has_library(self):
        return installed(self.disk / "copy") == content(self._room.library)


@pytest.mark.parametrize("seed", range(int(os.environ.get("HUSHCAST_SEEDS", 1))))
def test_expect_succeeds_just_when_so_many_machines_have_the_files(lan, commands, tmp_path, seed):
    room, rng = Room(lan, commands, tmp_path), random.Random(seed)
    machines = [Machine(room), Machine(room)]
    for machine in machines:
        machine.boot()
    assert room.status("--wait", 60, "--expect", 2).returncode == 0
    for step in rng.sample(STEPS, len(STEPS)):
        machine = rng.choice(machines)
        if step == "clone":
            machines.append(machine := Machine(room))
        machine.cut_power()
        if step == "container" and not machine.flags:
            machine.flags = ["--machine", f"gpu-{machine.number}"]
            machine.boot()
            wait_until(lambda: any(each["name"] for each in room.entries()))
            machine.cut_power()
        if step in ("renumber", "container"):
            machine.number = next(room.numbers)
        if step in ("new card", "container"):
            machine.card = next(room.numbers)
        if step == "unplug" or rng.random() < 0.5:
            write_files(room.library, {step: b"new"})
        if step != "unplug":
            machine.boot()
        running = [each for each in machines if each.is_on]

        def has_enrolled(machine=machine):
            status = room.ask(expect=len(machines) + 1)
            assert not status["in_step"] and status["ready"] <= len(machines)
            return any(each["address"] == machine.address for each in status["tickets"][0]["machines"])

        wait_until(has_enrolled)
        status = room.ask(60, expect=len(running), connected=True)
        assert (status["in_step"], status["ready"]) == (True, len(running)), step
        assert all(each.has_library() for each in running), step
        status = room.ask()
        assert status["ready"] == sum(each.has_library() for each in machines), step
        assert len(status["tickets"][0]["machines"]) == len(machines), step


def test_a_machine_that_is_unplugged_in_a_round_is_soon_away_and_is_named(lan, commands, tmp_path):
    room = Room(lan, commands, tmp_path, "--rate", "16mbit")
    stays, goes = Machine(room), Machine(room)
    for machine in (stays, goes):
        machine.boot()
    assert room.ask(60, expect=2)["in_step"]
    (make_library(tmp_path / "release", {"large": 4 * MB}) / "large").rename(room.library / "large")
    wait_until(lambda: journaled(goes.disk / "copy"))
    goes.cut_power()
    # A connection that is merely silent is given up only later than this.
    assert room.status("--wait", 25, "--connected", "--expect", 1).returncode == 0 and stays.has_library()
    error = room.status("--wait", 0, "--expect", 2).stderr
    assert goes.address in error and "away" in error and stays.address not in error
    room.server.terminate()
    log = finish(room.server).stderr
    assert f"{goes.address}) disconnected before confirming" in log and "lab: " not in log
