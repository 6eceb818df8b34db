"""`hushcast demo`: one round on the loopback interface, with a process for each client."""

import asyncio
import json
import sys
from pathlib import Path

import msgspec

from hushcast.concurrency import run_all
from hushcast.errors import HushcastError
from hushcast.lab.demo_client import Job, Result
from hushcast.lab.demo_round import DemoOutcome, set_up_demo
from hushcast.lab.demo_workloads import DemoWorkload
from hushcast.lab.stage import on_loopback
from hushcast.lab.workloads import stock_all
from hushcast.server.settings import Settings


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
