"""The audit: real rounds with an opponent, for what leaks and what it costs."""

import random
import statistics
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hushcast.coding.instance import Client, Instance
from hushcast.coding.privacy import maximal_leakage
from hushcast.errors import InputError
from hushcast.lab.posteriors import model_for, observed
from hushcast.lab.snooping import Opponent, WatchedRound, watch_round
from hushcast.lab.workloads import Needs, make_library, random_needs, spread_sizes
from hushcast.server.settings import Settings

MOST_CLIENTS = 200  # they all run in one process
MOST_FILES = 5000
_WIDEST_SPREAD = 1_000_000
_DISK_BYTES = 4 << 30
_FROM_REPORT = ("T", "T_k", "max_rows_read", "formula_bits", "measured_bytes", "baseline_bytes")

Line = dict[str, Any]  # of `audit --json`


@dataclass(frozen=True, kw_only=True)
class Workload:
    """A library of random bytes, and who wants and has what: at random, or as in `instance`."""

    clients: int = 16
    files: int = 32
    has: float = 0.3
    size: int = 100_000
    spread: float = 1.0
    instance: Instance | None = None

    def __post_init__(self) -> None:
        if not 0 <= self.has <= 1:
            raise InputError(f"--has must be from 0 to 1, not {self.has}")
        if not 1 <= self.spread <= _WIDEST_SPREAD:
            raise InputError(f"--spread must be from 1 to {_WIDEST_SPREAD:,}, not {self.spread}")

    def draw(self, rng: random.Random) -> tuple[dict[str, int], list[Needs]]:
        """The size of each file, and each client's needs."""
        instance = self.instance
        clients, files = (
            (len(instance.clients), instance.messages) if instance else (self.clients, self.files)
        )
        if not (1 <= clients <= MOST_CLIENTS and files <= MOST_FILES):
            raise InputError(
                f"an audit takes 1 to {MOST_CLIENTS} clients and up to {MOST_FILES:,} files, "
                f"not {clients:,} and {files:,}"
            )
        sizes = spread_sizes(files, self.size, self.spread, rng)
        names = list(sizes)
        if instance:
            needs = [
                Needs((names[c.wants],), tuple(names[j] for j in sorted(c.has))) for c in instance.clients
            ]
        else:
            needs = random_needs(names, clients, self.has, rng)
        copies = [*names, *(name for each in needs for name in (*each.wants, *each.has))]
        if sum(map(sizes.__getitem__, copies)) > _DISK_BYTES:
            raise InputError(f"the clients' folders would take over {_DISK_BYTES >> 30} GiB; lower --size")
        return sizes, needs


async def measure(
    workload: Workload, opponent: Opponent, settings: Settings, seed: int, *, posterior: bool = False
) -> Line:
    """One round, as a line of `audit --json`. A seed gives the same needs whatever the settings are."""
    rng = random.Random(seed)
    sizes, needs = workload.draw(rng)
    if posterior and (opponent.kind != "client" or not opponent.public or len(set(sizes.values())) > 1):
        raise InputError("the posterior is for one client that has the library, and for files of one size")
    if posterior and settings.decoys:
        raise InputError("the posterior does not model decoys; leave out one of the two")
    with tempfile.TemporaryDirectory(prefix="hushcast-audit-") as folder:
        library = make_library(Path(folder, "library"), sizes, rng.getrandbits(32))
        watched = await watch_round(library, needs, Path(folder), opponent, settings)
    report = watched.report.as_dict()
    line = {key: report[key] for key in ("mode", "k", *_FROM_REPORT)} | {"curious": watched.score._asdict()}
    if posterior:
        line["posterior"] = _posterior(watched, needs, workload.has)
    return line


def mean(lines: Sequence[Any]) -> Any:
    """Lines averaged key by key. A share that is undefined in a round is left out of its mean."""
    known = [line for line in lines if line is not None]
    if not known or all(line == known[0] for line in known):
        return known[0] if known else None
    if isinstance(known[0], dict):
        return {key: mean([line[key] for line in known]) for key in known[0]}
    if isinstance(known[0], list):
        return [mean(column) for column in zip(*known, strict=True)]
    return statistics.fmean(known)


def wire_bytes(line: Line) -> float:
    return float(sum(line["measured_bytes"].values()))


def _posterior(watched: WatchedRound, needs: Sequence[Needs], has: float) -> Line:
    names = list(watched.truth.files)
    own = Client(names.index(needs[0].wants[0]), frozenset(map(names.index, needs[0].has)))
    model = model_for(own, len(names), len(needs) - 1, has, watched.report.mode, watched.report.k)
    return {
        "wanted": model.posterior(observed(watched.findings, names, watched.report.T_k)),
        "leakage_bits": maximal_leakage(model.likelihood.values()),
    }
