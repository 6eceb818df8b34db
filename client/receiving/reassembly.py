"""Collects datagrams into blocks, and says what is missing. It touches no socket and no clock."""

import io
from collections.abc import Iterable, Sequence
from itertools import compress, groupby, islice, takewhile

from hushcast.content.spans import Spans
from hushcast.protocol import limits
from hushcast.protocol.datagrams import HEARTBEAT, DatagramBuffer
from hushcast.protocol.layout import BLOCK_SYMBOLS, Layout

_IN_ORDER = list(range(BLOCK_SYMBOLS))
_EXTRA_REPAIR_SYMBOLS = 2  # kept from one batch, beyond those that a block lacks
_HOPELESS_SYMBOLS = 8  # a block that this many extra symbols do not decode has been tampered with
_VERIFIED_DATAGRAMS = 256  # whose checks are looked at even on a link that has damaged none


class _OpenBlock:
    """The symbols of one block that have arrived. It is `whole` once they give all of it."""

    def __init__(self, symbols: int, symbol_bytes: int) -> None:
        self._count = symbols
        self._symbol_bytes = symbol_bytes
        self._source = io.BytesIO(bytes(symbols * symbol_bytes))  # takes many symbols in one call
        self._is_present = bytearray(symbols)
        self._repair: dict[int, bytes] = {}  # by index
        self._too_few = symbols - 1  # the most symbols that are known not to suffice
        self.whole: bytes | None = None
        self.lacking = symbols

    def add(self, indices: list[int], payloads: Sequence[memoryview]) -> None:
        if self.whole is None:
            self._store(indices, payloads)
            self._try_to_complete()

    def _store(self, indices: list[int], payloads: Sequence[memoryview]) -> None:
        first, end = indices[0], min(self._count, indices[0] + len(indices))
        if indices == _IN_ORDER[first:end]:  # the usual case, and the quickest copy
            self._source.seek(first * self._symbol_bytes)
            self._source.writelines(payloads)
            self._is_present[first:end] = b"\1" * len(indices)
            return
        repair_left = self.lacking + _EXTRA_REPAIR_SYMBOLS
        for index, payload in zip(indices, payloads, strict=True):
            if index < self._count:
                self._source.seek(index * self._symbol_bytes)
                self._source.write(payload)
                self._is_present[index] = True
            elif index != HEARTBEAT and repair_left:
                self._repair[index], repair_left = payload.tobytes(), repair_left - 1

    def _try_to_complete(self) -> None:
        present = self._is_present.count(True)
        known = present + len(self._repair)
        if present == self._count:
            self.whole = self._source.getvalue()
        elif known > self._too_few:
            self._too_few = known
            self.whole = self._recover()
            if self.whole is None and known > self._count + _HOPELESS_SYMBOLS:
                self.whole = self._source.getvalue()  # which fails its tags, and is fetched privately
        self.lacking = 0 if self.whole is not None else self._too_few + 1 - known

    def _recover(self) -> bytes | None:
        from hushcast.protocol.repair import recover  # only a link with loss pays for this

        source, size = self._source.getvalue(), self._symbol_bytes
        present = compress(range(self._count), self._is_present)
        symbols = {index: source[index * size : (index + 1) * size] for index in present}
        return recover(symbols | self._repair, self._count, size)


class Reassembly:
    """Puts together the blocks that one client needs of a round, and counts what it hears."""

    def __init__(self, round_id: int, layout: Layout, blocks: Iterable[int], table_blocks: int = 0) -> None:
        """The first `table_blocks` hold the table of a conventional round, so they are handed out first."""
        self._round = round_id
        self._layout = layout
        self._table_blocks = table_blocks
        self._needed = Spans()
        for block in blocks:
            self._needed.add(block, block + 1)
        self._open: dict[int, _OpenBlock] = {}
        self._first_unsent = 0  # every block before this one has been sent
        self.received = self.dropped = 0  # datagrams
        self.newest = 0  # the number of the last one
        self.newest_is_heartbeat = self._has_seen_damage = False

    @property
    def done(self) -> bool:
        return not self._needed

    def stop(self) -> None:
        """Collect no more blocks."""
        self._needed = Spans()
        self._open.clear()

    def forget(self, block: int) -> None:
        """Stop collecting a block."""
        self._needed.remove(block, block + 1)
        self._open.pop(block, None)

    def on_damage(self) -> None:
        """From now on, look at the check of every datagram.

        Until then few are, since that takes longer than all else here, and UDP's own checksum nearly always
        does the job. What it lets through fails its block's tag, and so costs that one block.
        """
        self._has_seen_damage = True

    def feed(self, buffer: DatagramBuffer) -> list[tuple[int, bytes]]:
        """Take in some datagrams. Returns the blocks that are now whole, each with its bytes."""
        is_early = self.received < _VERIFIED_DATAGRAMS
        batch = buffer.parse(self._round, verify=is_early or self._has_seen_damage)
        count = len(batch.numbers)
        if is_early and count < buffer.count and count < len(buffer.parse(self._round, verify=False).numbers):
            self.on_damage()
        self.dropped += buffer.count - count
        if not count:
            return []
        self.received += count
        self.newest = batch.numbers[-1]
        self.newest_is_heartbeat = batch.symbols[-1] == HEARTBEAT
        start = 0
        for block, run in groupby(batch.blocks):
            end = start + len(list(run))
            self._first_unsent = max(self._first_unsent, block)
            if block in self._needed and (block in self._open or self._try_to_open(block)):
                self._open[block].add(list(batch.symbols[start:end]), batch.payloads[start:end])
            start = end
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

    def _take_whole_blocks(self) -> list[tuple[int, bytes]]:
        found = []
        for block, collected in sorted(self._open.items()):
            earliest = next(iter(self._needed))
            waits_for_table = earliest < self._table_blocks and block != earliest
            if collected.whole is not None and not waits_for_table:
                found.append((block, collected.whole))
                self.forget(block)
        return found
