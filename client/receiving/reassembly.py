"""Collects datagrams into blocks, and says what is missing. It touches no socket and no clock."""

import io
import math
from collections.abc import Callable, Iterable, Sequence
from itertools import islice, takewhile

from hushcast.content.spans import Spans
from hushcast.protocol import limits, parity
from hushcast.protocol.datagrams import HEARTBEAT, DatagramBuffer
from hushcast.protocol.layout import Layout
from hushcast.protocol.limits import BLOCK_SYMBOLS

_EXTRA_REPAIR_SYMBOLS = 2  # kept from one batch, beyond those that a block lacks
_HOPELESS_SYMBOLS = 8  # a block that this many extra symbols do not decode has been tampered with
_VERIFIED_DATAGRAMS = 256  # whose checks are looked at, at the start and after a first damage


class _OpenBlock:
    """The symbols of one block that have arrived. It is `whole` once they give all of it."""

    def __init__(self, symbols: int, symbol_bytes: int) -> None:
        self._count = symbols
        self._symbol_bytes = symbol_bytes
        self._buffer = io.BytesIO(bytes(symbols * symbol_bytes))  # which takes many symbols in one call
        self.lost = (1 << symbols) - 1  # a bit for each of the block's own symbols that has not arrived
        self._repair: dict[int, bytes] = {}  # by index
        self._too_few = symbols - 1  # the most symbols that are known not to suffice
        self.whole: bytes | None = None

    @property
    def lacking(self) -> int:
        """How many more symbols it needs, of any kind."""
        return 0 if self.whole is not None else max(1, self._too_few + 1 - self._known)

    @property
    def _known(self) -> int:
        return self._count - self.lost.bit_count() + len(self._repair)

    def add(self, first: int, payloads: Sequence[memoryview]) -> None:
        """Store consecutive symbols. If that makes it recoverable, call `recover` before the next batch."""
        if self.whole is not None or first == HEARTBEAT:
            return
        if first in parity.INDICES:  # each is a run by itself
            self._mend(first - parity.FIRST_INDEX, payloads[0])
            return
        own = max(0, min(len(payloads), self._count - first))
        if own:
            self._buffer.seek(first * self._symbol_bytes)
            self._buffer.writelines(payloads[:own])
            self.lost &= ~((1 << own) - 1 << first)
            if not self.lost:
                self.whole = self._buffer.getvalue()
        for index, payload in enumerate(payloads[own:], first + own):
            if self._known <= self._too_few + _EXTRA_REPAIR_SYMBOLS:
                self._repair[index] = payload.tobytes()

    def _mend(self, which: int, payload: memoryview) -> None:
        if mended := parity.mended_by(which, self.lost):
            size = self._symbol_bytes
            index = mended.bit_length() - 1
            others = (each for each in parity.MEMBERS[which] if each < self._count and each != index)
            with self._buffer.getbuffer() as block:
                symbol = parity.xor(
                    [payload, *(block[each * size : (each + 1) * size] for each in others)], size
                )
            self.add(index, [memoryview(symbol)])

    @property
    def is_recoverable(self) -> bool:
        return self.whole is None and self._known > self._too_few

    def recover(self) -> None:
        """Try to make the block whole with RaptorQ, which takes milliseconds."""
        from hushcast.protocol.repair import recover  # only a link with heavy loss pays for this

        source = self._buffer.getvalue()
        size = self._symbol_bytes
        present = (index for index in range(self._count) if not self.lost >> index & 1)
        symbols = {index: source[index * size : (index + 1) * size] for index in present}
        self._too_few = self._known
        self.whole = recover(symbols | self._repair, self._count, size)
        if self.whole is None and self._known > self._count + _HOPELESS_SYMBOLS:
            self.whole = source  # which fails its tags, and is fetched privately


class Reassembly:
    """Puts together the blocks that one client needs of a round, and counts what it hears."""

    def __init__(self, round_id: int, layout: Layout, blocks: Iterable[int], table_blocks: int = 0) -> None:
        """The first `table_blocks` hold the table of a conventional round, so they are handed out first."""
        self._round = round_id
        self._table_blocks = table_blocks
        self._needed = Spans()
        self._last_blocks: dict[int, int] = {}  # of the segments, each with its symbols
        self.extend(layout, blocks)
        self._open: dict[int, _OpenBlock] = {}
        self._first_unsent = 0  # every block before this one has been sent
        self.received = self.dropped = 0  # datagrams
        self.newest = 0  # the number of the last one
        self.newest_is_heartbeat = self._has_seen_damage = False
        self._verify_until: float = _VERIFIED_DATAGRAMS  # have been received

    @property
    def done(self) -> bool:
        return not self._needed

    def extend(self, layout: Layout, blocks: Iterable[int]) -> None:
        """Collect these blocks of a further segment too."""
        self._layout = layout
        self._last_blocks.setdefault(layout.blocks - 1, layout.symbols(layout.blocks - 1))
        for block in blocks:
            self._needed.add(block, block + 1)

    def is_ahead(self, buffer: DatagramBuffer) -> bool:
        """Whether the last datagram is of a segment that has not been granted yet."""
        round_id, block, symbol = buffer.last_header()
        return round_id == self._round and block >= self._layout.blocks and symbol != HEARTBEAT

    def stop(self) -> None:
        """Collect no more blocks."""
        self._needed = Spans()
        self._open.clear()

    def forget(self, block: int) -> None:
        """Stop collecting a block."""
        self._needed.remove(block, block + 1)
        self._open.pop(block, None)

    def on_damage(self) -> None:
        """Look at the checks of the next datagrams. If this is not the first damage, look at all from now on.

        Otherwise few are, since that takes longer than all else here, and UDP's own checksum nearly always
        does the job. What it lets through fails its block's tag, and so costs that one block.
        """
        self._verify_until = math.inf if self._has_seen_damage else self.received + _VERIFIED_DATAGRAMS
        self._has_seen_damage = True

    def feed(self, buffer: DatagramBuffer) -> list[tuple[int, bytes]]:
        """Take in some datagrams. Returns the blocks that are now whole, each with its bytes."""
        verify = self.received < self._verify_until
        batch = buffer.parse(self._round, verify=verify)
        count = len(batch.numbers)
        self.received += count
        self.dropped += buffer.count - count
        if verify and count < buffer.count and count < len(buffer.parse(self._round, verify=False).numbers):
            self.on_damage()
        if not count:
            return []
        self.newest = batch.numbers[-1]
        self.newest_is_heartbeat = batch.symbols[-1] == HEARTBEAT
        for block, symbol, payloads in batch.runs():
            self._first_unsent = max(self._first_unsent, block)
            if block in self._needed and (block in self._open or self._try_to_open(block)):
                self._open[block].add(symbol, payloads)
        return self.take_whole_blocks()

    def recoveries(self) -> list[Callable[[], None]]:
        """Slow work that may make more blocks whole. Do it before the next `feed`, in any thread."""
        return [block.recover for block in self._open.values() if block.is_recoverable]

    def take_whole_blocks(self) -> list[tuple[int, bytes]]:
        """Each with its bytes."""
        found = []
        for block, collected in sorted(self._open.items()):
            earliest = next(iter(self._needed))
            waits_for_table = earliest < self._table_blocks and block != earliest
            if collected.whole is not None and not waits_for_table:
                found.append((block, collected.whole))
                self.forget(block)
        return found

    def missing(self) -> tuple[tuple[int, int], ...]:
        """Pairs of a block that has been sent and the symbols that it still lacks, the earliest first."""
        sent = takewhile(lambda block: block < self._first_unsent, islice(self._needed, limits.OPEN_BLOCKS))
        return tuple((block, lacking) for block in sent if (lacking := self._lacking(block)))

    def lost(self, block: int) -> bytes:
        """The bitmap of a missing block's own symbols that have not arrived."""
        lost = self._open[block].lost if block in self._open else (1 << self._symbols(block)) - 1
        return lost.to_bytes(BLOCK_SYMBOLS // 8, "little").rstrip(b"\0")

    def _symbols(self, block: int) -> int:
        return self._last_blocks.get(block, BLOCK_SYMBOLS)

    def _lacking(self, block: int) -> int:
        return self._open[block].lacking if block in self._open else self._symbols(block)

    def _try_to_open(self, block: int) -> bool:
        """At the limit of open blocks, the earlier ones win, as those are the ones that we ask repair for."""
        if len(self._open) >= limits.OPEN_BLOCKS:
            last = max(self._open)
            if block > last:
                return False
            del self._open[last]
        self._open[block] = _OpenBlock(self._symbols(block), self._layout.symbol_bytes)
        return True
