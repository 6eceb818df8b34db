"""Computes Y_k = A_k B from the library's files, a block at a time."""

import contextlib
import os
from collections.abc import Mapping

import numpy as np

from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.extents import ExtentIndex, sum_extents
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
        sealed = memoryview(bytearray(part.sealed_bytes))
        return bytes(sealed) if self._seal(index, part, sealed) else None

    def block(self, block: int) -> Bytes:
        """A block's symbols. What no slice fills is noise, so the rows' ends do not show."""
        layout = self._broadcast.layout
        data = np.empty(layout.symbols(block) * layout.symbol_bytes, np.uint8)
        end = 0
        for index, part in self._broadcast.slices[block]:
            end = part.at + part.sealed_bytes
            if not self._seal(index, part, data.data[part.at : end]):
                data.data[part.at : end] = os.urandom(part.sealed_bytes)
        data.data[end:] = self._filler[: len(data) - end]
        return data.reshape(-1, layout.symbol_bytes)

    def _seal(self, index: int, part: Slice, into: memoryview) -> bool:
        if index not in self.void:
            with contextlib.suppress(ChangedError):
                seal(self._broadcast.rows[index].key, part.block, self._sum(index, part).data, into)
                # A change that left the stamp alone must not put a second text on the wire under one nonce.
                tag = bytes(into[-TAG_BYTES:])
                if self._tags.setdefault((index, part.block), tag) == tag:
                    return True
        self.void.add(index)
        return False

    def _sum(self, index: int, part: Slice) -> Bytes:
        table = self._broadcast.table
        if table is not None and index == TABLE:
            return np.frombuffer(table, np.uint8)[part.start : part.end]
        if index not in self._extents:
            self._extents[index] = ExtentIndex(self._broadcast.rows[index].extents)
        extents = self._extents[index].within(part.start, part.end)
        return sum_extents(part.end - part.start, extents, self._read)

    def _read(self, file: int, offset: int, into: memoryview) -> None:
        self._sources[file].read(offset, into)
