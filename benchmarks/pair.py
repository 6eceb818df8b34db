"""One server and one follower, so that each has a core: the time and the CPU for a new large file.

python -m benchmarks.pair

When batches are split, the kernel delivers each datagram on the sender's core, and that work counts as the
server's. So two cores cannot fill a link of 1 Gbit/s here.
"""

import time
from functools import partial

from benchmarks import fleet
from benchmarks.processes import Process
from benchmarks.trial import (
    MB,
    Figures,
    Site,
    Work,
    check_copies,
    fresh_crew,
    median_of,
    prepare,
    touch_memory,
    wait_until,
)
from hushcast.lab.workloads import Needs, make_library

FILE_BYTES = 700 * MB
RUNS = 3

_link = partial(Work, library={"first": 1000}, needs=[Needs(())])
LINKS = (
    _link("No cap, offload intact"),
    _link("1 Gbit/s, batches split", mbit=1000),
    _link("No cap, batches split", split=True),
    _link("No cap, batches split, 0.3% loss", loss=0.003),
    _link("No cap, batches split, 5% loss", loss=0.05),
)


def push_to_follower(link: Work) -> Figures:
    """From when the file is moved into the library, and so with its hashing, until the follower has it."""
    with prepare(link) as site, fresh_crew(site) as crew:
        server, ticket = fleet.start_server(site, crew)
        fleet.start_followers(site, crew, ticket)
        return median_of([_push(site, server, crew.members[-1], run) for run in range(RUNS)])


def _push(site: Site, server: Process, follower: Process, run: int) -> Figures:
    def counters() -> tuple[float, ...]:
        return site.lan.sent(), server.cpu_so_far(), follower.cpu_so_far()

    new = make_library(site.scratch / "new", {"file": FILE_BYTES}, run) / "file"
    original, copy = site.library / f"file-{run}", site.folders[0] / f"file-{run}"
    touch_memory(FILE_BYTES)
    before, started = counters(), time.monotonic()
    new.rename(original)
    wait_until(copy.exists)
    seconds = time.monotonic() - started
    time.sleep(0.3)  # for what both still do after that
    spent = [after - earlier for after, earlier in zip(counters(), before, strict=True)]
    check_copies(site, [original.name])
    original.unlink()
    wait_until(lambda: not copy.exists())
    for process in (server, follower):
        process.look()
    return Figures(seconds, *spent, server.memory, follower.memory)


def main() -> None:
    print("| 700 MB to one machine | Seconds | Wire / file | CPU s a GB: server, client |\n|---|---|---|---|")
    for link in LINKS:
        each, gigabytes = push_to_follower(link), FILE_BYTES / 1e9
        print(
            f"| {link.title} | {each.seconds:.2f} | {each.wire_bytes / FILE_BYTES:.3f} "
            f"| {each.server_cpu / gigabytes:.2f}, {each.client_cpu / gigabytes:.2f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
