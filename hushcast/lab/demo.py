"""`hushcast demo`: one round on the loopback interface, with a process for each client."""

import asyncio
import json
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import msgspec

from hushcast.coding import Instance
from hushcast.concurrency import run_all
from hushcast.errors import HushcastError
from hushcast.lab.demo_client import Job, Result
from hushcast.lab.demo_round import DemoOutcome, set_up_demo
from hushcast.lab.demo_workloads import DemoWorkload
from hushcast.lab.experiment import Experiment, Workload
from hushcast.lab.scoring import Score
from hushcast.lab.snooping import Opponent
from hushcast.lab.stage import on_loopback
from hushcast.lab.workloads import stock_all
from hushcast.protocol.messages import Mode
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import Settings

# Each is a mode, a k, and whether the curious client has the library. The paper's own opponent has not.
_COMPARED: tuple[tuple[Mode, int, bool], ...] = (
    ("conventional", 2, False),
    ("clear", 2, False),
    ("clear", 1, False),
    ("clear", 1, True),
    ("sealed", 2, True),
    ("sealed", 1, True),
    ("masked", 2, True),
)


class Alternative(NamedTuple):
    """A round of the demo's clients with these settings, and how its curious client scored."""

    settings: Settings
    has_library: bool
    report: RoundReport
    score: Score


async def run_demo(
    clients: int, settings: Settings, loss: float, seed: int, library: Path | None, workload: DemoWorkload
) -> DemoOutcome:
    """Without a `library` to draw from, the files are made up."""
    async with set_up_demo(clients, on_loopback(settings), loss, seed, library, workload=workload) as demo:
        folders = stock_all(demo.library, [kit.needs for kit in demo.kits], demo.scratch)
        jobs = [
            Job(kit, str(folder), str(demo.library), str(demo.scratch / "cache"))
            for kit, folder in zip(demo.kits, folders, strict=True)
        ]
        results = await run_all(*map(_play_in_process, jobs))
        await demo.stage.server.wait()
    return demo.outcome(results)


async def trade_off(outcome: DemoOutcome, settings: Settings, seed: int) -> list[Alternative]:
    """The demo's clients in each mode. The demo's seed gives the codes, so its own code is among them."""
    needs = [client.needs for client in outcome.clients]
    names = sorted({name for each in needs for name in (*each.wants, *each.has)})
    workload = Workload(instance=Instance(names, [(list(each.wants), list(each.has)) for each in needs]))
    experiment = Experiment(workload, [1, 2], seed, code_seed=seed)
    rounds = []
    for mode, k, has_library in _COMPARED:
        each = replace(settings, mode=mode, k=k)
        watched = await experiment.run(Opponent(public=has_library), each)
        rounds.append(Alternative(each, has_library, watched.report, watched.score))
    return rounds


async def _play_in_process(job: Job) -> Result:
    pipe = asyncio.subprocess.PIPE
    command = sys.executable, "-P", "-m", "hushcast.lab.demo_client"
    process = await asyncio.create_subprocess_exec(*command, stdin=pipe, stdout=pipe, stderr=pipe)
    try:
        output, errors = await process.communicate(json.dumps(msgspec.to_builtins(job)).encode())
    finally:
        if process.returncode is None:
            process.kill()
            await process.wait()
    if process.returncode:
        last_line = errors.decode(errors="replace").strip().rpartition("\n")[2]
        raise HushcastError(f"a client of the demo failed: {last_line or f'exit code {process.returncode}'}")
    return msgspec.convert(json.loads(output), Result)
