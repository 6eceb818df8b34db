"""Keeps every datagram of a round, and puts together as much of the broadcast as they give."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hushcast.protocol import parity
from hushcast.protocol.datagrams import HEARTBEAT, DatagramBuffer
from hushcast.protocol.layout import Layout
from hushcast.protocol.limits import BLOCK_SYMBOLS
from hushcast.protocol.messages import Row
from hushcast.protocol.repair import recover
from hushcast.protocol.sums import Bytes

KEPT_BYTES = 1 << 29  # a recording is in memory, so of a longer round only the beginning is kept


class Payload(NamedTuple):
    """Bytes, and a mask that is 0xFF for each that was heard and 0 for each that was missed."""

    data: Bytes
    heard: Bytes


class Stream(NamedTuple):
    """As much of a broadcast as was heard."""

    layout: Layout
    blocks: dict[int, Payload]

    def payload(self, row: Row) -> Payload:
        """A row's bytes without its tags."""
        found = Payload(np.zeros(row.length, np.uint8), np.zeros(row.length, np.uint8))
        for block, at, start, end in self.layout.slices(row):
            for target, source in zip(found, self.blocks.get(block, ()), strict=False):
                target[start:end] = source[at : at + end - start]
        return found


class Recording:
    """The symbols that were heard of one round. With no `round_id`, that is the first round to be heard."""

    def __init__(self, datagram_bytes: int, round_id: int | None) -> None:
        self.datagram_bytes = datagram_bytes
        self._round = round_id
        self._symbols: dict[int, dict[int, bytes]] = defaultdict(dict)  # by block, then by index
        self._repaired: set[int] = set()  # blocks, by a repeated symbol or one beyond a full block's
        self._bytes_left = KEPT_BYTES
        self.newest_number = 0  # of the last datagram heard

    def add(self, received: Bytes) -> int:
        """Takes a datagram a line, and returns how many were of the round."""
        if not len(received):
            return 0
        buffer = DatagramBuffer.of_lines(received)
        round_id = buffer.claimed_round if self._round is None else self._round
        batch = buffer.parse(round_id)
        if len(batch.blocks):
            self._round = round_id
            self.newest_number = batch.numbers[-1]
        if self._bytes_left > 0:
            self._bytes_left -= sum(map(len, batch.payloads))
            for block, index, symbol in zip(batch.blocks, batch.symbols, batch.payloads, strict=True):
                if index == HEARTBEAT:
                    continue
                if index >= BLOCK_SYMBOLS or index in self._symbols[block]:
                    self._repaired.add(block)
                if index not in parity.INDICES:
                    self._symbols[block][index] = symbol.tobytes()
        return len(batch.blocks)

    def heard_blocks(self) -> frozenset[int]:
        return frozenset(self._symbols)

    def repaired_blocks(self, layout: Layout) -> frozenset[int]:
        """The blocks of which any kind of repair was heard."""
        coded = (
            block for block, heard in self._symbols.items() if max(heard, default=0) >= layout.symbols(block)
        )
        return frozenset({*self._repaired, *coded})

    def covers(self, layout: Layout) -> bool:
        """Whether more listening would bring nothing."""
        return self._bytes_left <= 0 or all(
            self._symbols.get(block, {}).keys() >= set(range(layout.symbols(block)))
            for block in range(layout.blocks)
        )

    def stream(self, layout: Layout | None) -> Stream:
        """Without the layout from a grant, the stream is taken to end with the last symbol heard."""
        if layout is None:
            last = max(self._symbols, default=0)
            index = max((index for index in self._symbols.get(last, ()) if index < BLOCK_SYMBOLS), default=-1)
            symbol_bytes = Layout(self.datagram_bytes).symbol_bytes
            layout = Layout(self.datagram_bytes, (last * BLOCK_SYMBOLS + index + 1) * symbol_bytes)
        blocks = sorted(block for block in self._symbols if block < layout.blocks)
        return Stream(layout, {block: self._block(block, layout) for block in blocks})

    def _block(self, block: int, layout: Layout) -> Payload:
        count = layout.symbols(block)
        size = layout.symbol_bytes
        heard = self._symbols[block]
        present = np.array([index in heard for index in range(count)])
        mendable = not present.all() and len(heard) >= count
        if mendable and (whole := recover(heard, count, size)) is not None:
            present[:] = True
        else:
            hole = b"\xff" * size  # which must not look like a tag
            whole = b"".join(heard.get(index, hole) for index in range(count))
        return Payload(np.frombuffer(bytearray(whole), np.uint8), np.repeat(present * np.uint8(0xFF), size))
