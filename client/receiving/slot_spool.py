"""Keeps a client's slots of a strict round, unopened, until it has left the network.

Opening, hashing and storing them during the round would make a client with more to do answer later, and a
listener can time that. So a client does the same work for each block, whoever's slots are in it.
"""

import os
import threading
from collections.abc import Iterator, Sequence

from hushcast.client.receiving.decoder import Decoder, SealedSlice
from hushcast.errors import ProtocolError
from hushcast.protocol import bitmaps, limits
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Grant, Share
from hushcast.protocol.sealing import KEY_BYTES, unseal_into
from hushcast.protocol.slots import SlotLayout, is_signed


class SlotSpool:
    """Takes the decoder's place in a transfer. It touches the disk, so call it in one thread at a time."""

    compression_saved_bytes = coding_saved_bytes = 0

    def __init__(self, descriptor: int) -> None:
        """The descriptor is that of an empty file."""
        self._descriptor = descriptor
        self._offsets: dict[int, int] = {}  # by block: where our slots of it begin in the file
        self._end = 0

    def add(self, grant: Grant) -> None:
        """Raises `ProtocolError` unless this is the grant of a strict round."""
        self._grant = grant
        self._share, self._slots = _checked(grant)
        self._plain = memoryview(bytearray(self._slots.bytes_per_block))

    def accept(self, slices: Sequence[SealedSlice]) -> bool:
        """Keep our slots of a block, or return False if the block is not the server's."""
        [(row, part, sealed)] = slices
        plain = self._plain
        is_open = len(sealed) == part.sealed_bytes and unseal_into(row.key, part.block, sealed, plain)
        if not (is_open and is_signed(self._share.signer, part.block, plain)):
            return False
        # All slots are written, with ours first. Those of the next block overwrite the others.
        is_ours = self._which_are_ours(part.block)
        slots = self._slots.cut(plain)
        order = sorted(range(len(slots)), key=is_ours.__getitem__, reverse=True)
        data = memoryview(b"".join(slots[place] for place in order))
        written = 0
        while written < len(data):
            written += os.pwrite(self._descriptor, data[written:], self._end + written)
        self._offsets[part.block] = self._end
        self._end += sum(is_ours) * self._slots.slot_bytes
        return True

    def empty_into(self, decoder: Decoder, stop: threading.Event) -> None:
        """A slot that has not come, or does not open, leaves its bytes missing."""
        table, row = self._share.table, self._share.row
        grant = self._grant
        decoder.add(Grant(grant.round, grant.datagram_bytes, 0, (row,), ((0,),), grant.report_ms, table))
        parts = ((each, part) for each in (table, row) for part in self._slots.slices(each))
        for (each, part), offset in zip(parts, self._offsets_of_ours(), strict=True):
            if stop.is_set():
                return
            if offset is not None:
                sealed = os.pread(self._descriptor, part.sealed_bytes, offset)
                decoder.accept([SealedSlice(each, part, memoryview(sealed))])

    def _which_are_ours(self, block: int) -> list[bool]:
        first = block * self._slots.per_block
        return [bitmaps.has(self._share.slots, first + place) for place in range(self._slots.per_block)]

    def _offsets_of_ours(self) -> Iterator[int | None]:
        """Where each of our slots is in the file, if it has come."""
        for block in range(self._slots.layout.blocks):
            first = self._offsets.get(block)
            for number in range(sum(self._which_are_ours(block))):
                yield None if first is None else first + number * self._slots.slot_bytes


def _checked(grant: Grant) -> tuple[Share, SlotLayout]:
    share = grant.share
    layout = Layout(grant.datagram_bytes, grant.stream_bytes)
    if (
        share
        and grant.stay
        and not (grant.table or grant.bytes_to_come)
        and 0 < layout.blocks <= limits.SLOTS
    ):
        slots = SlotLayout(layout)
        ours = int.from_bytes(share.slots, "little")
        if (
            [row[:2] for row in grant.rows] == [(0, layout.blocks * slots.bytes_per_block)]
            and len(share.table.key) == len(share.row.key) == KEY_BYTES
            and share.table.position != share.row.position
            and ours.bit_length() <= slots.count
            and ours.bit_count() == slots.slots_for(share.table.length) + slots.slots_for(share.row.length)
        ):
            return share, slots
    raise ProtocolError("the grant is not one of a strict round")
