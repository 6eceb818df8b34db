"""Runs the two opponents that analyse a round's traffic, and scores them against what lengths alone tell."""

import contextlib
import random
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from hushcast.client.connection import Connection, connect
from hushcast.client.curious.findings import Findings
from hushcast.client.curious.traffic import Tap, Traffic, probe_repairs, traffic_from_leaves
from hushcast.client.curious.traffic_inference import Chances, estimate
from hushcast.client.curious.view import Rules
from hushcast.client.download import Download
from hushcast.client.receiving.receiver import Receiver
from hushcast.concurrency import run_all, run_both, supervise
from hushcast.errors import InputError
from hushcast.interfaces import USUAL_MTU, Interface
from hushcast.observer import Observer
from hushcast.protocol.layout import datagram_bytes
from hushcast.protocol.sums import Bytes


class Analysis(NamedTuple):
    """What such an opponent concludes, and what it would conclude from the lengths alone.

    Only the listener names a file for each client, in `by_client`.
    """

    findings: Findings
    from_lengths: Findings
    by_client: Mapping[int, str]


class _LeaveWatcher(Observer):
    """Stands in for IGMP, which on one machine does not show when each client leaves."""

    def __init__(self, inner: Observer | None, client: int, tap: Tap, leaves: dict[int, int]) -> None:
        self._inner = inner or Observer()
        self._client = client
        self._tap = tap
        self._leaves = leaves

    def on_datagrams_received(self, datagrams: Bytes) -> Bytes:
        return self._inner.on_datagrams_received(datagrams)

    def on_group_left(self) -> None:
        self._tap.catch_up()
        self._leaves[self._client] = self._tap.symbols_sent


async def watch_leaves(downloads: Sequence[Download], rules: Rules) -> Analysis:
    """The listener knows the files' sizes. A ticket only tells us those, and where to put the listener."""
    async with connect(downloads[0].ticket) as connection:
        sizes = {entry.name: entry.size for entry in await connection.browse()}
        receiver = _join(connection)
        size = datagram_bytes(USUAL_MTU, ipv6=False)
    with contextlib.closing(receiver):
        tap = Tap(receiver, size)
        leaves = dict[int, int]()
        watched = (
            replace(each, observer=_LeaveWatcher(each.observer, client, tap, leaves))
            for client, each in enumerate(downloads)
        )
        await supervise(run_all(*(each.run() for each in watched)), tap.run())
    if not tap.symbols_sent:
        raise InputError("the listener has heard no multicast, so there is nothing to analyse")
    rows = len({name for client in leaves for name in downloads[client].names})
    return _analyse(
        traffic_from_leaves(leaves, tap.symbols_sent, size), sizes, None, rows, rules, list(leaves)
    )


async def watch_repairs(downloads: Sequence[Download], rules: Rules) -> Analysis:
    """The opponent takes the first client's place. It is told how many files are wanted."""
    (own,) = downloads[0].names
    async with connect(downloads[0].ticket) as connection:
        entries = {entry.name: entry for entry in await connection.browse()}
        with contextlib.closing(_join(connection)) as receiver:
            others = run_all(*(each.run() for each in downloads[1:]))
            traffic = await run_both(probe_repairs(connection, entries[own], receiver), others)
    rows = len({name for each in downloads if not each.alone for name in each.names})
    return _analyse(traffic, {name: entry.size for name, entry in entries.items()}, own, rows, rules, [])


def listening_interface(connection: Connection) -> Interface:
    """Where to put a listener, so that it hears the multicast of this connection's server."""
    if (interface := connection.interface()) is None:
        raise InputError("the loopback interface cannot multicast here")
    return interface


def _join(connection: Connection) -> Receiver:
    return Receiver(connection.welcome.group, connection.welcome.port, listening_interface(connection))


def _analyse(
    traffic: Traffic,
    sizes: Mapping[str, int],
    own: str | None,
    rows: int,
    rules: Rules,
    readers: Sequence[int],
) -> Analysis:
    """`readers` are the clients whose rows end in the traffic's `end_blocks`, if the opponent knows them."""
    names = random.Random(traffic.layout.stream_bytes).sample(list(sizes), len(sizes))  # which breaks ties
    found = estimate(traffic, [sizes[name] for name in names], names.index(own) if own else None, rows, rules)

    def most_likely(chances: Chances) -> Findings:
        ranked = [names[file] for file in np.argsort(-chances, kind="stable") if names[file] != own]
        return Findings((own,) if own else (), (), (), (), (), tuple(ranked[: rows - bool(own)]), ())

    return Analysis(
        most_likely(found.from_lengths + found.by_row.sum(axis=0)),
        most_likely(found.from_lengths),
        {client: names[chances.argmax()] for client, chances in zip(readers, found.by_row, strict=False)},
    )
