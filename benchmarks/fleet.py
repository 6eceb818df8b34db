"""Followers: how soon a new file is on all of them, and what idling costs.

python -m benchmarks.fleet [push] [idle]
"""

import asyncio
import contextlib
import json
import os
import statistics
import subprocess
import sys
import time

import hushcast
from benchmarks.lan import SERVER, address
from benchmarks.processes import HUSHCAST, Crew
from benchmarks.trial import MB, Work, check_copies, prepare
from hushcast.client.connection import connect
from hushcast.lab.workloads import Needs, make_library
from hushcast.protocol.messages import Browse, Enrol, Tree
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.fleet.status_socket import ask

LARGE_LIBRARY = {f"{number % 100}/{number % 1000}/{number}": 100 for number in range(100_000)}
IDLE_FOLLOWERS, IDLE_SECONDS = 20, 60
PUSHES = 5


def start_server(site, crew):
    state = site.scratch / "state"
    ticket = hushcast.invite("fleet", state=state, address=f"{address(SERVER)}:7477")
    flags = ["--state", state, "--report", site.scratch / "report"]
    return crew.start(site.lan.on(SERVER, *HUSHCAST, "serve", site.library, *flags)), ticket


def start_followers(site, crew, ticket):
    for host, folder in zip(site.lan.clients, site.folders, strict=True):
        command = site.lan.on(host, *HUSHCAST, "sync", "--follow", "--delete", "--into", folder)
        crew.start(command, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(site.scratch / f"cache-{host}"))
    wait_for(site, len(site.folders))


def wait_for(site, followers):
    deadline = time.monotonic() + 600
    while time.monotonic() < deadline:
        time.sleep(1)
        with contextlib.suppress(hushcast.UnreachableError):
            if ask(site.scratch / "state", 10)["tickets"][0]["up_to_date"] == followers:
                time.sleep(4)  # until the watch has begun
                return
    sys.exit("the followers did not catch up")


def wait_until_up_to_date(site):
    wait = [*HUSHCAST, "status", "--state", site.scratch / "state", "--wait", "60"]
    subprocess.run(wait, check=True, stdout=subprocess.DEVNULL)


def move_in(site, name, size, seed):
    """Returns the seconds until `status --wait` has returned."""
    make_library(site.scratch / "new", {"file": size}, seed)
    started = time.monotonic()
    (site.scratch / "new/file").rename(site.library / name)
    wait_until_up_to_date(site)
    seconds = time.monotonic() - started
    check_copies(site, [name])
    return seconds


def push():
    print("| File | Moved in to `status --wait`, seconds | Round, seconds | Wire / file |\n|---|---|---|---|")
    for size, loss in ((MB // 10, 0), (10 * MB, 0), (25 * MB, 0.05)):
        with prepare(Work("", {"first": 1000}, [Needs(())] * 8, mbit=100, loss=loss)) as site:
            site.scratch.mkdir()
            with Crew(site.scratch) as crew:
                start_followers(site, crew, start_server(site, crew)[1])
                before = site.lan.sent()
                times = [move_in(site, f"file-{run}", size, run) for run in range(PUSHES)]
                wire = (site.lan.sent() - before) / (PUSHES * size)
            reports = (site.scratch / "report").read_text().splitlines()[-PUSHES:]
        rounds = [json.loads(line)["seconds"] for line in reports]
        title = f"{size / MB:g} MB" + (f" at {loss:.0%} loss" if loss else "")
        cells = f"{statistics.median(times):.2f} | {statistics.median(rounds):.2f} | {wire:.3f}"
        print(f"| {title} | {cells} |", flush=True)


def idle():
    with prepare(Work("", LARGE_LIBRARY, [Needs(())])) as site:
        site.scratch.mkdir()
        with Crew(site.scratch) as crew:
            server, ticket = start_server(site, crew)
            crew.start(
                site.lan.on(1, sys.executable, "-m", "benchmarks.fleet", "pretend"), HUSHCAST_TICKET=ticket
            )
            wait_for(site, IDLE_FOLLOWERS)
            before = server.cpu_so_far()
            time.sleep(IDLE_SECONDS)
            share = (server.cpu_so_far() - before) / IDLE_SECONDS
            connected = ask(site.scratch / "state")["tickets"][0]["connected"]
            print(f"Idle, with 100,000 files and {connected} followers: {share:.2%} of a core")


async def pretend():
    """Connections that follow as a client does, but keep no copy of the library."""
    ticket, turn = parse_ticket(os.environ["HUSHCAST_TICKET"]), asyncio.Lock()

    async def follow(number):
        async with contextlib.AsyncExitStack() as stack:
            async with turn:
                connection = await stack.enter_async_context(connect(ticket))
                connection.channel.post(Enrol(number.to_bytes(8), "idle"))
                connection.channel.post(Browse(fresh=True, tree=True))
                while not (isinstance(page := await connection.channel.receive(), Tree) and page.last):
                    pass
            await connection.wait_for_change(None, 2 * IDLE_SECONDS + 600)

    await asyncio.sleep(2)  # for the server to start
    await asyncio.gather(*map(follow, range(IDLE_FOLLOWERS)))


if __name__ == "__main__":
    parts = {"push": push, "idle": idle, "pretend": lambda: asyncio.run(pretend())}
    for name in sys.argv[1:] or ("push", "idle"):
        parts[name]()
