"""A planned segment of a round: its rows with their places and keys, and what each client is granted."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from hushcast.content.spans import Span
from hushcast.protocol import bitmaps
from hushcast.protocol.layout import Layout, RowIndex
from hushcast.protocol.masks import (
    FIRST_STREAM_ID,
    KeyStreams,
    RowSum,
    is_key_stream,
    is_masked,
    reduced_sums,
)
from hushcast.protocol.messages import Extent, Grant, Row, Want
from hushcast.server.planning.id_spaces import rows_as_told, wants_as_told
from hushcast.server.planning.shuffle import Shuffle
from hushcast.server.planning.stretches import Frame, Stretch

TABLE_ROW = 0  # in conventional mode, the index of the row that holds everyone's coefficients


@dataclass(frozen=True, eq=False)
class RowSet:
    """The rows that a client reads of a broadcast. Clients with the very same grant share one `RowSet`."""

    rows: frozenset[int]
    row_bytes: int
    block_spans: Sequence[Span]  # the blocks that it has slices in

    @cached_property
    def blocks(self) -> int:
        return sum(end - start for start, end in self.block_spans)


@dataclass(frozen=True)
class Broadcast:
    """The rows of one segment of a stream, and who reads which. A row is known by its index in `rows`.

    It is *mixed* if its clients have several selections, and must not show which blocks each of them reads.
    """

    round: int
    layout: Layout
    rows: list[Row]
    table: bytes | None  # the bytes of `TABLE_ROW`, in conventional mode
    sums: list[list[tuple[int, ...]]]  # by client: each set of rows that it adds up
    stretches: list[Stretch]
    frames: dict[int, Frame]  # by row, for those that are compressed
    zeros: list[list[Want]]  # by client: what it wants that is in no row
    first_block: int = 0
    is_mixed: bool = False
    has_closing_row: bool = False  # see `legacy.with_closing_row`
    key_streams: KeyStreams = field(default_factory=KeyStreams)
    shuffle: Shuffle | None = None  # of a strict round, whose one row holds the clients' own

    @property
    def coded_rows(self) -> list[Row]:
        """All rows but a conventional round's table and a closing row."""
        first = 0 if self.table is None else TABLE_ROW + 1
        return self.rows[first : len(self.rows) - self.has_closing_row]

    @cached_property
    def index(self) -> RowIndex:
        return RowIndex(self.layout, self.rows)

    @cached_property
    def readers(self) -> list[int]:
        """By row, the mask of the clients that read it."""
        clients_of: dict[RowSet, int] = defaultdict(int)
        for client, row_set in enumerate(self.row_sets):
            clients_of[row_set] |= 1 << client
        masks = [0] * len(self.rows)
        for row_set, clients in clients_of.items():
            for row in row_set.rows:
                masks[row] |= clients
        return masks

    @cached_property
    def row_sets(self) -> list[RowSet]:
        """By client. With many rows they take a while, so first ask for them in a thread."""
        distinct: dict[tuple[object, ...], RowSet] = {}
        row_sets = []
        for client, (sums, zeros) in enumerate(zip(self.sums, self.zeros, strict=True)):
            key = (client,) if self.shuffle else (tuple(sums), tuple(zeros))  # no two have the same slots
            if key not in distinct:
                rows = self.rows_of(client)
                spans = self.index.blocks_of(rows).within(0, self.layout.blocks)
                row_bytes = sum(self.rows[row].length for row in rows)
                distinct[key] = RowSet(frozenset(rows), row_bytes, spans)
            row_sets.append(distinct[key])
        return row_sets

    def rows_of(self, client: int) -> list[int]:
        """The rows that a client may receive, a table or a closing row among them."""
        table = [] if self.table is None else [TABLE_ROW]
        return table + self._summed_rows(client) + ([len(self.rows) - 1] if self.has_closing_row else [])

    def grant(self, client: int, report_ms: int, direct: bool, *, with_closing_row: bool = False) -> Grant:
        """The message that tells a client its rows, and nothing of any other."""
        summed = self._summed_rows(client)
        rows, seeds = self._as_told(client, summed)
        if self.table is not None:
            rows = [row._replace(extents=()) for row in rows]
        if with_closing_row:
            rows.append(self.rows[-1])
        place_in_grant = {index: place for place, index in enumerate(summed)}
        return Grant(
            round=self.round,
            datagram_bytes=self.layout.datagram_bytes,
            stream_bytes=self.layout.stream_bytes,
            rows=tuple(rows_as_told(rows)),
            sums=tuple(tuple(sorted(place_in_grant[index] for index in read)) for read in self.sums[client]),
            report_ms=report_ms,
            table=None if self.table is None else self.rows[TABLE_ROW],
            direct=direct,
            compressed=bitmaps.to_bitmap(
                [place for place, index in enumerate(summed) if index in self.frames]
            ),
            zeros=wants_as_told(self.zeros[client]),
            stay=self.is_mixed,
            seeds=seeds,
            share=self.shuffle.share(client) if self.shuffle else None,
        )

    def seed_bytes(self, client: int) -> int:
        """The length of a client's seeds."""
        return len(self._as_told(client, self._summed_rows(client))[1]) if self.key_streams.seeds else 0

    def _as_told(self, client: int, indices: Sequence[int]) -> tuple[list[Row], bytes]:
        """A client's rows and seeds. Masked rows show only its sums, and key streams get new ids."""
        rows = [self.rows[index] for index in indices]
        if not self.key_streams.seeds:
            return rows, b""
        masked_sums = (read for read in self.sums[client] if is_masked(self.rows[read[0]]))
        by_pivot = reduced_sums(RowSum.of(read, self.rows) for read in masked_sums)
        own_ids: dict[int, int] = {}

        def renumbered(extent: Extent) -> Extent:
            if not is_key_stream(extent.content):
                return extent
            return extent._replace(content=own_ids.setdefault(extent.content, FIRST_STREAM_ID + len(own_ids)))

        for place, index in enumerate(indices):
            if is_masked(rows[place]):
                extents = sorted(by_pivot[index].extents) if index in by_pivot else []
                rows[place] = rows[place]._replace(extents=tuple(map(renumbered, extents)))
        return rows, b"".join(map(self.key_streams.seed, own_ids))

    def _summed_rows(self, client: int) -> list[int]:
        return sorted({row for read in self.sums[client] for row in read})
