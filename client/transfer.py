"""Receives the rows of one grant: from the multicast while that works, and otherwise privately."""

import asyncio
import logging
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from hushcast.client.decoder import Decoder
from hushcast.client.feedback import Feedback
from hushcast.client.reassembly import Reassembly
from hushcast.client.receiver import Receiver
from hushcast.errors import ProtocolError, printable
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.channel import Channel, unexpected
from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.layout import Layout, Slice
from hushcast.protocol.messages import Fallback, Fetch, Grant, Leave, Piece, Probe, Row, Void
from hushcast.protocol.sealing import KEY_BYTES

log = logging.getLogger("hushcast")

_BACKLOG = 8  # blocks that may wait for the disk

_Slices = list[tuple[Row, Slice, memoryview]]


class Tap:
    """Where an experiment watches a client, or stands for a bad link. This one does neither."""

    def granted(self, catalogue: list[Entry], grant: Grant) -> None:
        pass

    def filter(self, datagrams: Bytes) -> Bytes:
        """What the client gets to see of a batch. The array is reused, so copy what is to be kept."""
        return datagrams


@dataclass
class Tally:
    rows_read: int = 0
    max_rows_read: int = 0
    received_bytes: int = 0
    dropped_datagrams: int = 0
    fallback: str | None = None


class Transfer:
    def __init__(
        self,
        channel: Channel,
        grant: Grant,
        decoder: Decoder,
        tally: Tally,
        on_progress: Callable[[int, int], None],
    ) -> None:
        self._channel, self._grant, self._decoder = channel, grant, decoder
        self._tally, self._on_progress = tally, on_progress
        self._layout = Layout(grant.datagram_bytes, grant.stream_bytes)
        self._rows = {row.position: row for row in (grant.table, *grant.rows) if row}
        self._check()
        self._pending: dict[int, dict[int, Slice]] = defaultdict(dict)  # block -> row's position -> slice
        for row in self._rows.values():
            for part in self._layout.slices(row):
                self._pending[part.block][row.position] = part
        leading = max(part.block for part in self._layout.slices(grant.table)) + 1 if grant.table else 0
        self._reassembly = Reassembly(grant.round, self._layout, self._pending, leading)
        self._done_bytes, self._total_bytes = 0, sum(row.length for row in self._rows.values())
        self._piece = bytearray()
        self._jobs: deque[tuple[_Slices, bool]] = deque()  # with whether they came privately
        self._changed = asyncio.Event()
        self._room = asyncio.Event()
        self._room.set()
        tally.rows_read += len(grant.rows)
        tally.max_rows_read = max([tally.max_rows_read, *map(len, grant.sums)])

    async def run(self, receiver: Receiver | None, tap: Tap) -> None:
        """Ends when every slice has been used, or its row is void."""
        self._on_progress(0, self._total_bytes)
        await asyncio.to_thread(self._decoder.prepare)
        disk = ThreadPoolExecutor(1)
        jobs = self._store(disk), self._converse(), self._listen(receiver, tap)
        store, *others = tasks = [asyncio.create_task(job) for job in jobs]
        try:
            while not store.done():
                done, _ = await asyncio.wait([store, *others], return_when=asyncio.FIRST_COMPLETED)
                others = [task for task in others if task not in done or task.result()]
            store.result()
        finally:
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)
            await asyncio.to_thread(disk.shutdown)

    def _check(self) -> None:
        grant = self._grant
        if len(self._rows) != len(grant.rows) + bool(grant.table) or any(
            len(row.key) not in (0, KEY_BYTES)
            or row.position + row.length > grant.stream_bytes
            or self._layout.end(row) > grant.stream_bytes
            for row in self._rows.values()
        ):
            raise ProtocolError("the grant has a row that is repeated, badly keyed or outside the round")
        if any(max(read) >= len(grant.rows) or len(set(read)) < len(read) for read in grant.sums):
            raise ProtocolError("the grant adds up rows that it does not have")

    async def _listen(self, receiver: Receiver | None, tap: Tap) -> None:
        reassembly = self._reassembly
        if receiver is None:
            self._channel.post(Leave())
            self._fetch(reassembly.needed())
            return
        feedback = Feedback(reassembly, receiver.window, self._grant.report_ms, time.monotonic())
        ready = False
        try:
            while not reassembly.done:
                await self._room.wait()
                datagrams, more = receiver.drain(self._layout.datagram_bytes)
                if len(datagrams):
                    for block, data in reassembly.feed(tap.filter(datagrams)):
                        self._take(block, data.reshape(-1).data)
                    if report := feedback.report(receiver.arrival(), time.monotonic()):
                        self._channel.post(report)
                if not (more or ready):  # what an earlier round left in the socket is gone
                    ready = True
                    self._channel.post(feedback.ready())
                if not more and feedback.emptied(time.monotonic()):
                    receiver.rejoin()
                await asyncio.sleep(0 if more or reassembly.done else feedback.pause)
            self._channel.post(Leave())
        finally:
            self._tally.dropped_datagrams += reassembly.dropped + receiver.strays
            receiver.close()

    async def _converse(self) -> None:
        while True:
            await self._room.wait()
            match message := await self._channel.receive():
                case Piece():
                    self._take_piece(message)
                case Fallback():
                    if not self._reassembly.done:
                        self._tally.fallback = printable(message.reason)
                        log.warning("%s; fetching over the private channel", self._tally.fallback)
                        self._fetch(self._reassembly.needed())
                case Void():
                    self._void(message.position)
                case Probe():
                    self._channel.post(Probe())
                case _:
                    raise unexpected(message)

    async def _store(self, disk: ThreadPoolExecutor) -> None:
        loop = asyncio.get_running_loop()
        while self._pending or self._jobs:
            if not self._jobs:
                self._changed.clear()
                await self._changed.wait()
                continue
            slices, private = self._jobs[0]
            if await loop.run_in_executor(disk, self._decoder.accept, slices):
                size = sum(part.end - part.start for _, part, _ in slices)
                self._done_bytes += size
                self._tally.received_bytes += size
                self._on_progress(self._done_bytes, self._total_bytes)
            elif private:
                raise ProtocolError("a slice from the private channel does not open")
            else:  # damaged or forged
                block = slices[0][1].block
                self._pending[block] = {row.position: part for row, part, _ in slices}
                self._fetch([block])
            self._jobs.popleft()
            if len(self._jobs) < _BACKLOG:
                self._room.set()

    def _take(self, block: int, data: memoryview) -> None:
        parts = self._pending.pop(block).items()
        self._queue(
            [(self._rows[at], part, data[part.at :][: part.sealed_bytes]) for at, part in parts], False
        )

    def _take_piece(self, piece: Piece) -> None:
        part = self._pending.get(piece.block, {}).get(piece.position)
        if part is None:  # its row has become void meanwhile
            self._piece = bytearray()
            return
        self._piece += piece.data
        if len(self._piece) >= part.sealed_bytes:
            self._queue([(self._rows[piece.position], part, memoryview(self._piece))], True)
            self._piece = bytearray()
            self._drop(piece.block, piece.position)

    def _void(self, position: int) -> None:
        if position in self._rows:
            for part in self._layout.slices(self._rows[position]):
                self._drop(part.block, position)

    def _drop(self, block: int, position: int) -> None:
        if block in self._pending:
            self._pending[block].pop(position, None)
            if not self._pending[block]:
                del self._pending[block]
                self._reassembly.forget(block)
                self._changed.set()

    def _queue(self, slices: _Slices, private: bool) -> None:
        self._jobs.append((slices, private))
        self._changed.set()
        if len(self._jobs) >= _BACKLOG:
            self._room.clear()

    def _fetch(self, blocks: Iterable[int]) -> None:
        runs: list[tuple[int, int]] = []
        for block in blocks:
            self._reassembly.forget(block)
            first = runs.pop()[0] if runs and runs[-1][1] == block else block
            runs.append((first, block + 1))
        if runs:
            self._channel.post(Fetch(tuple(runs)))
