"""Tests whether a listener on two clients' private channels can tell which of them fetches the larger file.

Each client has the episode before the one that it wants, so it would ask for a chunk list. The server and the
clients are processes of their own, since in one process each would slow the others down.
"""

import asyncio
import contextlib
import math
import os
import random
import shutil
import statistics
import sys
import tempfile
from collections.abc import AsyncIterator, Iterable, Sequence
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import NamedTuple

from hushcast.client.curious.channel_clues import measure_clues
from hushcast.client.curious.relay import Relay
from hushcast.concurrency import cancel_and_wait, run_all
from hushcast.errors import InputError, printable
from hushcast.lab.workloads import make_library
from hushcast.server.access.tickets import invite

CONFIDENCE = 0.99  # of each interval; with so many clues, one at 95% would often be off by luck
_SERIES = ("small", "large")
_SERVE_FLAGS = ("--listen", "127.0.0.1:0", "--ttl", "0", "--min-clients", "2", "--rate", "100mbit")
_HUSHCAST = (sys.executable, "-m", "hushcast")


class Hits(NamedTuple):
    """The share of rounds in which a guess was right, and its confidence interval."""

    share: float
    low: float
    high: float

    @classmethod
    def of(cls, right: float, rounds: int) -> "Hits":
        """With Wilson's score interval."""
        z = statistics.NormalDist().inv_cdf((1 + CONFIDENCE) / 2)
        middle = (right + z**2 / 2) / (rounds + z**2)
        reach = z * math.sqrt(right * (rounds - right) / rounds + z**2 / 4) / (rounds + z**2)
        return cls(right / rounds, max(0, middle - reach), min(1, middle + reach))

    @property
    def beats_a_coin(self) -> bool:
        """A guess that is mostly wrong does too, since it can be turned round."""
        return not self.low <= 0.5 <= self.high


async def listen_to_channels(
    sizes: tuple[int, int], serve_flags: Sequence[str], seeds: Iterable[int]
) -> dict[str, Hits]:
    """Run a round for each seed. By clue, how often it was higher for the client with the larger file.

    A tie counts as half.
    """
    rounds: list[list[dict[str, float]]] = []  # the clues of each, for the small file and the large
    with tempfile.TemporaryDirectory(prefix="hushcast-") as name:
        top = Path(name)
        for folder, episode in (("library", 2), ("earlier", 1)):
            files = {_episode(series, episode): size for series, size in zip(_SERIES, sizes, strict=True)}
            make_library(top / folder, files, seed=episode)
        async with _serving(top, serve_flags) as address:
            for seed in seeds:
                order = random.Random(seed).sample(_SERIES, len(_SERIES))
                found = await run_all(*(_fetch(top, address, *each) for each in enumerate(order)))
                rounds.append([found[order.index(series)] for series in _SERIES])
    return {
        clue: Hits.of(sum(_point(small[clue], large[clue]) for small, large in rounds), len(rounds))
        for clue in rounds[0][0]
    }


def _point(of_small: float, of_large: float) -> float:
    return 0.5 if of_large == of_small else float(of_large > of_small)


def _episode(series: str, number: int) -> str:
    return f"{series}/episode-{number}.mkv"


@contextlib.asynccontextmanager
async def _process(*arguments: object, **variables: str) -> AsyncIterator[asyncio.subprocess.Process]:
    process = await asyncio.create_subprocess_exec(
        *_HUSHCAST, *map(str, arguments), env=os.environ | variables, stdout=DEVNULL, stderr=PIPE
    )
    try:
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.communicate()


@contextlib.asynccontextmanager
async def _serving(top: Path, flags: Sequence[str]) -> AsyncIterator[str]:
    """Gives the server's address."""
    async with _process("serve", top / "library", "--state", top / "state", *_SERVE_FLAGS, *flags) as server:
        assert server.stderr
        line = (await server.stderr.readline()).decode()
        if " serving " not in line:
            raise InputError(f"the server did not start: {printable(line.strip())}")
        discarding = asyncio.create_task(server.stderr.read())
        try:
            yield line.partition(" on ")[2].split()[0]
        finally:
            await cancel_and_wait([discarding])


async def _fetch(top: Path, server: str, client: int, series: str) -> dict[str, float]:
    """Run one client's `get` past the listener, and return the clues."""
    home = top / f"client-{client}"
    (home / "into" / series).mkdir(parents=True)
    os.link(top / "earlier" / _episode(series, 1), home / "into" / _episode(series, 1))
    async with Relay(server) as relay:
        ticket = invite(home.name, state=top / "state", address=relay.address)
        arguments = "get", _episode(series, 2), "--into", home / "into"
        async with _process(*arguments, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(home)) as process:
            _, said = await process.communicate()
    if process.returncode:
        raise InputError(f"a client has failed: {printable(said.decode().strip())}")
    await asyncio.to_thread(shutil.rmtree, home)
    return measure_clues(relay.records)
