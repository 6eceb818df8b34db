"""One server and one machine, so that each has a core: the time and the CPU for a new large file.

python -m benchmarks.pair [CASE]...
"""

import contextlib
import filecmp
import os
import statistics
import sys
import tempfile
import time
from typing import NamedTuple

from benchmarks import fleet, peers
from benchmarks.processes import Crew
from benchmarks.trial import MB, Figures, Work, measure, prepare
from hushcast.lab.workloads import Needs, make_library

FILE_BYTES = 700 * MB
RUNS = int(os.environ.get("RUNS", 3))
PEERS = ("rsync-ssh", "uftp", "udpcast")


class Link(NamedTuple):
    title: str
    mbit: float | None = None
    loss: float = 0.0
    split: bool = False
    with_peers: bool = False


LINKS = {
    "open": Link("No cap, offload intact", with_peers=True),
    "gigabit": Link("1 Gbit/s, batches split", mbit=1000, with_peers=True),
    "split": Link("No cap, batches split", split=True),
    "light": Link("No cap, batches split, 0.3% loss", loss=0.003),
    "heavy": Link("No cap, batches split, 5% loss", loss=0.05),
}


def _work(link: Link, library: dict[str, int], needs: Needs) -> Work:
    return Work(link.title, library, [needs], link.mbit, link.loss, link.split)


def push_to_follower(link: Link) -> list[Figures]:
    """From when the file is moved into the library, and so with its hashing, until the follower has it."""
    with prepare(_work(link, {"first": 1000}, Needs(()))) as site:
        site.scratch.mkdir()
        with Crew(site.scratch) as crew:
            server, ticket = fleet.start_server(site, crew)
            fleet.start_followers(site, crew, ticket)
            return [_push(site, server, crew.members[-1], run) for run in range(RUNS)]


def _push(site, server, follower, run: int) -> Figures:
    def counters() -> tuple[float, ...]:
        return site.lan.sent(), fleet.cpu_seconds(server.pid), fleet.cpu_seconds(follower.pid)

    new = make_library(site.scratch / "new", {"file": FILE_BYTES}, run) / "file"
    original, copy = site.library / f"file-{run}", site.folders[0] / f"file-{run}"
    _touch_memory()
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


def _touch_memory() -> None:
    """A virtual machine's first use of a page can cost more than all else, whichever tool comes to do it."""
    with tempfile.TemporaryFile() as file:
        file.writelines([bytes(MB)] * (FILE_BYTES // MB))


def _run_peers(link: Link) -> dict[str, list[Figures]]:
    results = {name: [] for name in PEERS}
    with prepare(_work(link, {"file": FILE_BYTES}, Needs(("file",)))) as site:
        for name in PEERS:
            with contextlib.suppress(RuntimeError):  # which leaves its line out
                results[name].append(measure(site, peers.TOOLS[name]))
    return results


def main(cases=tuple(LINKS), with_peers: bool = True) -> None:
    print("| 700 MB to one machine | Tool | Seconds | Mbit/s | Wire / file | CPU s a GB: server, client |")
    print("|---|---|---|---|---|---|")
    for link in (LINKS[case] for case in cases):
        results = {"hushcast": push_to_follower(link)} | (
            _run_peers(link) if link.with_peers and with_peers else {}
        )
        for name, runs in results.items():
            if runs:
                each = Figures(*map(statistics.median, zip(*runs, strict=True)))
                speed, gigabytes = 8 * FILE_BYTES / MB / each.seconds, FILE_BYTES / 1e9
                print(
                    f"| {link.title} | {name} | {each.seconds:.2f} | {speed:,.0f} "
                    f"| {each.wire_bytes / FILE_BYTES:.3f} "
                    f"| {each.server_cpu / gigabytes:.2f}, {each.client_cpu / gigabytes:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main(sys.argv[1:] or tuple(LINKS), with_peers=False)
