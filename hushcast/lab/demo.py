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
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import Settings

_COMPARED_KS = (1, 2)


class Alternative(NamedTuple):
    """A round of the demo's clients with these settings, and how its curious client scored."""

    settings: Settings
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
    """The demo's clients at k = 1 and 2, masked, and conventional. Its own round is not repeated."""
    needs = [client.needs for client in outcome.clients]
    names = sorted({name for each in needs for name in (*each.wants, *each.has)})
    workload = Workload(instance=Instance(names, [(list(each.wants), list(each.has)) for each in needs]))
    experiment = Experiment(workload, _COMPARED_KS, seed)
    compared = [replace(settings, mode="sealed", k=k) for k in _COMPARED_KS] + [
        replace(settings, mode="masked"),
        replace(settings, mode="conventional"),
    ]
    rounds = []
    for each in compared:
        if each == settings and outcome.curious:
            rounds.append(Alternative(each, outcome.report, outcome.curious[1]))
        else:
            watched = await experiment.run(Opponent(), each)
            rounds.append(Alternative(each, watched.report, watched.score))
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
