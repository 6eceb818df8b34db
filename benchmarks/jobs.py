"""The jobs of the performance page, each with the rivals that could do it best."""

import contextlib
import dataclasses
import random
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks import disks, late, releases, tools, trees
from benchmarks.trial import MB, Cost, Site, Tool, Work, measure, prepare
from hushcast.lab.workloads import Needs, catch_up_needs, mixed_sizes, numbered_names, random_needs

Trials = Mapping[str, Callable[[], Cost]]  # by tool, what runs the job once

_MULTICAST = {"uftp": tools.with_uftp, "udpcast": tools.with_udpcast}
_FOR_NEW_FILES = {**_MULTICAST, "HTTP": tools.with_http}  # rsync would send the same bytes as HTTP
_RSYNC = {"rsync": tools.with_rsync}
_LIMIT_SECONDS = 40  # twice what the slowest tool needs


class Job(NamedTuple):
    title: str
    set_up: Callable[[Path], contextlib.AbstractContextManager[Trials]]  # is given an empty folder


def _run(site: Site, tool: Tool) -> Cost:
    figures = measure(site, tool, limit=_LIMIT_SECONDS)
    return Cost(figures.seconds, figures.wire_bytes)


@contextlib.contextmanager
def _trials(work: Work, rivals: Mapping[str, Tool]) -> Iterator[Trials]:
    chosen = {"hushcast": tools.with_hushcast, **rivals}
    with prepare(work) as site:
        yield {name: partial(_run, site, tool) for name, tool in chosen.items()}


def _different(top: Path):
    files = dict.fromkeys(numbered_names(8), 25 * MB)
    needs = random_needs(list(files), 8, 1.0, random.Random(0))
    return _trials(Work("", files, needs, mbit=100), _FOR_NEW_FILES)


@contextlib.contextmanager
def _catch_up(top: Path) -> Iterator[Trials]:
    """The multicast rivals send one archive of all that anybody lacks. Packing it is not timed."""
    files = mixed_sizes(2000, 30_000, random.Random(0))
    needs = catch_up_needs(list(files), 16, 0.1, random.Random(0))
    work = Work("", files, needs, mbit=100, asks_for_all=True)
    size = sum(files[name] for name in {name for each in needs for name in each.wants})
    archived = dataclasses.replace(work, library={"all": size}, needs=[Needs(("all",))] * len(needs))
    with _trials(work, _RSYNC) as trials, prepare(archived) as site:
        yield {**trials, **{name: partial(_run, site, tool) for name, tool in _MULTICAST.items()}}


def _release(top: Path):
    older, newer = (releases.tar_image(top, releases.NEWEST - age) for age in (1, 0))
    work = Work("", newer, [Needs(("image",))] * 8, mbit=100, asks_for_all=True, older=older)
    return _trials(work, {**_RSYNC, "udpcast + zstd": tools.with_udpcast_and_zstd})


def _one_file(top: Path, size: int, clients: int, **link: float):
    return _trials(Work("", {"file": size}, [Needs(("file",))] * clients, **link), _FOR_NEW_FILES)


def _little_in_common(top: Path):
    """Wants and caches both follow Zipf's law with exponent 1."""
    names, rng, needs = numbered_names(100), random.Random(0), []
    weights = [1 / rank for rank in range(1, len(names) + 1)]
    for _ in range(16):
        *has, want = list(dict.fromkeys(rng.choices(names, weights, k=100)))[:4]
        needs.append(Needs((want,), tuple(has)))
    return _trials(Work("", dict.fromkeys(names, 5 * MB), needs, mbit=100), _FOR_NEW_FILES)


def _tree(top: Path):
    trees.fill(top, 80_000)
    return _trials(Work("", top, [Needs((".",))], asks_for_all=True), _RSYNC)


JOBS = {
    "different": Job("8 clients each want a different 25 MB file, and have the other 7", _different),
    "catch-up": Job("16 clients have each missed 10% of 2,000 files", _catch_up),
    "release": Job("8 clients get the next release of an 82 MB image", _release),
    "lossy": Job(
        "8 clients get one new 25 MB file, at 5% loss",
        partial(_one_file, size=25 * MB, clients=8, mbit=100, loss=0.05),
    ),
    "late": Job("8 clients start 0.8 s apart, for one 200 MB file", late.trials),
    "used": Job("8 used disks are restored from a 400 MB image", partial(disks.trials, is_used=True)),
    "trimmed": Job(
        "8 used and trimmed disks are restored", partial(disks.trials, is_used=True, is_trimmed=True)
    ),
    "blank": Job("8 blank disks are restored", partial(disks.trials, is_used=False)),
    "little-in-common": Job("16 clients each want 1 and have 3 of 100 files of 5 MB", _little_in_common),
    "fast": Job("4 clients get one 200 MB file, with no cap", partial(_one_file, size=200 * MB, clients=4)),
    "tiny": Job("8 clients get one 100 kB file", partial(_one_file, size=MB // 10, clients=8, mbit=100)),
    "tree": Job("1 client gets 80,000 files of 2 kB, with no cap", _tree),
}
