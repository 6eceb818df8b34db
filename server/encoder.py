"""Computes Y_k = A_k B from the library's files, a block at a time."""

import os
from collections.abc import Mapping

import numpy as np

from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.extents import ExtentIndex, add_extents
from hushcast.protocol.folders import ChangedError, Source
from hushcast.protocol.layout import Slice
from hushcast.protocol.sealing import TAG_BYTES, seal
from hushcast.server.broadcast import TABLE, Broadcast


class Encoder:
    """Reads files, so it runs in threads; several may use it at once."""

    def __init__(self, broadcast: Broadcast, sources: Mapping[int, Source]) -> None:
        self._broadcast, self._sources = broadcast, sources
        self._extents: dict[int, ExtentIndex] = {}
        self._tags: dict[tuple[int, int], bytes] = {}
        # The same at every use, or repair symbols would not fit a block as it was first sent.
        self._filler = os.urandom(broadcast.layout.symbol_bytes)
        self.void: set[int] = set()  # rows with a file that has changed

    def slice(self, index: int, part: Slice) -> bytes | None:
        """A sealed slice, the same each time, or None if its row is void."""
        if index in self.void:
            return None
        try:
            sealed = seal(self._broadcast.rows[index].key, part.block, self._sum(index, part).data)
            # A change that left the stamp alone must not put a second text on the wire under one nonce.
            if self._tags.setdefault((index, part.block), sealed[-TAG_BYTES:]) == sealed[-TAG_BYTES:]:
                return sealed
        except ChangedError:
            pass
        self.void.add(index)
        return None

    def block(self, block: int) -> Bytes:
        """A block's symbols. What no slice fills is noise, so the rows' ends do not show."""
        layout = self._broadcast.layout
        data = np.empty(layout.symbols(block) * layout.symbol_bytes, np.uint8)
        end = 0
        for index, part in self._broadcast.slices[block]:
            end = part.at + part.sealed_bytes
            data.data[part.at : end] = self.slice(index, part) or os.urandom(part.sealed_bytes)
        data.data[end:] = self._filler[: len(data) - end]
        return data.reshape(-1, layout.symbol_bytes)

    def _sum(self, index: int, part: Slice) -> Bytes:
        table = self._broadcast.table
        if table is not None and index == TABLE:
            return np.frombuffer(table, np.uint8)[part.start : part.end]
        if index not in self._extents:
            self._extents[index] = ExtentIndex(self._broadcast.rows[index].extents)
        total = np.zeros(part.end - part.start, np.uint8)
        add_extents(total, self._extents[index].within(part.start, part.end), self._read)
        return total

    def _read(self, file: int, offset: int, into: memoryview) -> None:
        self._sources[file].read(offset, into)
