"""A planned round: its rows with their places and keys, and what each client is granted."""

import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hushcast.errors import InputError
from hushcast.protocol import limits
from hushcast.protocol.extents import write_table
from hushcast.protocol.layout import Layout, Slice
from hushcast.protocol.messages import Grant, Request, Row
from hushcast.protocol.sealing import new_key
from hushcast.server import demands
from hushcast.server.defences import decoys, padded
from hushcast.server.settings import Settings
from hushcast.server.stretches import Budget, Stretch, cut

TABLE = 0  # in conventional mode, the index of the row that holds everyone's coefficients


@dataclass(frozen=True)
class Broadcast:
    round: int
    layout: Layout
    rows: list[Row]
    table: bytes | None
    sums: list[list[tuple[int, ...]]]  # by client: the indices of the rows that she adds up
    slices: list[list[tuple[int, Slice]]]  # by block: its slices, each with the index of its row
    stretches: list[Stretch]
    wanted_bytes: int  # each counted once
    requested_bytes: int  # each counted for every client who wants it

    def rows_of(self, client: int) -> list[int]:
        read = {row for rows in self.sums[client] for row in rows}
        return sorted(read if self.table is None else read | {TABLE})

    def grant(self, client: int, report_ms: int, direct: bool) -> Grant:
        indices = [index for index in self.rows_of(client) if self.table is None or index != TABLE]
        rows = [self.rows[index] for index in indices]
        number = {index: number for number, index in enumerate(indices)}
        return Grant(
            round=self.round,
            datagram_bytes=self.layout.datagram_bytes,
            stream_bytes=self.layout.stream_bytes,
            rows=tuple(row if self.table is None else row._replace(extents=()) for row in rows),
            sums=tuple(tuple(sorted(number[index] for index in read)) for read in self.sums[client]),
            report_ms=report_ms,
            table=None if self.table is None else self.rows[TABLE],
            direct=direct,
        )


def plan_broadcast(
    requests: Sequence[Request],
    sizes: Mapping[int, int],
    settings: Settings,
    datagram_bytes: int,
    budget: Budget,
    rng: random.Random,
) -> Broadcast:
    """`sizes` holds the library's files by id. Keys come from the operating system, never from `rng`."""
    messages = demands.messages(requests, sizes)
    wanted_bytes = sum(message.length for message in messages)
    requested_bytes = sum(message.length * len(message.wanters) for message in messages)
    if settings.pad:
        for message in messages:
            message.length = padded(message.length)
    conventional = settings.mode == "conventional"
    stretches = list(cut(messages, settings.k, conventional, budget, rng))

    rows = [Row(0, 1, b"", ())] if conventional else []
    sums: list[list[tuple[int, ...]]] = [[] for _ in requests]
    for stretch in stretches:
        for client, read in stretch.sums:
            sums[client].append(tuple(len(rows) + row for row in read))
        for number, extents in enumerate(stretch.rows):
            if settings.decoys:
                readers = [requests[client] for client, read in stretch.sums if number in read]
                extents += decoys(extents, stretch.length, readers, sizes, settings.decoys, rng)
            key = new_key() if settings.mode == "sealed" else b""
            rows.append(Row(0, stretch.length, key, tuple(sorted(extents))))
    if conventional:
        rows[TABLE] = Row(0, len(write_table(rows[1:])), b"", ())
    if sum(row.length for row in rows) > limits.ROUND_BYTES * 0.99:
        raise InputError(f"the round would be over {limits.ROUND_BYTES >> 40} TiB; ask for less at once")

    geometry, position = Layout(datagram_bytes), 0
    for index, row in enumerate(rows):
        rows[index] = row._replace(position=position)
        position = geometry.end(rows[index])
    layout = Layout(datagram_bytes, position)
    slices: list[list[tuple[int, Slice]]] = [[] for _ in range(layout.blocks)]
    for index, row in enumerate(rows):
        for part in layout.slices(row):
            slices[part.block].append((index, part))
    table = write_table(rows[1:]) if conventional else None
    return Broadcast(
        rng.getrandbits(32), layout, rows, table, sums, slices, stretches, wanted_bytes, requested_bytes
    )
