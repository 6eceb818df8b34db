"""A real round on this machine alone: TLS and multicast over the loopback interface, with TTL 0."""

import asyncio
import contextlib
from collections.abc import AsyncIterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hushcast.client.download import Download
from hushcast.client.order import Delivery
from hushcast.client.transfer import Tap
from hushcast.lab.workloads import Needs, stock
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.messages import Row
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.broadcast import TABLE, Broadcast
from hushcast.server.report import RoundReport
from hushcast.server.server import Server
from hushcast.server.state import invite


class Lossy(Tap):
    """Drops a share of the datagrams at random."""

    def __init__(self, loss: float, seed: int) -> None:
        self._loss, self._rng = loss, np.random.default_rng(seed)

    def filter(self, datagrams: Bytes) -> Bytes:
        return datagrams[self._rng.random(len(datagrams)) >= self._loss] if self._loss else datagrams


def coded_rows(broadcast: Broadcast) -> list[Row]:
    """All rows but a conventional round's table."""
    return [row for index, row in enumerate(broadcast.rows) if not broadcast.table or index != TABLE]


class WatchedServer(Server):
    """Keeps the rows of its latest round, as the truth to score an opponent against."""

    def __init__(self, library: Path, **options: Any) -> None:
        super().__init__(library, **options)
        self.rows: list[Row] = []
        self._rounds.on_plan = self._keep

    def catalogue(self) -> list[Entry]:
        return self._library.snapshot.entries

    def _keep(self, broadcast: Broadcast) -> None:
        self.rows = coded_rows(broadcast)


class LocalServer(NamedTuple):
    server: WatchedServer
    ticket: str
    reports: list[RoundReport]


class LocalRound(NamedTuple):
    report: RoundReport
    deliveries: list[Delivery]
    folders: list[Path]


@contextlib.asynccontextmanager
async def local_server(library: Path, state: Path, **options: Any) -> AsyncIterator[LocalServer]:
    reports: list[RoundReport] = []
    options = {"listen": "127.0.0.1:0", "ttl": 0} | options
    async with WatchedServer(library, state=state, on_report=reports.append, **options) as server:
        yield LocalServer(server, invite("local", state=state, address=server.address), reports)


def stock_all(library: Path, needs: Sequence[Needs], scratch: Path) -> list[Path]:
    return [stock(library, scratch / f"client-{client}", each.has) for client, each in enumerate(needs)]


async def run_round(
    library: Path,
    needs: Sequence[Needs],
    scratch: Path,
    taps: Mapping[int, Tap] | None = None,
    **options: Any,
) -> LocalRound:
    """One round with all clients in this process. `taps` is by client, and `options` are the server's."""
    folders = stock_all(library, needs, scratch)
    async with local_server(library, scratch / "state", min_clients=len(needs), rounds=1, **options) as local:
        ticket = parse_ticket(local.ticket)
        downloads = [
            Download(each.wants, folder, ticket, tap=(taps or {}).get(client, Tap()), cache=scratch / "cache")
            for client, (each, folder) in enumerate(zip(needs, folders, strict=True))
        ]
        deliveries = await asyncio.gather(*(download.run() for download in downloads))
        await local.server.wait()
    return LocalRound(local.reports[0], deliveries, folders)
