"""Computes Y_k = A_k B from the library's content, a block at a time."""

import contextlib
import threading
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hushcast.content.descriptors import reusing_folders
from hushcast.content.sources import ChangedError, Source
from hushcast.content.spans import Spans
from hushcast.protocol.extents import ExtentIndex
from hushcast.protocol.layout import Slice
from hushcast.protocol.masks import is_key_stream
from hushcast.protocol.sealing import TAG_BYTES, new_key, seal
from hushcast.protocol.sums import Bytes, sum_extents
from hushcast.server.delivery.slot_encoder import SlotEncoder
from hushcast.server.planning.broadcast import TABLE_ROW, Broadcast


class VoidSlice(NamedTuple):
    """A slice that cannot be sent, because content in it has changed on the disk."""

    block: int
    row: int


class Encoder:
    """Makes the bytes of a broadcast: it reads the extents of a row, adds them up and seals the sum.

    It reads files, so call it in a thread; several threads may use it at once.
    """

    def __init__(
        self,
        broadcast: Broadcast,
        sources: Mapping[int, Source],
        on_void: Callable[[VoidSlice], None] = lambda _: None,
    ) -> None:
        self.broadcast = broadcast
        self._sources = sources
        self._on_void = on_void
        self.void_slices: set[VoidSlice] = set()
        self._extents: dict[int, ExtentIndex] = {}  # by row
        self._tags_lock = threading.Lock()
        # Noise must be the same at every use, or repair symbols would not fit a block as it was first sent.
        self._noise_key = new_key()
        self._slots = SlotEncoder(broadcast.shuffle, self._read) if broadcast.shuffle else None

    def slice(self, row: int, part: Slice) -> memoryview | None:
        """A sealed slice, the same each time, or None if it is void."""
        sealed = memoryview(bytearray(part.sealed_bytes))
        return sealed if self._seal(row, part, np.empty(part.sealed_bytes, np.uint8), sealed) else None

    def block(self, block: int, scratch: Bytes | None = None) -> Bytes:
        """A block's symbols. What no slice fills is noise, so the rows' ends do not show.

        They are made in `scratch`, which has two lines of a block's length. Using the same again is faster.
        """
        layout = self.broadcast.layout
        plain, data = np.empty((2, layout.block_bytes), np.uint8) if scratch is None else scratch
        data = data[: layout.symbols(block) * layout.symbol_bytes]
        unfilled = Spans()
        unfilled.add(0, len(data))
        for row, part in self.broadcast.index.slices_in(block):
            if self._seal(row, part, plain, data.data[part.at : part.at + part.sealed_bytes]):
                unfilled.remove(part.at, part.at + part.sealed_bytes)
        if unfilled:
            seal(self._noise_key, block, memoryview(bytes(len(data) - TAG_BYTES)), plain[: len(data)].data)
            for start, end in unfilled.within(0, len(data)):
                data[start:end] = plain[start:end]
        return np.reshape(data, (-1, layout.symbol_bytes))

    def _seal(self, row: int, part: Slice, scratch: Bytes, into: memoryview) -> bool:
        """Write a sealed slice into a buffer. False if it is void, and the buffer must not be sent."""
        if (void := VoidSlice(part.block, row)) in self.void_slices:
            return False
        with contextlib.suppress(ChangedError), reusing_folders():
            seal(self.broadcast.rows[row].key, part.block, self._add_up(row, part, scratch).data, into)
            if self._is_first_text(row + part.block - self.broadcast.first_block, bytes(into[-TAG_BYTES:])):
                return True
        self.void_slices.add(void)
        self._on_void(void)
        return False

    @cached_property
    def _first_tags(self) -> bytearray:
        """Each slice is in a later row or block than the one before, so the sum of the two is its place."""
        blocks = self.broadcast.layout.blocks - self.broadcast.first_block
        return bytearray((len(self.broadcast.rows) + blocks) * TAG_BYTES)

    def _is_first_text(self, slice_number: int, tag: bytes) -> bool:
        """A change that left a file's stamp alone must not put a second text on the wire under one nonce."""
        with self._tags_lock:
            place = slice(slice_number * TAG_BYTES, (slice_number + 1) * TAG_BYTES)
            if not any(self._first_tags[place]):
                self._first_tags[place] = tag
            return self._first_tags[place] == tag

    def _add_up(self, row: int, part: Slice, scratch: Bytes) -> Bytes:
        if self._slots:
            return self._slots.fill(part.block, scratch[: part.end - part.start])
        table = self.broadcast.table
        if table is not None and row == TABLE_ROW:
            return np.frombuffer(table, np.uint8)[part.start : part.end]
        if frame := self.broadcast.frames.get(row):
            return np.frombuffer(frame.read(part.start, part.end), np.uint8)
        if row not in self._extents:
            self._extents[row] = ExtentIndex(self.broadcast.rows[row].extents)
        extents = self._extents[row].within(part.start, part.end)
        return sum_extents(scratch[: part.end - part.start], extents, self._read)

    def _read(self, content: int, offset: int, into: memoryview) -> None:
        if is_key_stream(content):
            self.broadcast.key_streams.read(content, offset, into)
        elif source := self._sources.get(content):
            source.read(offset, into)
        else:
            raise ChangedError("has left the library")
