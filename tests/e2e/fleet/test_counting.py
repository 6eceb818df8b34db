"""`status` counts each machine once, whatever happens to it. The server is real, and its clients are models.

`test_machines.py` does the same with real followers on a LAN, for fewer steps.
"""

import asyncio
import itertools
import os
import random
from dataclasses import dataclass, replace
from types import SimpleNamespace
from unittest import mock

import pytest

from hushcast.client.arguments import Arguments
from hushcast.client.enrolment import Enrolment
from hushcast.client.planning.policy import Policy
from hushcast.protocol.messages import Enrol
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.access.tickets import all_records
from hushcast.server.fleet.followers import Fleet
from hushcast.server.fleet.status_socket import Question
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in

VERSIONS = ("0.2.0", "0.3.0", "today")


@dataclass(eq=False)
class Machine:
    card: int
    address: str
    host: str = "pc"
    name: str | None = None
    version: str = "today"
    folder: str = "copy"
    names: tuple[str, ...] = ()
    release: int | None = None  # that it has
    connection: "Connection | None" = None


class Connection:
    """What the fleet sees of a session. A dead one stays until the server finds that out."""

    def __init__(self, ticket, view, address):
        self.view = view
        self.ticket, self.address, self.is_local, self.is_dead = ticket, address, False, False
        self.sent_digest = self.sent_number = None
        self.channel = SimpleNamespace(check_peer=self._check, is_in_doubt=False, bytes_sent=0)

    def _check(self):
        answer = asyncio.Event()
        self.channel.is_in_doubt = self.is_dead
        if not self.is_dead:
            answer.set()
        return answer

    def activity(self):
        return "idle", None

    def announce_change(self):
        pass


class Lab:
    def __init__(self, site):
        self._site, self._server = site, site.local.server
        self._fleet, self._library = self._server._parts.fleet, self._server._parts.library
        (self._ticket,) = all_records(site.top / "state").values()
        self.release = 0
        self.dead = []

    async def start(self, machine):
        machine.connection = Connection(self._ticket, self._library.index.whole, machine.address)
        self._fleet.on_connected(machine.connection)
        self._fleet.on_enrolled(machine.connection, self._enrolment(machine))
        await self.update(machine)

    async def update(self, machine):
        snapshot = await self._library.update()
        machine.connection.sent_digest = await snapshot.digest()
        machine.connection.sent_number = snapshot.number
        self._fleet.on_browsed(machine.connection)
        self._fleet.on_updated(machine.connection, None)
        machine.release = self.release

    def stop(self, machine, *, cleanly):
        if connection := machine.connection:
            machine.connection, connection.is_dead = None, True
            self.dead.append(connection)
            if cleanly:
                self.notice(connection)

    def notice(self, *connections):
        for connection in connections:
            self.dead.remove(connection)
            self._fleet.on_disconnected(connection)

    async def publish(self, folder="docs"):
        self.release += 1
        write_files(self._site.library, {f"{folder}/{self.release}": b"new"})
        await self._library.update()

    def restart_server(self, machines):
        """As after a kill: all that is left is the file."""
        self._fleet.save()
        stored = Fleet(self._site.top / "state/fleet.json", None).followers
        for machine in machines:
            self.stop(machine, cleanly=True)
        self.notice(*self.dead)
        self._fleet.followers = stored

    async def status(self, **question):
        self._server._parts.watcher.calm.set()
        return await self._server._status.answer(Question(**question))

    async def entries(self):
        return (await self.status())["tickets"][0]["machines"]

    def _enrolment(self, machine):
        arguments = Arguments(
            machine.names, self._site.top / machine.folder, parse_ticket(self._site.local.ticket)
        )
        interface = SimpleNamespace(hardware_address=lambda: machine.card.to_bytes(6))
        with mock.patch("socket.gethostname", lambda: machine.host):
            enrol = Enrolment(arguments, Policy(), machine.name).message(interface)
        if machine.version == "today":
            return enrol
        return Enrol(enrol.machine, enrol.host, enrol.part if machine.version == "0.3.0" else b"")


@pytest.fixture
async def lab(tmp_path):
    async with fleet_in(tmp_path) as site:
        yield Lab(site)


async def random_step(lab, machines, rng, numbers, reuses_addresses):
    def free_address():
        pool = [f"10.0.0.{each}" for each in range(1, 9)] if reuses_addresses else [f"10.0.1.{next(numbers)}"]
        return rng.choice(
            [
                each
                for each in pool
                if all(each != other.address or not other.connection for other in machines)
            ]
        )

    machine = rng.choice(machines)
    step = rng.choice(
        ["reboot", "clone", "renumber", "card", "upgrade", "name", "off", "publish", "notice", "server"]
    )
    if step == "publish":
        await lab.publish()
        for each in machines:
            if each.connection and rng.random() < 0.8:
                await lab.update(each)
    elif step == "notice":
        lab.notice(*(each for each in lab.dead if rng.random() < 0.5))
    elif step == "server":
        lab.restart_server(machines)
    elif step == "clone" and len(machines) < 7:
        name = machine.name and f"container-{next(numbers)}"
        machines.append(
            replace(machine, card=next(numbers), address=free_address(), name=name, connection=None)
        )
        await lab.start(machines[-1])
    else:
        lab.stop(machine, cleanly=rng.random() < 0.4)
        if step == "off":
            return
        is_taken = any(each.connection and each.address == machine.address for each in machines)
        if machine.name:
            machine.card, machine.address, machine.host = next(numbers), free_address(), str(next(numbers))
        elif step == "renumber" or is_taken:
            machine.address = free_address()
        elif step == "card":
            machine.card = next(numbers)
        if step == "name":
            machine.version, machine.name = "today", machine.name or f"container-{next(numbers)}"
        elif step == "upgrade" or rng.random() < 0.1:
            machine.version = rng.choice(VERSIONS[VERSIONS.index(machine.version) :])
        await lab.start(machine)


@pytest.mark.parametrize("reuses_addresses", [False, True])
@pytest.mark.parametrize("seed", range(int(os.environ.get("HUSHCAST_SEEDS", 4))))
async def test_the_count_is_that_of_the_machines_that_have_the_files(lab, seed, reuses_addresses):
    """Where clones take over each other's addresses, the count may be too low until all have connected."""
    rng, numbers = random.Random(seed), itertools.count(100)
    machines = [Machine(each, f"10.0.0.{each}", version=version) for each, version in enumerate(VERSIONS, 1)]
    for machine in machines:
        await lab.start(machine)
    for _ in range(60):
        await random_step(lab, machines, rng, numbers, reuses_addresses)
        have = [each for each in machines if each.release == lab.release]
        status = await lab.status(expect=len(have) + 1)
        assert status["ready"] <= len(have) and not status["in_step"]
        if not reuses_addresses:
            assert (status["ready"], len(await lab.entries())) == (len(have), len(machines))
            if not lab.dead:
                assert (await lab.status(expect=len(have)))["in_step"] == (have == machines)
    for number, machine in enumerate(machines):
        lab.stop(machine, cleanly=False)
        machine.address = f"10.0.2.{number}"
        await lab.start(machine)
    lab.notice(*lab.dead)
    assert (await lab.status(expect=len(machines)))["in_step"] and len(await lab.entries()) == len(machines)


@pytest.mark.parametrize(
    ("second", "entries", "ready"),
    [
        ({"folder": "other"}, 2, 1),
        ({"names": ("docs",)}, 2, 1),
        ({"folder": "other", "name": "gpu-1"}, 2, 1),
        ({}, 1, 1),  # the same command, started twice
        ({"card": 2}, 2, 2),  # a clone behind the same router
        ({"address": "10.0.0.2"}, 2, 2),  # a clone with the same card, or with none
    ],
)
async def test_two_connected_followers(lab, second, entries, ready):
    first = Machine(1, "10.0.0.1")
    for machine in (first, replace(first, **second)):
        await lab.start(machine)
    assert (len(await lab.entries()), (await lab.status())["ready"]) == (entries, ready)


@pytest.mark.parametrize(
    ("later", "has_folder", "entries", "ready"),
    [
        ({"card": 2, "host": "new"}, True, 1, 1),  # a new container on the same volume
        ({"card": 2, "host": "new"}, False, 2, 2),  # another machine has been given its address
        ({"card": 2, "address": "10.0.0.2"}, True, 2, 2),  # a clone
        ({"names": ("docs",), "address": "10.0.0.2"}, True, 2, 1),
    ],
)
async def test_a_follower_comes_while_another_is_away(lab, tmp_path, later, has_folder, entries, ready):
    if has_folder:
        (tmp_path / "copy").mkdir()
    first = Machine(1, "10.0.0.1")
    await lab.start(first)
    lab.stop(first, cleanly=True)
    await lab.start(replace(first, **later))
    assert (len(await lab.entries()), (await lab.status())["ready"]) == (entries, ready)


@pytest.mark.parametrize("addresses", [(1, 1), (1, 2, 1)])
async def test_a_machine_comes_and_goes_before_its_dead_connections_are_noticed(lab, addresses):
    machine = Machine(1, "")
    for number in addresses:
        lab.stop(machine, cleanly=False)
        machine.address = f"10.0.0.{number}"
        await lab.start(machine)
    lab.stop(machine, cleanly=True)
    for _ in range(2):
        assert (len(await lab.entries()), (await lab.status())["ready"]) == (1, 1)
        lab.notice(*lab.dead)


async def test_a_follower_that_an_older_server_has_stored_twice_counts_once(lab):
    first = Machine(1, "10.0.0.1", version="0.3.0")
    machines = [first, replace(first, address="10.0.0.2")]
    for machine in machines:
        await lab.start(machine)
    lab.restart_server(machines)
    assert [each["address"] for each in await lab.entries()] == ["10.0.0.2"]


async def test_a_crowd_behind_one_address_is_not_checked_at_each_arrival(lab):
    crowd = [Machine(card, "10.0.0.1") for card in range(1, 41)]
    for machine in crowd:
        await lab.start(machine)
    crowd[0].connection.channel.check_peer = mock.Mock()
    await lab.start(Machine(41, "10.0.0.1"))
    assert not crowd[0].connection.channel.check_peer.called and (await lab.status())["ready"] == 41


async def test_a_new_card_is_also_that_of_the_machines_followers_that_are_away(lab):
    one, other = Machine(1, "10.0.0.1"), Machine(1, "10.0.0.1", folder="other")
    for machine in (one, other):
        await lab.start(machine)
        lab.stop(machine, cleanly=True)
    await lab.start(replace(one, card=2))
    assert (await lab.status())["ready"] == 1


async def test_a_machine_that_is_away_falls_behind_only_by_what_it_has_selected(lab):
    machine = Machine(1, "10.0.0.1", names=("docs",))
    await lab.start(machine)
    lab.stop(machine, cleanly=False)
    for folder, state in (
        ("elsewhere", "up to date"),
        ("docs2", "up to date"),
        ("docs", "behind"),
        ("x", "behind"),
    ):
        await lab.publish(folder)
        lab.notice(*lab.dead)
        assert [each["state"] for each in await lab.entries()] == [state]


@pytest.mark.parametrize(
    ("version", "names", "selected"),
    [
        ("0.3.0", (), "all"),
        ("0.3.0", ("docs",), "all"),
        ("0.3.0", ("d*",), "unknown"),
        ("0.2.0", (), "unknown"),
    ],
)
async def test_an_older_follower_counts_for_a_path_only_if_it_is_known_to_have_it(
    lab, version, names, selected
):
    await lab.start(Machine(1, "10.0.0.1", version=version, names=names))
    status = await lab.status(paths=("docs/first",))
    (entry,) = status["tickets"][0]["machines"]
    assert (entry["selected"], entry["awaited"], status["ready"]) == (selected, True, selected == "all")
