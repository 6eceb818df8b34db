"""Keeps every datagram of a round, and puts together as much of the broadcast as they give."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from hushcast.protocol import datagrams
from hushcast.protocol.datagrams import HEARTBEAT, Bytes
from hushcast.protocol.layout import BLOCK_SYMBOLS, Layout
from hushcast.protocol.messages import Row
from hushcast.protocol.repair import recover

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
        self.datagram_bytes, self._round = datagram_bytes, round_id
        self._symbols: dict[int, dict[int, Bytes]] = defaultdict(dict)  # by block, then by index
        self._bytes_left = KEPT_BYTES
        self.newest_number = 0  # of the last datagram heard

    def add(self, received: Bytes) -> int:
        """Takes a datagram a line, and returns how many were of the round."""
        if not len(received):
            return 0
        round_id = datagrams.claimed_round(received) if self._round is None else self._round
        batch = datagrams.parse(received, round_id)
        if len(batch.blocks):
            self._round, self.newest_number = round_id, int(batch.numbers[-1])
        if self._bytes_left > 0:
            self._bytes_left -= batch.payloads.size
            places = zip(batch.blocks.tolist(), batch.symbols.tolist(), batch.payloads.copy(), strict=True)
            for block, index, symbol in places:
                if index != HEARTBEAT:
                    self._symbols[block][index] = symbol
        return len(batch.blocks)

    def heard_blocks(self) -> frozenset[int]:
        return frozenset(self._symbols)

    def repaired_blocks(self, layout: Layout) -> frozenset[int]:
        """The blocks of which a repair symbol was heard."""
        return frozenset(
            block for block, heard in self._symbols.items() if max(heard) >= layout.symbols(block)
        )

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
        source = np.full((count, layout.symbol_bytes), 0xFF, np.uint8)  # a hole must not look like a tag
        present, repair = np.zeros(count, np.bool_), {}
        for index, symbol in self._symbols[block].items():
            if index < count:
                source[index], present[index] = symbol, True
            else:
                repair[index] = symbol.tobytes()
        mendable = not present.all() and len(self._symbols[block]) >= count
        if mendable and (whole := recover(source, present, repair)) is not None:
            source, present = whole, np.ones_like(present)
        return Payload(source.reshape(-1), np.repeat(present * np.uint8(0xFF), layout.symbol_bytes))
