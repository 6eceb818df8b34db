"""Keeps track of the slices of a grant that have not arrived yet. It touches no socket and no disk."""

from collections.abc import Sequence
from itertools import pairwise
from operator import attrgetter

from hushcast.client.receiving.decoder import SealedSlice
from hushcast.errors import ProtocolError
from hushcast.protocol.layout import Layout, RowIndex, Slice
from hushcast.protocol.messages import Grant, Piece
from hushcast.protocol.sealing import KEY_BYTES


class AwaitedSlices:
    """The slices that a client still waits for. They arrive in whole blocks, or privately in pieces.

    `blocks` are those that hold an awaited slice.
    """

    def __init__(self, grant: Grant) -> None:
        """Raises `ProtocolError` if the grant's rows or sums do not fit together."""
        self.layout = Layout(grant.datagram_bytes, grant.stream_bytes)
        rows = sorted(filter(None, (grant.table, *grant.rows)), key=attrgetter("position"))
        self._rows = {row.position: row for row in rows}
        self._check(grant)
        self.total_bytes = sum(row.length for row in rows)
        self._positions = list(self._rows)
        self._index = RowIndex(self.layout, rows)
        self.blocks = self._index.blocks_of(range(len(rows)))
        # For a block of which only some slices are awaited: those, by their rows' positions.
        self._begun: dict[int, dict[int, Slice]] = {}
        self._pieces = bytearray()  # of the slice that is arriving privately
        self._pieces_of: tuple[int, int] | None = None  # its row's position, and its block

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

    def give_up_row(self, position: int) -> list[int]:
        """Stop waiting for a row that will not come. Returns the blocks that are of no more use."""
        if position not in self._rows:
            return []
        blocks = self.layout.blocks_of(self._rows[position])
        for block in blocks:
            self._remove(block, position)
        return [block for block in blocks if block not in self.blocks]

    def _slices_in(self, block: int) -> dict[int, Slice]:
        if block not in self.blocks:
            return {}
        if block not in self._begun:
            self._begun[block] = {self._positions[row]: part for row, part in self._index.slices_in(block)}
        return self._begun[block]

    def _remove(self, block: int, position: int) -> None:
        slices = self._slices_in(block)
        slices.pop(position, None)
        if not slices:
            self._finish(block)

    def _finish(self, block: int) -> None:
        self._begun.pop(block, None)
        self.blocks.remove(block, block + 1)

    def _check(self, grant: Grant) -> None:
        rows = list(self._rows.values())
        is_repeated = len(rows) < len(grant.rows) + (1 if grant.table else 0)
        if (
            is_repeated
            or any(len(row.key) not in (0, KEY_BYTES) for row in rows)
            or any(self.layout.end(row) > following.position for row, following in pairwise(rows))
            or (rows and self.layout.end(rows[-1]) > grant.stream_bytes)
        ):
            raise ProtocolError("the grant has a row that is repeated, badly keyed or outside the round")
        if any(max(indices) >= len(grant.rows) or len(set(indices)) < len(indices) for indices in grant.sums):
            raise ProtocolError("the grant adds up rows that it does not have")
