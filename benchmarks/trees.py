"""A tree of many small files beside rsync: the first `sync`, one with nothing to do, and one new file.

python -m benchmarks.trees [FILES]...
"""

import os
import random
import statistics
import subprocess
import sys
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import fleet, tools
from benchmarks.lan import SERVER, address
from benchmarks.processes import HUSHCAST, Crew, Process
from benchmarks.trial import MB, Site, Work, prepare, touch_memory
from hushcast.lab.workloads import Needs, mark_finished
from hushcast.protocol import limits

FILE_BYTES = 2000
FILES_PER_FOLDER = FOLDERS_PER_FOLDER = 100
_PAGE_BYTES = 4096
_REPEATS = 9
_LIMIT_SECONDS, _PUSH_LIMIT_SECONDS = 900, 60


class Cost(NamedTuple):
    seconds: float
    server_cpu: float
    client_cpu: float
    server_memory: float  # the most that has been resident
    client_memory: float


def name_of(number: int) -> str:
    folder = number // FILES_PER_FOLDER
    return f"package-{folder // FOLDERS_PER_FOLDER:03}/module-{folder:05}/file-{number:07}.dat"


def fill(library: Path, files: int) -> None:
    rng = random.Random(files)
    for number in range(files):
        path = library / name_of(number)
        if number % FILES_PER_FOLDER == 0:
            path.parent.mkdir(parents=True)
        path.write_bytes(rng.randbytes(FILE_BYTES))
        mark_finished(path)


def _median(costs: Sequence[Cost]) -> Cost:
    return Cost(*map(statistics.median, zip(*costs, strict=True)))


def _run_once(crew: Crew, server: Process, command: Sequence[str], **environment: str) -> Cost:
    before, started = server.cpu_so_far(), time.monotonic()
    client = crew.start(command, **environment)
    crew.wait([client], _LIMIT_SECONDS)
    seconds = time.monotonic() - started
    return Cost(seconds, server.cpu_so_far() - before, client.cpu_seconds, server.resident, client.resident)


def _check(site: Site, copy: Path) -> None:
    if subprocess.run(["diff", "-rq", site.library, copy]).returncode:
        sys.exit("the copy differs from the library")


def compare(site: Site, files: int) -> dict[str, tuple[Cost | None, Cost]]:
    """By work, the costs of rsync and of hushcast.

    The first `sync` starts together with the server, and neither has a cache. With nothing to do, the two
    tools take turns, since the machine's speed drifts.
    """
    site.scratch.mkdir(exist_ok=True)
    rsync_copy, copy = site.scratch / "rsync", site.folders[0]
    with Crew(site.scratch) as crew:
        command = site.lan.on(1, "rsync", "-az", f"rsync://{address(SERVER)}/library/", rsync_copy)
        rsync = partial(_run_once, crew, tools.start_rsync_daemon(site, crew), command)
        touch_memory(files * _PAGE_BYTES)
        first_rsync = rsync()
        _check(site, rsync_copy)

        touch_memory(files * _PAGE_BYTES)
        server, ticket = fleet.start_server(site, crew)
        command = site.lan.on(1, *HUSHCAST, "sync", "--retry", 60, "--into", copy)
        environment = {"HUSHCAST_TICKET": ticket, "XDG_CACHE_HOME": str(site.scratch / "cache-1")}
        sync = partial(_run_once, crew, server, command, **environment)
        costs: dict[str, tuple[Cost | None, Cost]] = {"First copy": (first_rsync, sync())}

        turns = [(rsync(), sync()) for _ in range(_REPEATS if files < limits.FILES else 1)]
        theirs, ours = zip(*turns, strict=True)
        costs["Nothing to do"] = _median(theirs), _median(ours)
        if files < limits.FILES:  # else the library can take no further file
            fleet.start_followers(site, crew, ticket)
            pushes = [_push(site, server, crew.members[-1], run) for run in range(_REPEATS)]
            costs["One new file"] = None, _median(pushes)
    _check(site, copy)
    return costs


def _push(site: Site, server: Process, follower: Process, run: int) -> Cost:
    new, name = site.scratch / "new", f"{name_of(run * FILES_PER_FOLDER)}.new"
    new.write_bytes(os.urandom(FILE_BYTES))
    mark_finished(new)
    before, started = (server.cpu_so_far(), follower.cpu_so_far()), time.monotonic()
    new.rename(site.library / name)
    while not (site.folders[0] / name).exists():
        if time.monotonic() > started + _PUSH_LIMIT_SECONDS:
            sys.exit("the follower did not get the file")
        time.sleep(0.005)
    seconds = time.monotonic() - started
    time.sleep(1)  # for what both still do after that
    for process in (server, follower):
        process.look()
    spent = server.cpu_so_far() - before[0], follower.cpu_so_far() - before[1]
    return Cost(seconds, *spent, server.resident, follower.resident)


def main(sizes: Sequence[int] = (1000, 100_000)) -> None:
    print("| Files | Work | rsync: s | hushcast: s | CPU s: server, client | Peak MB: server, client |")
    print("|---|---|---|---|---|---|")
    for files in sizes:
        with prepare(Work("", {}, [Needs(())])) as site:
            fill(site.library, files)
            for work, (theirs, ours) in compare(site, files).items():
                rsync = f"{theirs.seconds:.2f}" if theirs else ""
                print(
                    f"| {files:,} | {work} | {rsync} | {ours.seconds:.2f} "
                    f"| {ours.server_cpu:.3f}, {ours.client_cpu:.3f} "
                    f"| {ours.server_memory / MB:.0f}, {ours.client_memory / MB:.0f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main([int(each) for each in sys.argv[1:]] or (1000, 100_000, 1_000_000))
