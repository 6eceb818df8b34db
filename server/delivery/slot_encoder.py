"""Fills the blocks of a strict round with the clients' sealed slots."""

import contextlib

import numpy as np

from hushcast.content.sources import ChangedError
from hushcast.protocol.extents import ExtentIndex
from hushcast.protocol.sealing import TAG_BYTES, new_key, seal
from hushcast.protocol.sums import Bytes, Reader, sum_extents
from hushcast.server.planning.shuffle import Shuffle


class SlotEncoder:
    """Makes the bytes of the outer row. It reads files, so call it in a thread."""

    def __init__(self, shuffle: Shuffle, read: Reader) -> None:
        self._shuffle = shuffle
        self._read = read
        self._extents = [ExtentIndex(row.extents) for row in shuffle.rows]
        self._noise_key = new_key()

    def fill(self, block: int, data: Bytes) -> Bytes:
        """Write a block's part of the outer row into `data`. What no slice fills is noise.

        So is a slot whose file has changed. Telling its client would show a listener who wants that file.
        """
        shuffle = self._shuffle
        seal(self._noise_key, block, memoryview(bytes(len(data) - TAG_BYTES)), data.data)
        slots = shuffle.slots.cut(data.data)
        scratch = np.empty(shuffle.slots.slot_bytes, np.uint8)
        for place, client, row, part in shuffle.slices_in(block):
            with contextlib.suppress(ChangedError):
                if row is shuffle.table_rows[client]:
                    plain = memoryview(shuffle.tables[client])[part.start : part.end]
                else:
                    extents = self._extents[client].within(part.start, part.end)
                    plain = sum_extents(scratch[: part.end - part.start], extents, self._read).data
                seal(row.key, part.block, plain, slots[place][: part.sealed_bytes])
        shuffle.signer.sign(block, data.data)
        return data
