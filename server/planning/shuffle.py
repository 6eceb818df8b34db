"""Deals out the slots of a strict round at random. `protocol/slots.py` describes them."""

import math
import random
from collections.abc import Iterator, Sequence

import numpy as np

from hushcast.errors import InputError
from hushcast.protocol import limits
from hushcast.protocol.layout import Layout, Slice
from hushcast.protocol.messages import Row, Share
from hushcast.protocol.sealing import new_key
from hushcast.protocol.slots import BlockSigner, SlotLayout
from hushcast.protocol.table import write_table
from hushcast.server.planning.defences import padded
from hushcast.server.planning.id_spaces import rows_as_told


class Shuffle:
    """Which part of which client's rows is in each slot.

    A client has one row, and before it a table with that row's extents. The table travels in slots too, since
    in a grant its length would show how many files the client wants.
    """

    def __init__(self, rows: Sequence[Row], datagram_bytes: int, rng: random.Random) -> None:
        """`rows` has one for each client. Raises `InputError` if they do not fit into one round."""
        self.signer = BlockSigner()
        self.tables = [write_table(rows_as_told([row])) for row in rows]
        self.rows = rows
        self.table_rows = [Row(0, len(table), new_key(), ()) for table in self.tables]
        self.slots = _padded_layout([row.length for row in (*rows, *self.table_rows)], datagram_bytes)
        counts = [
            self.slots.slots_for(table.length) + self.slots.slots_for(row.length)
            for table, row in zip(self.table_rows, rows, strict=True)
        ]
        order = random_order(self.slots.count, rng)
        self._places = [np.sort(each) for each in np.split(order, np.cumsum(counts))[:-1]]  # by client
        self._owners = np.full(self.slots.count, -1)
        for client, places in enumerate(self._places):
            self._owners[places] = client

    def share(self, client: int) -> Share:
        """What a client is told. Its slots are as likely to be any others, whatever the others want."""
        return Share(
            table=self.table_rows[client],
            row=self.rows[client]._replace(extents=()),
            slots=np.packbits(self._owners == client, bitorder="little").tobytes(),
            signer=self.signer.public_key,
        )

    def slices_in(self, block: int) -> Iterator[tuple[int, int, Row, Slice]]:
        """For each slot that is not padding: its place in the block, its client, and the part of its row."""
        first = block * self.slots.per_block
        for place, client in enumerate(self._owners[first : first + self.slots.per_block].tolist()):
            if client >= 0:
                row = self.table_rows[client]
                number = int(self._places[client].searchsorted(first + place))
                if number >= (table_slots := self.slots.slots_for(row.length)):
                    row = self.rows[client]
                    number -= table_slots
                yield place, client, row, self.slots.slice_of(row, number)


def random_order(count: int, rng: random.Random) -> np.ndarray[tuple[int], np.dtype[np.int64]]:
    """A permutation that is as unpredictable as `rng`. numpy's own generators are not made for secrets."""
    return np.argsort(np.frombuffer(rng.randbytes(8 * count), np.uint64)).reshape(count)


def _padded_layout(lengths: Sequence[int], datagram_bytes: int) -> SlotLayout:
    """The shortest stream that holds rows of these lengths, of those whose number of blocks is padded."""
    block_bytes = Layout(datagram_bytes).block_bytes
    blocks = math.ceil(sum(lengths) / block_bytes)
    while (blocks := padded(blocks)) <= limits.SLOTS:
        slots = SlotLayout(Layout(datagram_bytes, blocks * block_bytes))
        if sum(map(slots.slots_for, lengths)) <= slots.count:
            return slots
        blocks += 1
    most = limits.SLOTS * block_bytes / 1e9
    raise InputError(f"a round with strict privacy holds at most {most:.0f} GB; ask for less at once")
