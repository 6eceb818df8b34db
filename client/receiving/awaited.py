"""Keeps track of the slices of a grant that have not arrived yet. It touches no socket and no disk."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from hushcast.client.receiving.decoder import SealedSlice
from hushcast.errors import ProtocolError
from hushcast.protocol.layout import Layout, Slice
from hushcast.protocol.messages import Grant, Piece
from hushcast.protocol.sealing import KEY_BYTES


class AwaitedSlices:
    """The slices that a client still waits for. They arrive in whole blocks, or privately in pieces."""

    def __init__(self, grant: Grant) -> None:
        """Raises `ProtocolError` if the grant's rows or sums do not fit together."""
        self.layout = Layout(grant.datagram_bytes, grant.stream_bytes)
        self._rows = {row.position: row for row in (grant.table, *grant.rows) if row}
        self._check(grant)
        self.total_bytes = sum(row.length for row in self._rows.values())
        self._slices: dict[int, dict[int, Slice]] = defaultdict(dict)  # by block, then by the row's position
        for row in self._rows.values():
            for part in self.layout.slices(row):
                self._slices[part.block][row.position] = part
        self._pieces = bytearray()  # of the slice that is arriving privately

    @property
    def blocks(self) -> Collection[int]:
        """The blocks that hold an awaited slice."""
        return self._slices.keys()

    def take_block(self, block: int, data: memoryview) -> list[SealedSlice]:
        """Cut the awaited slices out of a block that has arrived."""
        return [
            SealedSlice(self._rows[position], part, data[part.at : part.at + part.sealed_bytes])
            for position, part in self._slices.pop(block).items()
        ]

    def take_piece(self, piece: Piece) -> SealedSlice | None:
        """The slice that this piece completes, if it does."""
        part = self._slices.get(piece.block, {}).get(piece.position)
        if part is None:  # its row has become void meanwhile
            self._pieces = bytearray()
            return None
        self._pieces += piece.data
        if len(self._pieces) < part.sealed_bytes:
            return None
        data, self._pieces = self._pieces, bytearray()
        self._remove(piece.block, piece.position)
        return SealedSlice(self._rows[piece.position], part, memoryview(data))

    def put_back(self, slices: Sequence[SealedSlice]) -> None:
        """Wait again for slices that arrived damaged."""
        for row, part, _ in slices:
            self._slices[part.block][row.position] = part

    def give_up_row(self, position: int) -> list[int]:
        """Stop waiting for a row that will not come. Returns the blocks that are of no more use."""
        if position not in self._rows:
            return []
        blocks = [part.block for part in self.layout.slices(self._rows[position])]
        for block in blocks:
            self._remove(block, position)
        return [block for block in blocks if block not in self._slices]

    def _remove(self, block: int, position: int) -> None:
        if block in self._slices:
            self._slices[block].pop(position, None)
            if not self._slices[block]:
                del self._slices[block]

    def _check(self, grant: Grant) -> None:
        is_repeated = len(self._rows) < len(grant.rows) + (1 if grant.table else 0)
        if is_repeated or any(
            len(row.key) not in (0, KEY_BYTES)
            or row.position + row.length > grant.stream_bytes  # first, as walking a huge row takes long
            or self.layout.end(row) > grant.stream_bytes
            for row in self._rows.values()
        ):
            raise ProtocolError("the grant has a row that is repeated, badly keyed or outside the round")
        if any(max(indices) >= len(grant.rows) or len(set(indices)) < len(indices) for indices in grant.sums):
            raise ProtocolError("the grant adds up rows that it does not have")
