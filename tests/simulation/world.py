"""Runs the real server and real clients on a simulated network, and makes things go wrong for them.

Only the sockets, the threads and the clock are simulated. Files, TLS, planning and repair are real.
"""

import asyncio
import enum
import math
import os
import random
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple
from unittest import mock

from hushcast import invite
from hushcast.client.download import Download
from hushcast.client.planning.policy import Policy
from hushcast.client.syncing import Syncer
from hushcast.lab.workloads import make_library, stock
from hushcast.observer import Observer
from hushcast.protocol.addresses import format_address
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.service import Service
from hushcast.server.settings import Settings
from tests.simulation.network import ADDRESS, Network, NetworkHost
from tests.support import content

MBIT = 125_000  # bytes a second
FOLLOWED, RELEASE = "followed", "followed/release"  # the folder that followers mirror, and its new file


class Client(NamedTuple):
    """One machine, which runs `get` for `wants`. With no wants, it follows the folder `FOLLOWED`."""

    wants: tuple[str, ...] = ()
    has: tuple[str, ...] = ()
    starts_at: float = 0.0
    ticket: str = "lab"
    window: int = 3640  # datagrams
    socket_slack: float = 1.5  # how many its socket really holds, as a multiple of the window
    alone: bool = False
    leave_early: bool = False
    observer: Observer | None = None
    plays: Callable | None = None  # is given the `Download`, and runs in its place


class Kind(enum.Enum):
    PAUSE = enum.auto()
    LOSS = enum.auto()
    DELAY = enum.auto()
    VANISH = enum.auto()  # as in a power cut, with no word to the server
    KILL = enum.auto()  # the system closes its connections
    REPLACE = enum.auto()  # a file of the library gets other bytes
    CHMOD = enum.auto()  # or only another mode


class Fault(NamedTuple):
    """Something that goes wrong for some clients, or for the server if `clients` is empty."""

    kind: Kind
    clients: tuple[int, ...]
    at: float
    seconds: float = 0.0
    amount: float = 0.0  # the share that is lost, or the seconds of delay
    name: str = ""  # of the file that changes


@dataclass
class Scenario:
    """`RELEASE` is put into the library at `release_at`. All times count from the server's start."""

    sizes: dict[str, int]
    clients: list[Client]
    faults: list[Fault]
    link_rate: float = 100 * MBIT
    settings: dict = field(default_factory=dict)
    release_at: float = 0.0
    timer_seconds: float = 0.001
    seed: int = 0

    @property
    def calm_at(self):
        """When the last fault is over, and the last client and file have come."""
        starts = [client.starts_at for client in self.clients]
        return max(self.release_at, *starts, *(fault.at + fault.seconds for fault in self.faults))

    @property
    def live_clients(self):
        gone = {
            each for fault in self.faults if fault.kind in (Kind.VANISH, Kind.KILL) for each in fault.clients
        }
        return [client for client in range(len(self.clients)) if client not in gone]


def simulate(scenario, scratch, seconds, record=None):
    """Returns when each live client finished, by client. One that has not after `seconds` is left out.

    A client has finished when its files are in place, and they are checked against the library. All that
    a listener could see is added to the list `record`.
    """
    world = _World(scenario, scratch)
    world.network.record = record
    with (
        world.network.running(),
        mock.patch("random.SystemRandom", lambda: random.Random(scenario.seed)),
        mock.patch("hushcast.server.library.scanner._REMOTE_SYSTEMS", re.compile("")),  # so it is polled
    ):
        try:
            world.start()
            world.run(seconds)
        finally:
            world.network.record = None
            world.stop()
    world.check_files()
    return world.finished_at


class _World:
    def __init__(self, scenario, scratch):
        self._scenario, self._scratch = scenario, scratch
        self.network = Network(scenario.link_rate, scenario.timer_seconds, scenario.seed)
        self._hosts = [
            NetworkHost(number, client.window, client.socket_slack)
            for number, client in enumerate(scenario.clients)
        ]
        self._outside = NetworkHost("outside")
        self._library = make_library(
            scratch / "library", scenario.sizes | {f"{FOLLOWED}/old": 1}, scenario.seed
        )
        if RELEASE in scenario.sizes:
            (self._library / RELEASE).rename(scratch / "release")
        self._live, self._tasks, self._errors = set(scenario.live_clients), [], []
        self._replaced = {}  # by name, the earlier versions of a file
        self.finished_at = {}

    def start(self):
        self._start(self.network.server, self._serve())
        for number, host in enumerate(self._hosts):
            self._start(host, self._run_client(number))
        for fault in self._scenario.faults:
            self._start(self._outside, self._cause(fault))
        if RELEASE in self._scenario.sizes:
            self._start(self._outside, self._release())

    def run(self, seconds):
        self.network.run_until(
            self.network.started_at + seconds,
            lambda: self._errors or len(self.finished_at) == len(self._live),
        )
        if self._errors:
            raise self._errors[0]

    def stop(self):
        self._live = set()
        self.network.resume_all([self.network.server, *self._hosts])
        for task in self._tasks:
            self._outside.context.run(task.cancel)
        self.network.run_until(self.network.time() + 600, lambda: all(task.done() for task in self._tasks))
        assert all(task.done() for task in self._tasks), "a task does not end when it is cancelled"

    def check_files(self):
        expected = content(self._library)
        for number in self.finished_at:
            if self._scenario.clients[number].plays:
                continue
            found = content(self._scratch / f"client-{number}")
            for name in self._scenario.clients[number].wants or [RELEASE]:
                versions = [expected[name], *self._replaced.get(name, ())]
                assert any(found[name] == each for each in versions), f"client {number} has a wrong {name}"

    def _start(self, host, work):
        async def noting_errors():
            try:
                await work
            except Exception as error:
                self._errors.append(error)

        self._tasks.append(self.network.create_task(noting_errors(), context=host.context.copy()))

    async def _serve(self):
        settings = Settings(**self._scenario.settings)
        async with Service(
            self._library, self._scratch / "state", settings, listening=self.network.listening
        ) as server:
            await server.wait()

    async def _run_client(self, number):
        client = self._scenario.clients[number]
        folder = stock(self._library, self._scratch / f"client-{number}", client.has)
        line = invite(client.ticket, state=self._scratch / "state", address=format_address(*ADDRESS))
        download = Download(
            client.wants or [FOLLOWED],
            folder,
            parse_ticket(line),
            overwrite=True,
            alone=client.alone,
            leave_early=client.leave_early,
            observer=client.observer,
            retry=math.inf,
            cache=self._scratch / f"cache-{number}",
        )
        await asyncio.sleep(client.starts_at)
        if client.plays:
            await client.plays(download)
            self._note_finished(number)
        elif client.wants:
            await download.run()
            self._note_finished(number)
        else:
            await Syncer(download, Policy(delete=True)).follow(
                lambda _: (folder / RELEASE).exists() and self._note_finished(number)
            )

    def _note_finished(self, number):
        if number in self._live:
            self.finished_at.setdefault(number, self.network.time() - self.network.started_at)

    async def _release(self):
        await asyncio.sleep(self._scenario.release_at)
        (self._scratch / "release").rename(self._library / RELEASE)

    def _replace(self, file, fault):
        self._replaced.setdefault(fault.name, []).append(file.read_bytes())
        (new := self._scratch / "new").write_bytes(random.Random(fault.at).randbytes(file.stat().st_size))
        os.utime(new, (0, 0))  # or it would count as being written, by the real clock
        new.replace(file)

    async def _cause(self, fault):
        await asyncio.sleep(fault.at)
        hosts = [self._hosts[number] for number in fault.clients] or [self.network.server]
        for host in hosts:
            match fault.kind:
                case Kind.PAUSE:
                    host.paused_until = max(host.paused_until, self.network.time() + fault.seconds)
                case Kind.LOSS:
                    host.loss = fault.amount
                case Kind.DELAY:
                    host.delay = fault.amount
                case Kind.REPLACE:
                    self._replace(self._library / fault.name, fault)
                case Kind.CHMOD:
                    (self._library / fault.name).chmod(0o755)
                case Kind.VANISH | Kind.KILL:
                    host.paused_until = math.inf
                    for stream in host.streams if fault.kind is Kind.KILL else ():
                        stream.close()
        await asyncio.sleep(fault.seconds)
        for host in hosts:
            if fault.kind is Kind.LOSS:
                host.loss = 0.0
            elif fault.kind is Kind.DELAY:
                host.delay = 0.0
