"""Turns sealed slices into content: opens them, adds up the rows of each sum, and takes off what is held.

The rows of a sum arrive one after the other, so the running total lives in the partial download itself,
and memory does not grow with a file's size. A span is final once every row of its sum has been added.
"""

import functools
import importlib
import logging
import operator
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

from hushcast.client.storage.download_job import Workspace
from hushcast.content.descriptors import reusing_folders
from hushcast.content.sources import ChangedError
from hushcast.content.spans import Span, Spans
from hushcast.errors import ProtocolError
from hushcast.protocol import bitmaps, limits
from hushcast.protocol.extents import ExtentIndex, Extents, PlainExtent
from hushcast.protocol.layout import Slice
from hushcast.protocol.masks import KeyStreams
from hushcast.protocol.messages import Extent, Grant, Row, Want
from hushcast.protocol.packed_tuples import Wants
from hushcast.protocol.sealing import unseal_into
from hushcast.protocol.table import read_table

log = logging.getLogger("hushcast")

_BEYOND_THE_END = "the grant names bytes beyond the end of a file or a row"


class SealedSlice(NamedTuple):
    """A part of a row as it arrived, with its tag."""

    row: Row
    part: Slice
    data: memoryview


class _Sum:
    """Rows that are added up, what is left in their sum, and how much of each has been added.

    Positions here count from the rows' first byte.
    """

    def __init__(
        self,
        rows: Sequence[Row],
        wanted: Iterable[PlainExtent],
        held: Iterable[PlainExtent],
        key_streams: KeyStreams,
    ) -> None:
        self.wanted = ExtentIndex(wanted)
        self.held = ExtentIndex(held)
        self.key_streams = key_streams  # of its grant
        self.first_row = rows[0].position  # held content is taken off as this row is added
        self.added = {row.position: Spans() for row in rows}
        self.written = Spans()  # where the partials hold a running total

    def final_within(self, start: int, end: int) -> list[Span]:
        """The parts of a range to which every row has been added."""
        final = [(start, end)]
        for added in self.added.values():
            final = [span for low, high in final for span in added.within(low, high)]
        return final


class _OpenWants:
    """The wanted bytes that no row has been found to carry yet. A grant may write only those."""

    def __init__(self, wants: Iterable[Want]) -> None:
        # By content. Most are wanted in one range and come in one extent, and those need no `Spans`.
        self._open: dict[int, tuple[int, int] | Spans | None] = {}
        for content, start, end in Wants(wants).plain():
            if content in self._open:
                self._spans_of(content).add(start, end)
            else:
                self._open[content] = start, end

    def has_content(self, content: int) -> bool:
        """Whether any of it was wanted."""
        return content in self._open

    def take(self, content: int, start: int, end: int) -> bool:
        """Close some bytes of a wanted content. Returns whether they were all open."""
        if self._open[content] == (start, end):
            self._open[content] = None
            return True
        spans = self._spans_of(content)
        were_open = start < end and not spans.gaps(start, end)
        spans.remove(start, end)
        return were_open

    def _spans_of(self, content: int) -> Spans:
        found = self._open[content]
        if isinstance(found, Spans):
            return found
        spans = self._open[content] = Spans()
        if found:
            spans.add(*found)
        return spans


class OpenFrames:
    """The compressed rows of which a part has arrived. Each is inflated once it is whole."""

    def __init__(self) -> None:
        self._parts: dict[int, dict[int, bytes]] = {}  # by the row's position, and then by their start

    def add(self, row: Row, part: Slice, data: bytes) -> bytes | None:
        """The row's inflated bytes, if it is whole now and sound."""
        from hushcast.protocol.compression import decompress  # only a compressed round pays for this

        parts = self._parts.pop(row.position, {}) | {part.start: data}
        if sum(map(len, parts.values())) < row.length:
            if len(self._parts) >= limits.OPEN_FRAMES:  # it stays missing, and is asked for again
                del self._parts[next(iter(self._parts))]
            self._parts[row.position] = parts
            return None
        inflated = decompress(b"".join(parts[start] for start in sorted(parts)), inflated_length(row))
        if inflated is None:  # another of its readers may have forged it, so the round goes on
            log.warning("a compressed row is refused, since it does not inflate to its stated size")
        return inflated


class Decoder:
    """Writes the content that one request's rows carry into the partial downloads.

    It touches the disk, so call it in a thread, and in only one at a time.
    """

    def __init__(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._open_wants = _OpenWants(workspace.wants)
        self._sums_by_row: dict[int, list[_Sum]] = defaultdict(list)  # by the row's position
        self._awaits_table: Grant | None = None  # a conventional grant, until its table has come
        self._table_parts: dict[int, bytes] = {}  # by their start
        self._frame_rows: set[int] = set()
        self._frames = OpenFrames()
        self._plain = memoryview(b"")  # for the opened slices, and used again for each block
        self._wanted: dict[int, Spans] = defaultdict(Spans)  # of the contents that it has the rest of
        for content, start, end in workspace.wants if workspace.rest else ():
            if content in workspace.rest:
                self._wanted[content].add(start, end)
        self.last_zeros: Sequence[Want] = ()  # those of the last segment, which are left for the job
        self.compression_saved_bytes = self.coding_saved_bytes = 0

    def add(self, grant: Grant) -> None:
        """Check and index a segment's grant. That takes a while for very many files."""
        self._frame_rows |= {
            row.position for index, row in enumerate(grant.rows) if bitmaps.has(grant.compressed, index)
        }
        if grant.table:
            self._awaits_table = grant
        else:
            self._index_sums(grant, grant.rows)
        if grant.bytes_to_come:  # or the hash could not follow the bytes beyond them
            self._write_zeros(grant.zeros)
        else:
            self.last_zeros = grant.zeros
        # Only coded rows need numpy, and loading it later would lose datagrams. In a mixed round every client
        # loads it, or the delay would show a listener whose rows are coded.
        if self.coding_saved_bytes or grant.seeds or grant.stay:
            importlib.import_module("hushcast.protocol.sums")

    def accept(self, slices: Sequence[SealedSlice]) -> bool:
        """Use all of these slices, or return False and use none, if one is damaged or comes too early."""
        if (size := sum(part.sealed_bytes for _, part, _ in slices)) > len(self._plain):
            self._plain = memoryview(bytearray(size))
        opened = []
        free = self._plain
        for row, part, sealed in slices:
            plain = free[: part.end - part.start]
            free = free[part.end - part.start :]
            if len(sealed) != part.sealed_bytes or not unseal_into(row.key, part.block, sealed, plain):
                return False
            opened.append((row, part, plain))
        if (grant := self._awaits_table) and (table := grant.table):
            self._table_parts |= {part.start: bytes(plain) for row, part, plain in opened if row is table}
            if sum(map(len, self._table_parts.values())) < table.length:
                return all(each.row is table for each in slices)
            self._awaits_table = None
            self._index_sums(grant, self._rows_from_table(grant))
        for row, part, plain in opened:
            if row.position in self._frame_rows:
                if (inflated := self._frames.add(row, part, bytes(plain))) is None:
                    continue
                plain = memoryview(inflated)
                part = part._replace(start=0, end=len(inflated))
                self.compression_saved_bytes += len(plain) - row.length
            for each in self._sums_by_row.get(row.position, ()):
                self._add(each, row, part, plain)
        return True

    def _rows_from_table(self, grant: Grant) -> list[Row]:
        """The rows of a conventional grant, with the extents that the table gives them."""
        table = read_table(b"".join(plain for _, plain in sorted(self._table_parts.items())))
        extents = {row.position: row.extents for row in table}
        return [row._replace(extents=extents.get(row.position, ())) for row in grant.rows]

    def _index_sums(self, grant: Grant, rows: Sequence[Row]) -> None:
        for content, start, end in grant.zeros:
            self._promise(content, start, end)
            self.compression_saved_bytes += end - start
        for indices in grant.sums:
            each = self._checked_sum([rows[index] for index in indices], KeyStreams(grant.seeds))
            for position in each.added:
                self._sums_by_row[position].append(each)

    def _write_zeros(self, zeros: Sequence[Want]) -> None:
        for content, start, end in zeros:
            partial = self._workspace.partial_of(content)
            partial.finalise_zeros(start, end)
            if partial.complete:
                self._workspace.on_complete(content)

    def _checked_sum(self, rows: Sequence[Row], key_streams: KeyStreams) -> _Sum:
        """Raises `ProtocolError` unless all that is left in the rows' sum is held, or wanted and new."""
        extents: Collection[Extent] = rows[0].extents
        for row in rows[1:]:
            extents = set(extents) ^ set(row.extents)  # one that is in two rows cancels
        if len(rows) > 1 and any(row.position in self._frame_rows for row in rows):
            raise ProtocolError("the grant adds a compressed row to another")
        is_frame = rows[0].position in self._frame_rows
        shortest_row = inflated_length(rows[0]) if is_frame else min(row.length for row in rows)
        packed = Extents(extents)
        is_held = list(self._check_extents(packed, shortest_row, key_streams.ids))
        return _Sum(rows, packed.only(map(operator.not_, is_held)), packed.only(is_held), key_streams)

    def _check_extents(self, extents: Extents, row_length: int, key_streams: range) -> Iterator[bool]:
        """Says of each whether it is held. Any other must be wanted and new."""
        for at, content, start, length in extents.plain():
            if at + length > row_length:
                raise ProtocolError(_BEYOND_THE_END)
            if content in key_streams:
                yield True
            elif self._is_held(content, start, start + length):
                self.coding_saved_bytes += length
                yield True
            else:
                self._promise(content, start, start + length)
                yield False

    def _is_held(self, content: int, start: int, end: int) -> bool:
        if source := self._workspace.held.get(content):
            size = source.size
        elif content in self._workspace.rest and not self._wanted[content].within(start, end):
            size = self._workspace.partial_of(content).size
        else:
            return False
        if end > size:
            raise ProtocolError(_BEYOND_THE_END)
        return True

    def _promise(self, content: int, start: int, end: int) -> None:
        """Note that a grant writes these bytes. Raises `ProtocolError` unless they are wanted and new."""
        open_wants = self._open_wants
        if open_wants.has_content(content) and open_wants.take(content, start, end):
            return
        if not (open_wants.has_content(content) or content in self._workspace.rest):
            raise ProtocolError("the grant needs a file that the client neither has nor wants")
        is_within = start < end <= self._workspace.partial_of(content).size
        raise ProtocolError("the grant would write the same bytes twice" if is_within else _BEYOND_THE_END)

    def _add(self, each: _Sum, row: Row, part: Slice, plain: memoryview) -> None:
        """Add one opened slice to a sum, and finalise the bytes that were waiting only for it."""
        try:
            total = self._running_total(each, row, part, plain)
        except ChangedError:
            return  # a held file has changed; these bytes stay missing, and are asked for again
        is_final = len(each.added) == 1
        for at, content, offset, length in each.wanted.within(part.start, part.end):
            data = total[at : at + length]
            if not (is_final and offset == 0 and self._workspace.take_whole(content, data)):
                self._workspace.partial_of(content).write(offset, data)
                if is_final:
                    self._finalise(content, offset, data)
        each.written.add(part.start, part.end)
        each.added[row.position].add(part.start, part.end)

        for start, end in [] if is_final else each.final_within(part.start, part.end):
            final = total[start - part.start :]
            for at, content, offset, length in each.wanted.within(start, end):
                self._finalise(content, offset, final[at : at + length])

    def _finalise(self, content: int, offset: int, data: memoryview) -> None:
        partial = self._workspace.partial_of(content)
        partial.finalise(offset, data)
        if partial.complete:
            self._workspace.on_complete(content)

    def _running_total(self, each: _Sum, row: Row, part: Slice, plain: memoryview) -> memoryview:
        """The slice, plus what the sum's earlier rows left in the partials, less held content."""
        held = list(each.held.within(part.start, part.end)) if row.position == each.first_row else []
        written = each.written.within(part.start, part.end)
        if not held and not written:
            return plain
        from hushcast.protocol.sums import add_extents

        total = memoryview(bytearray(plain))
        with reusing_folders():
            add_extents(total, held, functools.partial(self._read_held, each.key_streams))
        for start, end in written:
            overlap = total[start - part.start : end - part.start]
            add_extents(overlap, each.wanted.within(start, end), self._read_partial)
        return total

    def _read_held(self, key_streams: KeyStreams, content: int, offset: int, into: memoryview) -> None:
        if content in key_streams.ids:
            key_streams.read(content, offset, into)
        else:
            (self._workspace.held.get(content) or self._workspace.rest[content]).read(offset, into)

    def _read_partial(self, content: int, offset: int, into: memoryview) -> None:
        self._workspace.partial_of(content).read(offset, into)


def inflated_length(row: Row) -> int:
    """Raises `ProtocolError` if the row cannot be a frame."""
    length = sum(extent.length for extent in row.extents)
    if max(length, row.length) > limits.FRAME_BYTES:
        raise ProtocolError(f"the grant has a compressed row of over {limits.FRAME_BYTES:,} bytes")
    return length
