"""Round after round under random faults: `python tests/isolate.py python -m tests.soak ROUNDS SEED`.

One server process lives through the whole run, and most clients run in this process, so that a leak
on either side shows. A second server, and clients in processes of their own, are there to be killed.
Two followers, one here and one in a process, follow a third server through edits, kills, restarts and loss.
"""

import asyncio
import contextlib
import logging
import os
import random
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np

import hushcast
from hushcast.client.download import Download
from hushcast.client.planning.policy import Policy
from hushcast.client.syncing import Syncer
from hushcast.concurrency import cancel_and_wait
from hushcast.lab.workloads import make_library, stock
from hushcast.observer import Observer
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.fleet.status_socket import ask
from tests.e2e.fleet.trees import described, edit
from tests.support import Commands, assert_holds, content, eventually, finish

FAULTS = ["loss", "bursts", "reordering", "duplicates", "all four", "client killed", "server killed"]
CLIENTS = 3


class Weather(Observer):
    def __init__(self, fault, seed):
        self._rng = rng = np.random.default_rng(seed)
        self._loss, self._bursts, self._late, self._twice = (
            rng.uniform(0.02, 0.2) * (fault in (name, "all four")) for name in FAULTS[:4]
        )
        self._dark, self._held, self.heard = 0, [], 0

    def on_grant_received(self, catalogue, grant):
        self._held = []

    def on_datagrams_received(self, datagrams):
        rng, passed = self._rng, []
        self.heard += len(datagrams)
        for datagram in datagrams.copy():
            self._dark = (
                self._dark - 1 if self._dark else rng.integers(60) * (rng.random() < self._bursts / 30)
            )
            if not self._dark and rng.random() >= self._loss:
                (self._held if rng.random() < self._late else passed).append(datagram)
                passed += [datagram] * (rng.random() < self._twice)
            if self._held and rng.random() < 0.2:
                passed.append(self._held.pop(rng.integers(len(self._held))))
        return np.array(passed, np.uint8).reshape(-1, datagrams.shape[1])


def usage(pid):
    """Anonymous megabytes, descriptors and threads."""
    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
    return (
        int(status["RssAnon"].split()[0]) // 1000,
        len(os.listdir(f"/proc/{pid}/fd")),
        int(status["Threads"]),
    )


class Soak:
    def __init__(self, commands, seed):
        self._commands, self._rng = commands, random.Random(seed)
        sizes = {f"{n % 3}/{n}": self._rng.choice([0, 900, 80_000, 400_000]) + n for n in range(12)}
        self._names = list(sizes)
        self._library = make_library(
            commands.folder / "library", sizes | {f"big/{n}": 1_300_000 for n in range(4)}
        )
        self.steady, self._address = self._serve(commands, "127.0.0.1:0")

    def _serve(self, commands, listen, *flags):
        flags = ["--min-clients", CLIENTS, "--max-wait", 0.5, *flags]
        return commands.serve(self._library, *flags, listen=listen)

    async def round(self, fault):
        rng, top = self._rng, self._commands.folder
        with Commands(top) as doomed:
            server, address = self.steady, self._address
            if fault == "server killed":
                server, address = self._serve(doomed, "127.0.0.1:0", "--rate", "50mbit")
            ticket = hushcast.invite("soak", state=top / "state", address=address)
            downloads, names = [], []
            for client in range(CLIENTS):
                wants = [f"big/{rng.randrange(4)}", *rng.sample(self._names, 2)]
                has = [name for name in content(self._library) if name not in wants and rng.random() < 0.6]
                folder = stock(self._library, top / "clients" / str(client), has)
                weather = Weather(fault if fault in FAULTS[:5] else "loss", rng.getrandbits(32))
                downloads.append(
                    Download(wants, folder, parse_ticket(ticket), observer=weather, cache=top / "cache")
                )
                names.append(wants + has)
            victim, moment = downloads[0], rng.randrange(1, 700)
            if fault == "client killed":
                process = doomed.start("get", *victim.names, "--into", victim.into, ticket=ticket)
                await eventually((victim.into / ".hushcast").exists)
            async with asyncio.timeout(60), asyncio.TaskGroup() as tasks:
                for download in downloads[1:]:
                    tasks.create_task(download.run())
                if fault == "client killed":
                    await eventually(lambda: downloads[1].observer.heard > moment)
                    process.kill()
                    assert content(self._library).items() >= {
                        (name, data) for name, data in content(victim.into).items() if name[0] != "."
                    }
                tasks.create_task(victim.run())
                if fault == "server killed":
                    await eventually(lambda: victim.observer.heard > moment)
                    server.kill()
                    finish(server)
                    await asyncio.to_thread(self._serve, doomed, address)
        for download, expected in zip(downloads, names, strict=True):
            assert_holds(download.into, self._library, expected)
        shutil.rmtree(top / "clients")


class Followers:
    def __init__(self, commands, seed):
        self._commands, self._rng, top = commands, random.Random(seed), commands.folder
        self._library, self._folders = top / "followed", [top / "follower-here", top / "follower-apart"]
        self._library.mkdir()
        self._server, self._address = self._serve("127.0.0.1:0")
        self._ticket = hushcast.invite("followers", state=top / "fleet", address=self._address)
        weather = Weather("all four", seed)
        download = Download(
            (), self._folders[0], parse_ticket(self._ticket), observer=weather, cache=top / "cache"
        )
        self.task = asyncio.create_task(Syncer(download, Policy(delete=True)).follow(lambda update: None))
        self._apart = self._follow_apart()

    def _serve(self, listen):
        self._server_commands = self._commands.enter_context(Commands(self._commands.folder))
        return self._server_commands.serve(self._library, "--state", "fleet", "--max-wait", 0, listen=listen)

    def _follow_apart(self):
        self._apart_commands = self._commands.enter_context(Commands(self._commands.folder))
        return self._apart_commands.start(
            "sync", "--follow", "--delete", "--into", self._folders[1], ticket=self._ticket
        )

    async def round(self, fault):
        """Returns the usage of their server and of the follower apart."""
        for _ in range(8):
            edit(self._library, self._rng)
        if fault in FAULTS[5:]:
            hurrying = asyncio.create_task(self._wait(0))
            await asyncio.sleep(self._rng.uniform(0.5, 0.7))  # about when the update runs
            if fault == "client killed":
                self._apart_commands.close()
                self._apart = self._follow_apart()
            else:
                self._server_commands.close()
                self._server, _ = await asyncio.to_thread(self._serve, self._address)
            await asyncio.gather(hurrying, return_exceptions=True)
        async with asyncio.timeout(60):
            while (status := await self._wait(50))["tickets"][0]["connected"] < 2:
                await asyncio.sleep(0.05)
        assert status["in_step"], status
        await eventually(lambda: all(map(self._is_alike, self._folders)))
        for process in (self._server, self._apart):
            assert_no_traceback(process)
        return *usage(self._server.pid), *usage(self._apart.pid)

    def _is_alike(self, folder):
        with contextlib.suppress(OSError):  # a follower that has just come back is still looking it over
            return described(folder) == described(self._library)

    def _wait(self, seconds):
        return asyncio.to_thread(ask, self._commands.folder / "fleet", seconds)


def assert_no_traceback(process):
    """Reading its output also keeps its pipes from filling."""
    for stream in (process.stdout, process.stderr):
        os.set_blocking(stream.fileno(), False)
        assert b"Traceback" not in (stream.buffer.read() or b"")


async def soak(folder, rounds, seed):
    """The usage after each round: of the server, this process, the followers' server and a follower."""
    faults = [FAULTS[number % len(FAULTS)] for number in range(rounds)]
    with Commands(folder) as commands:
        run, usages = Soak(commands, seed), []
        followers = Followers(commands, seed)
        for number, fault in enumerate(faults):
            # Theirs are killed only early on, so that they then live long enough for a leak to show.
            is_early = number < max(len(FAULTS), rounds // 5)
            _, theirs = await asyncio.gather(run.round(fault), followers.round(fault if is_early else "loss"))
            await asyncio.sleep(0.05)
            assert_no_traceback(run.steady)
            usages.append((*usage(run.steady.pid), *usage(os.getpid()), *theirs))
        assert await cancel_and_wait([followers.task]) == []
    return Counter(faults), np.array(usages)


if __name__ == "__main__":
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["XDG_CACHE_HOME"] = os.path.join(scratch, "cache")
        counts, seen = asyncio.run(soak(Path(scratch), int(sys.argv[1]), int(sys.argv[2])))
    print(f"{len(seen)} rounds intact: {dict(counts)}")
    print("medians by fifths; MB, descriptors and threads of server, clients, followers' server, follower")
    fifths = np.array([np.median(part, axis=0) for part in np.array_split(seen, 5)])
    print(fifths)
    sys.exit(bool((fifths[-1] > fifths[1] + [10, 0, 2] * 4).any()) and "something grows")
