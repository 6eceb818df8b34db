"""What one ticket's attacks cost honest clients and the server's memory: `python -m benchmarks.abuse`.

The server has 1 GiB of address space. Two honest clients, each with a ticket of its own, fetch 20 MB at
100 Mbit/s: first so that they are in the attack's round, and then once the attack has had time to pile up.
Clients that fetch privately fare worse: `private-flood` holds them up, unless the server has a `--rate`.
"""

import resource
import shutil
import sys
import time
from pathlib import Path
from typing import NamedTuple

import click

import hushcast
from benchmarks.lan import SERVER, address
from benchmarks.processes import HUSHCAST, Crew
from benchmarks.trial import MB, Site, Work, prepare
from hushcast.lab.workloads import Needs, mark_finished

_ADDRESS_SPACE = 1 << 30
_VAST_BYTES = 4000 * MB
_HASHING_SECONDS, _PILING_SECONDS = 180, 8


class Case(NamedTuple):
    attack: str
    connections: int
    flags: tuple[object, ...] = ()


CASES = [
    Case("pings", 0),
    Case("one-byte-ranges", 1),
    Case("one-byte-ranges", 64),
    Case("chunk-ranges", 64),
    Case("longest-has", 200, ("--decoys", 1)),
    Case("no-such-content", 8),
    Case("never-read", 1200),
    Case("private-flood", 64),
    Case("longest-messages", 1200),
    Case("pings", 8),
    Case("pings-before-hello", 8),
    Case("trickle", 3),
    Case("false-times", 4),
    Case("false-losses", 1),
]


def _fetch(site: Site, crew: Crew, tickets: list[str]) -> float:
    """The seconds until both honest clients have the file."""
    start, clients = time.monotonic(), []
    for host, (ticket, folder) in enumerate(zip(tickets, site.folders, strict=True), 1):
        shutil.rmtree(folder)
        command = site.lan.on(host, *HUSHCAST, "get", "wanted", "--into", folder)
        clients.append(
            crew.start(command, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(site.scratch / "cache"))
        )
    crew.wait(clients, 50)
    return time.monotonic() - start


def _run(site: Site, case: Case) -> None:
    state, at = site.scratch / "state", f"{address(SERVER)}:7477"
    attacker, *honest = (hushcast.invite(name, state=state, address=at) for name in ("attacker", "a", "b"))
    with Crew(site.scratch) as crew:
        serve = [*HUSHCAST, "serve", site.library, "--state", state, *case.flags]
        server = crew.start(site.lan.on(SERVER, "prlimit", f"--as={_ADDRESS_SPACE}", *serve))
        crew.wait(
            [
                crew.start(
                    site.lan.on(1, *HUSHCAST, "sync", "--dry-run", "--into", site.folders[0], "--retry", 30),
                    HUSHCAST_TICKET=honest[0],
                )
            ],
            _HASHING_SECONDS,
        )
        command = site.lan.on(3, sys.executable, "-m", "benchmarks.attacks", case.attack, case.connections)
        crew.start(command, HUSHCAST_TICKET=attacker)
        first = _fetch(site, crew, honest)
        time.sleep(_PILING_SECONDS if case.connections > 8 else 0)
        second = _fetch(site, crew, honest)
        status = dict(line.split(":") for line in Path(f"/proc/{server.pid}/status").read_text().splitlines())
    peaks = ", ".join(str(int(status[key].split()[0]) >> 10) for key in ("VmHWM", "VmPeak"))
    faults = (site.scratch / "0.log").read_text().count("out of memory")
    title = f"{case.attack} | {case.connections}" if case.connections else "None | "
    print(f"| {title} | {first:.1f}, {second:.1f} | {peaks} | {faults} |", flush=True)


@click.command()
@click.argument("chosen", nargs=-1, type=click.Choice(sorted({case.attack for case in CASES})))
def main(chosen: tuple[str, ...]) -> None:
    """Run the chosen attacks, or all."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, 1 << 14), hard))
    with prepare(Work("", {"wanted": 20 * MB}, [Needs(("wanted",))] * 2, mbit=100, hosts=3)) as site:
        with open(site.library / "vast", "wb") as file:
            file.truncate(_VAST_BYTES)
        mark_finished(site.library / "vast")
        site.scratch.mkdir()
        print("| Attack | Connections | Honest seconds | Peak MiB: resident, virtual | Out of memory |")
        print("|---|---|---|---|---|")
        for case in CASES:
            if not chosen or case.attack in chosen:
                _run(site, case)


if __name__ == "__main__":
    main()
