"""What `hushcast demo` and the Compose demo share: the library, the server, the kits and the outcome.

They differ only in how a kit reaches its client, and how the result comes back.
"""

import contextlib
import os
import random
import tempfile
import threading
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from hushcast.client.curious.findings import Findings
from hushcast.concurrency import in_thread
from hushcast.content.digests import BLAKE3
from hushcast.content.scanning import scan
from hushcast.content.sources import ChangedError
from hushcast.errors import HushcastError, InputError
from hushcast.lab.codebook import Codebook
from hushcast.lab.demo_client import Kit, Result
from hushcast.lab.demo_workloads import WORKLOADS, DemoWorkload
from hushcast.lab.scoring import Score, score
from hushcast.lab.stage import Stage, set_stage
from hushcast.lab.workloads import Needs, make_library, stock
from hushcast.protocol.catalogue import is_safe
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import Settings

MOST_CLIENTS = 64
_STOCKED_BYTES = 1 << 30  # of the user's own library, over all clients' folders


class DemoClient(NamedTuple):
    """How one client of a demo fared."""

    needs: Needs
    rows_read: int
    intact: bool
    fallback: str | None
    failure: str | None  # why it has no file


class DemoOutcome(NamedTuple):
    """How a demo went. `curious` is what client 0 found out, unless it failed. `rows` list their files."""

    report: RoundReport
    clients: list[DemoClient]
    curious: tuple[Findings, Score] | None
    rows: list[list[str]]

    @property
    def faults(self) -> list[str]:
        """What keeps the round from showing that the multicast served everyone."""
        faults = []
        for number, client in enumerate(self.clients):
            if client.failure:
                faults.append(f"client {number} did not finish: {client.failure}")
            elif not client.intact:
                faults.append(f"client {number} has a file that differs from the library's")
            elif client.fallback:
                faults.append(f"client {number} was served privately: {client.fallback}")
        if self.report.private_clients or not self.report.measured_bytes["multicast"]:
            faults.append("multicast did not carry all of the data")
        return faults


@dataclass(frozen=True)
class DemoRound:
    """A demo whose server waits for its clients. `scratch` is removed at the end."""

    scratch: Path
    library: Path
    stage: Stage
    kits: list[Kit]

    def outcome(self, results: Sequence[Result]) -> DemoOutcome:
        """Judge the clients' results, which are in the order of the kits."""
        if not self.stage.reports:
            failures = ((number, each.failure) for number, each in enumerate(results) if each.failure)
            number, cause = next(failures, (0, "no result"))
            raise HushcastError(f"the round never ended; client {number} did not finish: {cause}")
        hashes = self.stage.hashes()
        clients = []
        for kit, result in zip(self.kits, results, strict=True):
            intact = result.digests == {name: hashes[name] for name in kit.needs.wants}
            clients.append(DemoClient(kit.needs, result.rows_read, intact, result.fallback, result.failure))
        findings = results[0].findings
        truth = self.stage.truth([kit.needs for kit in self.kits[1:]])
        curious = (findings, score(findings, truth)) if findings else None
        rows = [[name for _, name, _, _ in extents] for _, _, extents in sorted(truth.rows or ())]
        return DemoOutcome(self.stage.reports[0], clients, curious, rows)


@contextlib.asynccontextmanager
async def set_up_demo(
    clients: int,
    settings: Settings,
    loss: float,
    seed: int,
    own_library: Path | None = None,
    kill: bool = False,
    workload: DemoWorkload = WORKLOADS["one-each"],
) -> AsyncIterator[DemoRound]:
    """Make a library, draw who wants and has what, and start the server. `kill` dooms the last client."""
    rng = random.Random(seed)
    sizes = workload.sizes(clients, rng)
    with tempfile.TemporaryDirectory(prefix="hushcast-demo-") as folder:
        scratch = Path(folder)
        if own_library:
            names = await in_thread(partial(_sample_files, own_library, len(sizes), clients, rng))
            library = stock(own_library, scratch / "library", names)
        else:
            names = list(sizes)
            library = make_library(scratch / "library", sizes, rng.getrandbits(32))
        needs = workload.needs(names, clients, rng)
        if not all(each.wants for each in needs):
            raise InputError(
                "in this workload some client would want nothing; take more clients, or more files"
            )
        async with set_stage(
            library, needs, scratch / "state", settings, Codebook([settings.k], seed), clients
        ) as stage:
            kits = [
                Kit(
                    number=number,
                    ticket=stage.invite(number),
                    needs=needs[number],
                    library=tuple(names) if number == 0 else (),
                    loss=loss,
                    seed=rng.getrandbits(32),
                    doomed=kill and number == clients - 1,
                    decoys=settings.decoys,
                    pad=settings.pad,
                    asks_for_all=workload.asks_for_all,
                    stepwise=settings.scheme is not None,
                )
                for number in range(clients)
            ]
            yield DemoRound(scratch, library, stage, kits)


def _sample_files(
    library: Path, count: int, clients: int, rng: random.Random, stop: threading.Event
) -> list[str]:
    """A few files that differ, small ones if possible: each is copied into many clients' folders."""
    largest_bytes = _STOCKED_BYTES / (count * clients)
    files = sorted(item for item in scan(library, stop).files.items() if item[1].size)
    files.sort(key=lambda item: (item[1].size > largest_bytes, rng.random()))
    names: dict[str, str] = {}  # by digest
    for name, source in files:
        if len(names) < count and is_safe(os.fsencode(name)):
            with contextlib.suppress(ChangedError):
                names.setdefault(source.digest(BLAKE3, stop), name)
    if not names:
        raise InputError(f"{library} has no file with anything in it; name another folder, or none")
    return sorted(names.values())
