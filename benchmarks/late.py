"""Machines that start one after another for the same file, from hushcast and from a BitTorrent swarm.

Both servers are running and have hashed the file, and neither is told how many machines will come.
Every port has the same rate in both directions, so the swarm can use them all.
"""

import contextlib
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from benchmarks import fleet
from benchmarks.lan import SERVER, address
from benchmarks.processes import HUSHCAST, Crew, Process
from benchmarks.trial import MB, Cost, Site, Work, check_copies, fresh_crew, prepare, settle, wait_until
from hushcast.lab.workloads import Needs

_MBIT = 100
_FILE_BYTES = 200 * MB
_MACHINES = 8
_GAP_SECONDS = 0.8

# A tool starts its server. It returns how to start a machine, and how to tell that one has the file.
Machines = tuple[Callable[[int], Process], Callable[[Process], bool]]


def start_hashed_server(site: Site, crew: Crew) -> str:
    """Returns a ticket, once the server has hashed its library."""
    _, ticket = fleet.start_server(site, crew)
    command, environment = site.lan.on(1, *HUSHCAST, "ls"), os.environ | {"HUSHCAST_TICKET": ticket}
    wait_until(lambda: b"file" in subprocess.run(command, env=environment, capture_output=True).stdout)
    return ticket


def start_get(site: Site, crew: Crew, ticket: str, host: int) -> Process:
    command = site.lan.on(host, *HUSHCAST, "get", "file", "--into", site.folders[host - 1])
    return crew.start(command, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(site.scratch / f"cache-{host}"))


def with_hushcast(site: Site, crew: Crew) -> Machines:
    return partial(start_get, site, crew, start_hashed_server(site, crew)), Process.has_ended


def with_swarm(site: Site, crew: Crew) -> Machines:
    member, torrent = [sys.executable, "-m", "benchmarks.swarm"], site.scratch / "torrent"
    subprocess.run([*member, "make", site.library / "file", torrent], check=True)

    def start(host: int) -> Process:
        folder = site.folders[host - 1] if host else site.library
        return crew.start(site.lan.on(host, *member, "share", torrent, folder, *map(address, range(host))))

    def is_done(process: Process) -> bool:
        return "complete" in process.log.read_text()

    seed = start(SERVER)
    wait_until(lambda: is_done(seed))
    return start, is_done


def measure(tool: Callable[[Site, Crew], Machines]) -> Cost:
    """The seconds are the mean over the machines, each from its own start."""
    work = Work("", {"file": _FILE_BYTES}, [Needs(("file",))] * _MACHINES, mbit=_MBIT)
    with prepare(work) as site, fresh_crew(site) as crew:
        site.lan.cap_clients(_MBIT)
        start, is_done = tool(site, crew)
        settle(site)
        before, began = site.lan.sent(), time.monotonic()
        running, seconds, waiting = {}, [], list(site.lan.clients)

        def step() -> bool:
            now = time.monotonic()
            if waiting and now >= began + (waiting[0] - 1) * _GAP_SECONDS:
                running[start(waiting.pop(0))] = now
            for process in [each for each in running if is_done(each)]:
                seconds.append(now - running.pop(process))
            return not (waiting or running)

        wait_until(step)
        cost = Cost(statistics.mean(seconds), site.lan.sent() - before)
        check_copies(site)
    return cost


@contextlib.contextmanager
def trials(top: Path) -> Iterator[dict[str, Callable[[], Cost]]]:
    yield {"hushcast": partial(measure, with_hushcast), "swarm": partial(measure, with_swarm)}
