"""Keeps track of the granted slices that have not arrived yet. It touches no socket and no disk."""

from collections.abc import Sequence
from itertools import pairwise
from operator import attrgetter

from hushcast.client.receiving.decoder import SealedSlice
from hushcast.content.spans import Spans
from hushcast.errors import ProtocolError
from hushcast.protocol.layout import Layout, RowIndex, Slice
from hushcast.protocol.messages import Grant, Piece, Row, Void
from hushcast.protocol.sealing import KEY_BYTES


class AwaitedSlices:
    """The slices that a client still waits for. They arrive in whole blocks, or privately in pieces.

    `blocks` are those that hold an awaited slice.
    """

    def __init__(self, datagram_bytes: int) -> None:
        self.layout = Layout(datagram_bytes)
        self.total_bytes = 0
        self.blocks = Spans()
        self._rows: dict[int, Row] = {}  # by position
        self._index = RowIndex(self.layout, [])
        # For a block of which only some slices are awaited: those, by their rows' positions.
        self._begun: dict[int, dict[int, Slice]] = {}
        self._pieces = bytearray()  # of the slice that is arriving privately
        self._pieces_of: tuple[int, int] | None = None  # its row's position, and its block

    def add(self, grant: Grant) -> Spans:
        """Wait for a segment's rows, and return their blocks. Raises `ProtocolError` if they do not fit."""
        rows = sorted(filter(None, (grant.table, *grant.rows)), key=attrgetter("position"))
        self._check(grant, rows)
        self.layout = Layout(grant.datagram_bytes, grant.stream_bytes)
        self.total_bytes += sum(row.length for row in rows)
        self._index.extend(rows)
        new_blocks = self._index.blocks_of(range(len(self._rows), len(self._index.rows)))
        self._rows |= {row.position: row for row in rows}
        for span in new_blocks.within(0, self.layout.blocks):
            self.blocks.add(*span)
        return new_blocks

    def take_block(self, block: int, data: memoryview) -> list[SealedSlice]:
        """Cut the awaited slices out of a block that has arrived."""
        slices = self._slices_in(block)
        self._finish(block)
        return [
            SealedSlice(self._rows[position], part, data[part.at : part.at + part.sealed_bytes])
            for position, part in slices.items()
        ]

    def take_piece(self, piece: Piece) -> SealedSlice | None:
        """The slice that this piece completes, if it does."""
        part = self._slices_in(piece.block).get(piece.position)
        if part is None:  # its row has become void meanwhile
            return None
        if self._pieces_of != (piece.position, piece.block):  # or that of the pieces before
            self._pieces_of = (piece.position, piece.block)
            self._pieces = bytearray()
        self._pieces += piece.data
        if len(self._pieces) < part.sealed_bytes:
            return None
        data = self._pieces
        self._pieces = bytearray()
        self._remove(piece.block, piece.position)
        return SealedSlice(self._rows[piece.position], part, memoryview(data))

    def put_back(self, slices: Sequence[SealedSlice]) -> None:
        """Wait again for slices that arrived damaged."""
        for row, part, _ in slices:
            self._begun.setdefault(part.block, {})[row.position] = part
            self.blocks.add(part.block, part.block + 1)

    def give_up(self, void: Void) -> list[int]:
        """Stop waiting for slices that will not come. Returns the blocks that are of no more use."""
        if void.position not in self._rows:
            return []
        blocks = self.layout.blocks_of(self._rows[void.position]) if void.block is None else [void.block]
        for block in blocks:
            self._remove(block, void.position)
        return [block for block in blocks if block not in self.blocks]

    def _slices_in(self, block: int) -> dict[int, Slice]:
        if block not in self.blocks:
            return {}
        if block not in self._begun:
            rows = self._index.rows
            self._begun[block] = {rows[row].position: part for row, part in self._index.slices_in(block)}
        return self._begun[block]

    def _remove(self, block: int, position: int) -> None:
        slices = self._slices_in(block)
        slices.pop(position, None)
        if not slices:
            self._finish(block)

    def _finish(self, block: int) -> None:
        self._begun.pop(block, None)
        self.blocks.remove(block, block + 1)

    def _check(self, grant: Grant, rows: Sequence[Row]) -> None:
        earlier = self.layout
        if grant.datagram_bytes != earlier.datagram_bytes or grant.stream_bytes < earlier.stream_bytes:
            raise ProtocolError("the grant does not continue the segment before it")
        if (
            any(len(row.key) not in (0, KEY_BYTES) for row in rows)
            or any(earlier.end(row) > following.position for row, following in pairwise(rows))
            or (rows and rows[0].position < earlier.blocks * earlier.block_bytes)
            or (rows and earlier.end(rows[-1]) > grant.stream_bytes)
        ):
            raise ProtocolError("the grant has a row that is repeated, badly keyed or outside the round")
        if any(max(indices) >= len(grant.rows) or len(set(indices)) < len(indices) for indices in grant.sums):
            raise ProtocolError("the grant adds up rows that it does not have")
