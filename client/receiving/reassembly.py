"""Collects datagrams into blocks, and says what is missing. It touches no socket and no clock."""

from collections.abc import Iterable
from itertools import islice, pairwise, takewhile

import numpy as np
from numpy.typing import NDArray

from hushcast.content.spans import Spans
from hushcast.protocol import datagrams, limits
from hushcast.protocol.datagrams import HEARTBEAT, Bytes
from hushcast.protocol.layout import BLOCK_SYMBOLS, Layout
from hushcast.protocol.repair import recover

_IN_ORDER = np.arange(BLOCK_SYMBOLS, dtype="<u2")
_EXTRA_REPAIR_SYMBOLS = 2  # kept from one batch, beyond those that a block lacks
_HOPELESS_SYMBOLS = 8  # a block that this many extra symbols do not decode has been tampered with


class _OpenBlock:
    """The symbols of one block that have arrived. It is `whole` once they give all of it."""

    def __init__(self, symbols: int, symbol_bytes: int) -> None:
        self._source = np.empty((symbols, symbol_bytes), np.uint8)
        self._present = np.zeros(symbols, np.bool_)
        self._repair: dict[int, bytes] = {}
        self._too_few = symbols - 1  # the most symbols that are known not to suffice
        self.whole: Bytes | None = None
        self.lacking = symbols

    def add(self, indices: NDArray[np.uint16], payloads: Bytes) -> None:
        if self.whole is None:
            self._store(indices, payloads)
            self._try_to_complete()

    def _store(self, indices: NDArray[np.uint16], payloads: Bytes) -> None:
        symbols, first = len(self._source), int(indices[0])
        run = slice(first, first + len(indices))
        if indices.tobytes() == _IN_ORDER[:symbols][run].tobytes():  # the usual case, and the quickest copy
            self._source[run], self._present[run] = payloads, True
            return
        is_source = indices < symbols
        self._source[indices[is_source]] = payloads[is_source]
        self._present[indices[is_source]] = True
        repair_lines = np.flatnonzero(~is_source & (indices != HEARTBEAT))
        for line in repair_lines[: self.lacking + _EXTRA_REPAIR_SYMBOLS].tolist():
            self._repair[int(indices[line])] = payloads[line].tobytes()

    def _try_to_complete(self) -> None:
        symbols, present = len(self._source), int(np.count_nonzero(self._present))
        known = present + len(self._repair)
        if present == symbols:
            self.whole = self._source
        elif known > self._too_few:
            self._too_few = known
            self.whole = recover(self._source, self._present, self._repair)
            if self.whole is None and known > symbols + _HOPELESS_SYMBOLS:
                self.whole = np.zeros_like(self._source)  # fails its check, and is fetched privately
        self.lacking = 0 if self.whole is not None else self._too_few + 1 - known


class Reassembly:
    """Puts together the blocks that one client needs of a round, and counts what it hears."""

    def __init__(self, round_id: int, layout: Layout, blocks: Iterable[int], table_blocks: int = 0) -> None:
        """The first `table_blocks` hold the table of a conventional round, so they are handed out first."""
        self._round, self._layout, self._table_blocks = round_id, layout, table_blocks
        self._needed = Spans()
        for block in blocks:
            self._needed.add(block, block + 1)
        self._open: dict[int, _OpenBlock] = {}
        self._first_unsent = 0  # every block before this one has been sent
        self.received = self.dropped = 0  # datagrams
        self.newest = 0  # the number of the last one
        self.newest_is_heartbeat = False

    @property
    def done(self) -> bool:
        return not self._needed

    def needed(self, most: int | None = None) -> list[int]:
        """The blocks that are still being collected, the earliest first."""
        return list(islice(self._needed, most))

    def forget(self, block: int) -> None:
        """Stop collecting a block."""
        self._needed.remove(block, block + 1)
        self._open.pop(block, None)

    def feed(self, received: Bytes) -> list[tuple[int, Bytes]]:
        """Take a datagram a line. Returns the blocks that are now whole, each with its symbols."""
        batch = datagrams.parse(received, self._round)
        count = len(batch.numbers)
        self.dropped += len(received) - count
        if not count:
            return []
        self.received += count
        self.newest = int(batch.numbers[-1])
        self.newest_is_heartbeat = bool(batch.symbols[-1] == HEARTBEAT)
        self._first_unsent = max(self._first_unsent, int(batch.blocks.max()))
        block_changes = (np.flatnonzero(batch.blocks[1:] != batch.blocks[:-1]) + 1).tolist()
        for start, end in pairwise([0, *block_changes, count]):
            block = int(batch.blocks[start])
            if block in self._needed and (block in self._open or self._try_to_open(block)):
                self._open[block].add(batch.symbols[start:end], batch.payloads[start:end])
        return self._take_whole_blocks()

    def missing(self) -> tuple[tuple[int, int], ...]:
        """Pairs of a block that has been sent and the symbols that it still lacks, the earliest first."""
        sent = takewhile(lambda block: block < self._first_unsent, islice(self._needed, limits.OPEN_BLOCKS))
        return tuple((block, lacking) for block in sent if (lacking := self._lacking(block)))

    def _lacking(self, block: int) -> int:
        return self._open[block].lacking if block in self._open else self._layout.symbols(block)

    def _try_to_open(self, block: int) -> bool:
        """At the limit of open blocks, the earlier ones win, as those are the ones that we ask repair for."""
        if len(self._open) >= limits.OPEN_BLOCKS:
            last = max(self._open)
            if block > last:
                return False
            del self._open[last]
        self._open[block] = _OpenBlock(self._layout.symbols(block), self._layout.symbol_bytes)
        return True

    def _take_whole_blocks(self) -> list[tuple[int, Bytes]]:
        found = []
        for block, collected in sorted(self._open.items()):
            earliest = next(iter(self._needed))
            waits_for_table = earliest < self._table_blocks and block != earliest
            if collected.whole is not None and not waits_for_table:
                found.append((block, collected.whole))
                self.forget(block)
        return found
