"""One server and one machine, so that each has a core: the time and the CPU for a new large file."""

import filecmp
import sys
import time
from collections.abc import Sequence
from typing import NamedTuple

from benchmarks import fleet, peers
from benchmarks.processes import Crew, Process
from benchmarks.trial import MB, Figures, Site, Work, median_of, prepare, touch_memory
from hushcast.lab.workloads import Needs, make_library

FILE_BYTES = 700 * MB
PEERS = ("rsync-ssh", "uftp", "udpcast")


class Link(NamedTuple):
    title: str
    mbit: float | None = None
    loss: float = 0.0
    split: bool = False
    with_peers: bool = False


LINKS = (
    Link("No cap, offload intact", with_peers=True),
    Link("1 Gbit/s, batches split", mbit=1000, with_peers=True),
    Link("No cap, batches split", split=True),
    Link("No cap, batches split, 0.3% loss", loss=0.003),
    Link("No cap, batches split, 5% loss", loss=0.05),
)


def _work(link: Link, library: dict[str, int], needs: Needs) -> Work:
    return Work(link.title, library, [needs], link.mbit, link.loss, link.split)


def push_to_follower(link: Link, runs: int) -> Figures:
    """From when the file is moved into the library, and so with its hashing, until the follower has it."""
    with prepare(_work(link, {"first": 1000}, Needs(()))) as site:
        site.scratch.mkdir()
        with Crew(site.scratch) as crew:
            server, ticket = fleet.start_server(site, crew)
            fleet.start_followers(site, crew, ticket)
            return median_of([_push(site, server, crew.members[-1], run) for run in range(runs)])


def _push(site: Site, server: Process, follower: Process, run: int) -> Figures:
    def counters() -> tuple[float, ...]:
        return site.lan.sent(), server.cpu_so_far(), follower.cpu_so_far()

    new = make_library(site.scratch / "new", {"file": FILE_BYTES}, run) / "file"
    original, copy = site.library / f"file-{run}", site.folders[0] / f"file-{run}"
    touch_memory(FILE_BYTES)
    before, started = counters(), time.monotonic()
    new.rename(original)
    while not copy.exists():
        if time.monotonic() > started + 120:
            sys.exit("the follower did not get the file")
        time.sleep(0.01)
    seconds = time.monotonic() - started
    time.sleep(0.3)  # for what both still do after that
    spent = [after - earlier for after, earlier in zip(counters(), before, strict=True)]
    if not filecmp.cmp(original, copy, shallow=False):
        sys.exit("the follower has a wrong file")
    original.unlink()
    while copy.exists():
        time.sleep(0.05)
    for process in (server, follower):
        process.look()
    return Figures(seconds, *spent, server.memory, follower.memory)


def main(names: Sequence[str], runs: int) -> None:
    """`names` are the tools to run, if not all."""
    rivals = [name for name in PEERS if name in names or not names]
    print("| 700 MB to one machine | Tool | Seconds | Mbit/s | Wire / file | CPU s a GB: server, client |")
    print("|---|---|---|---|---|---|")
    for link in LINKS:
        medians = {"hushcast": push_to_follower(link, runs)}
        if link.with_peers and rivals:
            with prepare(_work(link, {"file": FILE_BYTES}, Needs(("file",)))) as site:
                medians |= peers.medians_of(site, rivals, runs)
        for name, each in medians.items():
            speed, gigabytes = 8 * FILE_BYTES / MB / each.seconds, FILE_BYTES / 1e9
            print(
                f"| {link.title} | {name} | {each.seconds:.2f} | {speed:,.0f} "
                f"| {each.wire_bytes / FILE_BYTES:.3f} "
                f"| {each.server_cpu / gigabytes:.2f}, {each.client_cpu / gigabytes:.2f} |",
                flush=True,
            )
