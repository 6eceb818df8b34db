"""The demo: a server, and a process for each client, in one round on the loopback interface."""

import asyncio
import contextlib
import filecmp
import json
import os
import random
import sys
import tempfile
import threading
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from hushcast.client.curious.findings import Findings
from hushcast.errors import HushcastError, InputError
from hushcast.lab.local import local_server, stock_all
from hushcast.lab.scoring import Score, score
from hushcast.lab.snooping import audible_rate, truth_of
from hushcast.lab.workloads import Needs, make_library, random_needs, stock
from hushcast.protocol.catalogue import is_safe
from hushcast.protocol.folders import ChangedError, in_thread, scan
from hushcast.server.report import RoundReport

_SUBJECTS = ("algebra", "botany", "chess", "dance", "french", "geology", "history", "jazz", "knots", "law")
FILE_BYTES = 1_000_000
HAS = 0.6
_STOCKED_BYTES = 1 << 30  # of the user's own library, over all clients' folders


class DemoClient(NamedTuple):
    needs: Needs
    rows_read: int
    intact: bool
    fallback: str | None
    failure: str | None = None  # why she has no file


class Demo(NamedTuple):
    report: RoundReport
    clients: list[DemoClient]
    findings: Findings  # of client 0, who is curious and has a copy of the library
    curious: Score


async def run_demo(clients: int, library: Path | None, loss: float, seed: int, **options: Any) -> Demo:
    """`options` are the server's."""
    rng = random.Random(seed)
    with tempfile.TemporaryDirectory(prefix="hushcast-demo-") as folder:
        scratch = Path(folder)
        if library:
            names = await in_thread(partial(_sample, library, clients + 4, rng))
            library = stock(library, scratch / "library", names)
        else:
            names = list(sizes := made_up_files(clients + 4))
            library = make_library(scratch / "library", sizes, rng.getrandbits(32))
        needs = random_needs(names, clients, HAS, rng)
        folders = stock_all(library, needs, scratch)
        options |= {"min_clients": clients, "max_wait": 30 + clients, "rounds": 1}
        options["rate"] = audible_rate(library, needs)
        async with local_server(library, scratch / "state", **options) as local:
            common = {"ticket": local.ticket, "loss": loss, "cache": str(scratch / "cache")}
            jobs = [
                common | {"wants": each.wants, "into": str(into), "seed": rng.getrandbits(32)}
                for each, into in zip(needs, folders, strict=True)
            ]
            defences = {"decoys": options.get("decoys", 0), "pad": options.get("pad", False)}
            jobs[0]["curious"] = {"library": str(library), **defences}
            try:
                async with asyncio.TaskGroup() as group:
                    tasks = [group.create_task(_client(job)) for job in jobs]
            except* HushcastError as errors:
                raise errors.exceptions[0] from None
            await local.server.wait()
        results = []
        for each, into, task in zip(needs, folders, tasks, strict=True):
            intact = all(filecmp.cmp(library / name, into / name, shallow=False) for name in each.wants)
            results.append(DemoClient(each, task.result()["rows_read"], intact, task.result()["fallback"]))
    findings = msgspec.convert(tasks[0].result()["findings"], Findings)
    return Demo(local.reports[0], results, findings, score(findings, truth_of(local, needs[1:])))


def made_up_files(files: int) -> dict[str, int]:
    subjects = (divmod(index, len(_SUBJECTS)) for index in range(files))
    return {f"{_SUBJECTS[subject]}-{part + 1}.mp4": FILE_BYTES for part, subject in subjects}


def _sample(library: Path, count: int, rng: random.Random, stop: threading.Event) -> list[str]:
    """A few files that differ, small ones if possible: each is copied into many clients' folders."""
    files = sorted(item for item in scan(library, stop).files.items() if item[1].stamp.size)
    files.sort(key=lambda item: (item[1].stamp.size * count**2 > _STOCKED_BYTES, rng.random()))
    names: dict[str, str] = {}
    for name, source in files:
        if len(names) < count and is_safe(os.fsencode(name)):
            with contextlib.suppress(ChangedError):
                names.setdefault(source.sha256(stop), name)
    if not names:
        raise InputError(f"{library} has no file with anything in it; name another folder, or none")
    return sorted(names.values())


async def _client(job: dict[str, Any]) -> dict[str, Any]:
    pipe = asyncio.subprocess.PIPE
    command = sys.executable, "-P", "-m", "hushcast.lab.demo_client"
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, stderr=pipe)
    try:
        output, errors = await process.communicate(json.dumps(job).encode())
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    if process.returncode:
        last_words = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise HushcastError(f"a client of the demo failed: {last_words or f'exit code {process.returncode}'}")
    result: dict[str, Any] = json.loads(output)
    return result
