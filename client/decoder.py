"""Turns opened slices into files: adds up the rows of each sum, and takes off the client's own files.

The rows of a sum arrive one after the other, so the running total lives in the partial file itself and
memory does not grow with a file's size. A span is final once every row of its sum has been added.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from hushcast.client.order import Order
from hushcast.client.spans import Spans
from hushcast.errors import ProtocolError
from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.extents import ExtentIndex, add_extents, read_table
from hushcast.protocol.folders import ChangedError
from hushcast.protocol.layout import Slice
from hushcast.protocol.messages import Extent, Grant, Row
from hushcast.protocol.sealing import unseal


class _Sum:
    def __init__(self, rows: Sequence[Row], order: Order, claimed: dict[int, Spans]) -> None:
        extents: set[Extent] = set()
        for row in rows:
            extents ^= set(row.extents)
        wanted, held = [], []
        for extent in extents:
            if extent.file in order.wanted:
                wanted.append(extent)
                size = order.wanted[extent.file].size
                span = extent.offset, extent.offset + extent.length
                if claimed[extent.file].within(*span) or order.wanted[extent.file].final.within(*span):
                    raise ProtocolError("the grant would write the same bytes twice")
                claimed[extent.file].add(*span)
            elif extent.file in order.held:
                held.append(extent)
                size = order.held[extent.file].stamp.size
            else:
                raise ProtocolError("the grant needs a file that the client neither has nor wants")
            if extent.offset + extent.length > size or any(
                extent.at + extent.length > r.length for r in rows
            ):
                raise ProtocolError("the grant names bytes beyond the end of a file or a row")
        self.wanted, self.held = ExtentIndex(sorted(wanted)), ExtentIndex(held)
        self.first = rows[0].position  # her own files are taken off as this row is added
        self.added = {row.position: Spans() for row in rows}
        self.touched = Spans()


class Decoder:
    """Touches the disk, so it runs in a thread, but in only one at a time."""

    def __init__(self, grant: Grant, order: Order) -> None:
        self._grant, self._order = grant, order
        self._sums: dict[int, list[_Sum]] | None = None  # by the position of each of their rows
        self._table: dict[int, bytes] = {}

    def prepare(self) -> None:
        """Takes a while for very many files, so it is best done before she says that she listens."""
        if not self._grant.table:
            self._sums = self._index()

    def accept(self, slices: Sequence[tuple[Row, Slice, memoryview]]) -> bool:
        """Use all of these sealed slices, or return False and use none."""
        opened = [unseal(row.key, part.block, sealed) for row, part, sealed in slices]
        if any(plain is None for plain in opened):
            return False
        table = self._grant.table
        for (row, part, _), plain in zip(slices, opened, strict=True):
            if row is table and plain:
                self._table[part.start] = plain
        if table and sum(map(len, self._table.values())) < table.length:
            return all(row is table for row, _, _ in slices)
        if self._sums is None:
            self._sums = self._index()
        for (row, part, _), plain in zip(slices, opened, strict=True):
            for each in self._sums.get(row.position, ()):
                self._add(each, row, part, np.frombuffer(plain or b"", np.uint8))
        return True

    def _index(self) -> dict[int, list[_Sum]]:
        rows = self._grant.rows
        if self._grant.table:
            table = read_table(b"".join(plain for _, plain in sorted(self._table.items())))
            extents = {row.position: row.extents for row in table}
            rows = tuple(row._replace(extents=extents.get(row.position, ())) for row in rows)
        sums = defaultdict(list)
        claimed: dict[int, Spans] = defaultdict(Spans)
        for read in self._grant.sums:
            each = _Sum([rows[index] for index in read], self._order, claimed)
            for position in each.added:
                sums[position].append(each)
        return sums

    def _add(self, each: _Sum, row: Row, part: Slice, total: Bytes) -> None:
        start, end = part.start, part.end
        held = list(each.held.within(start, end)) if row.position == each.first else []
        so_far = each.touched.within(start, end)
        if held or so_far:
            total = total.copy()
            try:
                add_extents(total, held, self._read_held)
            except ChangedError:
                return  # these bytes stay missing, and are asked for again
            for low, high in so_far:
                add_extents(total[low - start : high - start], each.wanted.within(low, high), self._read_sum)
        for at, file, offset, length in each.wanted.within(start, end):
            self._order.wanted[file].write(offset, total[at : at + length].data)
        each.touched.add(start, end)
        each.added[row.position].add(start, end)

        final = [(start, end)]
        for added in each.added.values():
            final = [span for low, high in final for span in added.within(low, high)]
        for low, high in final:
            for at, file, offset, length in each.wanted.within(low, high):
                partial = self._order.wanted[file]
                partial.finalise(offset, total[low - start + at :][:length].data)
                if partial.complete:
                    self._order.conclude(partial)

    def _read_held(self, file: int, offset: int, into: memoryview) -> None:
        self._order.held[file].read(offset, into)

    def _read_sum(self, file: int, offset: int, into: memoryview) -> None:
        self._order.wanted[file].read(offset, into)
