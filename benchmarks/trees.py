"""A tree of many small files beside rsync: the first `sync`, later ones, and a follower.

python -m benchmarks.trees [FILES]...
python -m benchmarks.trees switches

Nearly all of a later `sync` is the client's look at every file. A follower looks only at what has changed,
so its time should not grow with the tree, nor its memory with the number of `switches` of a link.
"""

import os
import random
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import fleet, tools
from benchmarks.lan import SERVER, address
from benchmarks.processes import HUSHCAST, Crew, Process
from benchmarks.trial import MB, Site, Work, median_of, prepare, touch_memory
from hushcast.lab.workloads import Needs, mark_finished
from hushcast.protocol import limits

FILE_BYTES = 2000
FILES_PER_FOLDER = FOLDERS_PER_FOLDER = 100
_PAGE_BYTES = 4096
_REPEATS = 9
_MOST_FILES_FOR_REPEATS = 100_000
_SWITCHES = (10, 200)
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
    """By work, the costs of rsync and of hushcast. The two take turns, since the machine's speed drifts."""
    site.scratch.mkdir(exist_ok=True)
    is_huge, copy, turns = files > _MOST_FILES_FOR_REPEATS, site.folders[0], defaultdict(list)
    with Crew(site.scratch) as crew:
        command = site.lan.on(
            1, "rsync", "-az", f"rsync://{address(SERVER)}/library/", site.scratch / "rsync"
        )
        rsync = partial(_run_once, crew, tools.start_rsync_daemon(site, crew), command)

        def run(server: Process, ticket: str, *arguments: str) -> Cost:
            command = site.lan.on(1, *HUSHCAST, *arguments, "--retry", 60, "--into", copy)
            return _run_once(
                crew, server, command, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(site.scratch / "cache-1")
            )

        touch_memory(2 * files * _PAGE_BYTES)
        theirs = rsync()
        server, ticket = fleet.start_server(site, crew)  # with the client, and neither has a cache
        turns["First `sync`"].append((theirs, run(server, ticket, "sync")))
        for _ in range(3 if is_huge else _REPEATS):
            turns["Nothing to do"].append((rsync(), run(server, ticket, "sync")))
        for number in range(3 if is_huge else _REPEATS):
            _move_in(site, name_of(number))
            turns["One changed file"].append((rsync(), run(server, ticket, "sync")))
        _check(site, site.scratch / "rsync")
        costs: dict[str, tuple[Cost | None, Cost]] = {
            work: (median_of([theirs for theirs, _ in pairs]), median_of([ours for _, ours in pairs]))
            for work, pairs in turns.items()
        }
        if files < limits.FILES:  # else the library can take no further file
            fleet.start_followers(site, crew, ticket)
            pushes = [_push(site, server, crew.members[-1], run) for run in range(_REPEATS)]
            costs["One new file, to a follower"] = None, median_of(pushes)
    _check(site, copy)
    return costs


def _move_in(site: Site, name: str) -> None:
    new = site.scratch / "new"
    new.write_bytes(os.urandom(FILE_BYTES))
    mark_finished(new)
    new.rename(site.library / name)


def switch_a_link(files: int) -> None:
    """Print a follower's memory while a link in the tree is switched again and again."""
    with prepare(Work("", {}, [Needs(())])) as site:
        fill(site.library, files)
        site.scratch.mkdir(exist_ok=True)
        with Crew(site.scratch) as crew:
            fleet.start_followers(site, crew, fleet.start_server(site, crew)[1])
            for number in range(1, max(_SWITCHES) + 1):
                target = os.path.dirname(name_of(number % 2 * FILES_PER_FOLDER))
                (site.scratch / "link").symlink_to(target)
                (site.scratch / "link").rename(site.library / "current")
                _wait_for(lambda target=target: _target_of(site.folders[0] / "current") == target)
                if number in _SWITCHES:
                    time.sleep(1)
                    crew.members[-1].look()
                    print(
                        f"Peak after {number} switches: {crew.members[-1].resident / MB:.0f} MB", flush=True
                    )


def _target_of(link: Path) -> str | None:
    return os.readlink(link) if link.is_symlink() else None


def _wait_for(has_arrived: Callable[[], bool]) -> None:
    deadline = time.monotonic() + _PUSH_LIMIT_SECONDS
    while not has_arrived():
        if time.monotonic() > deadline:
            sys.exit("the follower did not get the change")
        time.sleep(0.005)


def _push(site: Site, server: Process, follower: Process, run: int) -> Cost:
    name = f"{name_of(run * FILES_PER_FOLDER)}.new"
    before, started = (server.cpu_so_far(), follower.cpu_so_far()), time.monotonic()
    _move_in(site, name)
    _wait_for((site.folders[0] / name).exists)
    seconds = time.monotonic() - started
    time.sleep(1)  # for what both still do after that
    for process in (server, follower):
        process.look()
    spent = server.cpu_so_far() - before[0], follower.cpu_so_far() - before[1]
    return Cost(seconds, *spent, server.resident, follower.resident)


def main(sizes: Sequence[int]) -> None:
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
    if sys.argv[1:] == ["switches"]:
        switch_a_link(80_000)
    else:
        main([int(each) for each in sys.argv[1:]] or (1000, 80_000))
