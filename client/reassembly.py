"""Collects datagrams into blocks, and says what is missing. It touches no socket and no clock."""

from collections.abc import Iterable
from itertools import islice, pairwise, takewhile

import numpy as np
from numpy.typing import NDArray

from hushcast.protocol import datagrams, limits
from hushcast.protocol.datagrams import HEARTBEAT, Bytes
from hushcast.protocol.layout import BLOCK_SYMBOLS, Layout
from hushcast.protocol.repair import recover

_IN_ORDER = np.arange(BLOCK_SYMBOLS, dtype="<u2")
_SPARE_SYMBOLS = 8  # a block that these many extra symbols do not decode has been tampered with


class _Block:
    def __init__(self, symbols: int, symbol_bytes: int) -> None:
        self._source = np.empty((symbols, symbol_bytes), np.uint8)
        self._present = np.zeros(symbols, np.bool_)
        self._repair: dict[int, bytes] = {}
        self._tried = symbols - 1  # the most symbols that did not suffice
        self.whole: Bytes | None = None
        self.lacking = symbols

    def add(self, indices: NDArray[np.uint16], payloads: Bytes) -> None:
        if self.whole is not None:
            return
        symbols, first = len(self._source), int(indices[0])
        places: slice | NDArray[np.uint16] = slice(first, first + len(indices))
        if indices.tobytes() != _IN_ORDER[:symbols][places].tobytes():
            is_source = indices < symbols
            for place in np.flatnonzero(~is_source & (indices != HEARTBEAT))[: self.lacking + 2].tolist():
                self._repair[int(indices[place])] = payloads[place].tobytes()
            places, payloads = indices[is_source], payloads[is_source]
        self._source[places] = payloads
        self._present[places] = True
        present = int(np.count_nonzero(self._present))
        known = present + len(self._repair)
        if present == symbols:
            self.whole = self._source
        elif known > self._tried:
            self._tried = known
            self.whole = recover(self._source, self._present, self._repair)
            if self.whole is None and known > symbols + _SPARE_SYMBOLS:
                self.whole = np.zeros_like(self._source)  # fails its check, and is fetched privately
        self.lacking = 0 if self.whole is not None else self._tried + 1 - known


class Reassembly:
    def __init__(self, round_id: int, layout: Layout, blocks: Iterable[int], leading: int = 0) -> None:
        """Blocks below `leading` hold the table of a conventional round, so they are handed out first."""
        self._round, self._layout, self._leading = round_id, layout, leading
        self._needed = dict.fromkeys(sorted(blocks))
        self._open: dict[int, _Block] = {}
        self._frontier = 0  # every block before this one has been sent
        self.received = self.dropped = self.newest = 0
        self.heartbeat = False  # whether the newest datagram was one

    @property
    def done(self) -> bool:
        return not self._needed

    def forget(self, block: int) -> None:
        self._needed.pop(block, None)
        self._open.pop(block, None)

    def needed(self) -> list[int]:
        return list(self._needed)

    def feed(self, received: Bytes) -> list[tuple[int, Bytes]]:
        """Takes a datagram a line, and returns the blocks that are now whole."""
        batch = datagrams.parse(received, self._round)
        count = len(batch.numbers)
        self.dropped += len(received) - count
        if not count:
            return []
        self.received += count
        self.newest = int(batch.numbers[-1])
        self.heartbeat = bool(batch.symbols[-1] == HEARTBEAT)
        self._frontier = max(self._frontier, int(batch.blocks.max()))
        edges = (np.flatnonzero(batch.blocks[1:] != batch.blocks[:-1]) + 1).tolist()
        for start, end in pairwise([0, *edges, count]):
            number = int(batch.blocks[start])
            if number in self._needed and (number in self._open or self._admit(number)):
                self._open[number].add(batch.symbols[start:end], batch.payloads[start:end])
        return self._take_whole()

    def missing(self) -> tuple[tuple[int, int], ...]:
        """Pairs of a block that has been sent and the symbols it still lacks, the earliest first."""
        sent = takewhile(lambda number: number < self._frontier, islice(self._needed, limits.OPEN_BLOCKS))
        pairs = ((n, self._open[n].lacking if n in self._open else self._layout.symbols(n)) for n in sent)
        return tuple(pair for pair in pairs if pair[1])

    def _admit(self, number: int) -> bool:
        """When there is no room, earlier blocks win, as those are the ones that we ask repair for."""
        if len(self._open) >= limits.OPEN_BLOCKS:
            if number > (last := max(self._open)):
                return False
            del self._open[last]
        self._open[number] = _Block(self._layout.symbols(number), self._layout.symbol_bytes)
        return True

    def _take_whole(self) -> list[tuple[int, Bytes]]:
        found = []
        for number, block in sorted(self._open.items()):
            first = next(iter(self._needed))
            if block.whole is not None and (number == first or first >= self._leading):
                found.append((number, block.whole))
                self.forget(number)
        return found
