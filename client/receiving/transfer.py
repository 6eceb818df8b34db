"""Receives the rows for one request: from the multicast while that works, and otherwise privately.

Three tasks run side by side. One reads the multicast and one the private channel, and both put slices
into a backlog. The third hands those to the decoder, in a thread, so a slow disk never stops the event
loop. While the backlog is full the readers pause, and what the socket then drops is repaired later.

The rows may come in many segments. The grant of each arrives on the private channel, usually while the
segment before is still being sent.

A client that hears nothing may be told that it can return. It then fetches only a few blocks at a time,
and goes back to the multicast with the first datagram that it hears.

In a mixed round a client *stays*: it collects every block, and asks for repair of every block, whether or not
its rows are in it. So its reports, and the time at which it leaves, do not show where its rows lie.
"""

import asyncio
import contextlib
import logging
import time
from collections import deque
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import NamedTuple, Protocol

from msgspec import Struct

from hushcast.client.receiving.awaited import AwaitedSlices
from hushcast.client.receiving.decoder import SealedSlice
from hushcast.client.receiving.feedback import Feedback
from hushcast.client.receiving.reassembly import Reassembly
from hushcast.client.receiving.receiver import Receiver
from hushcast.concurrency import call_in_thread, cancel_and_wait, in_thread, supervise, wait_for_event
from hushcast.content.spans import Spans
from hushcast.errors import ProtocolError, RefusedError, UnreachableError, printable
from hushcast.observer import Observer
from hushcast.protocol.channel import Channel, unexpected
from hushcast.protocol.datagrams import DatagramBuffer
from hushcast.protocol.grants import expand
from hushcast.protocol.messages import Fallback, Fetch, Grant, Leave, Piece, Probe, Report, Void
from hushcast.protocol.size_classes import LEAST_REPORT_BYTES

log = logging.getLogger("hushcast")

_FULL_BACKLOG = 8  # blocks that wait for the disk
_BLOCKS_PER_JOB = 4  # at most; handing work to a thread and back takes as long as decrypting half a block
_AWAY_BLOCKS = 8  # that a client which may return asks for at once, at most
_AWAY_GROWTH = 0.25  # it begins with one, and asks for so many more at once with each that it has fetched
_GRANT_SECONDS = 0.25  # that datagrams which have overtaken their grant wait for it
_AWAY_SILENCE_SECONDS = 0.3  # before it does; one that has just woken up is about to hear again
_QUIET_STAY_SECONDS = 2.0  # a longer stay is explained to the user
_FINISHING_SECONDS = 0.05  # that all wait after leaving, so that the one with the last row is not the latest

OnProgress = Callable[[int, int], None]  # is given the bytes that are done, and their total


class TransferStats(Struct):
    """The counts that `Delivery` reports, summed over all the transfers of a download."""

    rows_read: int = 0
    max_rows_read: int = 0
    received_bytes: int = 0
    dropped_datagrams: int = 0
    fallback: str | None = None
    compression_saved_bytes: int = 0
    coding_saved_bytes: int = 0

    def saved_bytes(self, reused_bytes: int) -> dict[str, int]:
        return {
            "reused": reused_bytes,
            "compression": self.compression_saved_bytes,
            "coding": self.coding_saved_bytes,
        }

    def on_fallback(self, reason: str) -> None:
        if self.fallback != printable(reason):
            self.fallback = printable(reason)
            log.warning("%s; fetching over the private channel", self.fallback)


class SliceTaker(Protocol):
    """What a transfer hands its slices to. `Decoder` describes the methods."""

    compression_saved_bytes: int
    coding_saved_bytes: int

    def add(self, grant: Grant) -> None: ...

    def accept(self, slices: Sequence[SealedSlice]) -> bool: ...


class _Arrival(NamedTuple):
    """Slices of one block that wait for the decoder."""

    slices: list[SealedSlice]
    came_privately: bool


class Transfer:
    """Gets every granted slice to its decoder, and tells the server what is still missing."""

    def __init__(
        self,
        channel: Channel,
        first_grant: Grant,
        decoder: SliceTaker,
        stats: TransferStats,
        on_progress: OnProgress,
        *,
        leave_early: bool,
    ) -> None:
        self._channel = channel
        self._decoder = decoder
        self._stats = stats
        self._on_progress = on_progress
        self._grant = grant = first_grant  # and later the latest that the decoder has
        self._awaited = AwaitedSlices(grant.datagram_bytes)
        own_blocks = self._await_rows(grant)
        layout = self._awaited.layout
        table_blocks = layout.blocks_of(grant.table).stop if grant.table else 0
        self._stays = grant.stay and not leave_early
        collected: Iterable[int] = range(layout.blocks) if self._stays else own_blocks
        self._reassembly = Reassembly(grant.round, layout, collected, table_blocks)
        self._disk = ThreadPoolExecutor(1)
        self._granted = asyncio.Event()  # a further grant has come
        self._is_private = False  # for good
        self._has_left = asyncio.Event()
        self._left_at = 0.0
        self._fetched = Spans()  # the blocks that have been asked for privately
        self._done_bytes = 0
        self._away_reason: str | None = None  # set while the client is out of the multicast, and may return
        self._fetched_while_away: list[int] = []  # blocks
        self._away_blocks = 1.0
        self._received_at = time.monotonic()
        self._backlog: deque[_Arrival] = deque()
        self._backlog_has_space = asyncio.Event()
        self._backlog_has_space.set()
        self._slices_settled = asyncio.Event()  # some have arrived, or will never come

    @contextlib.asynccontextmanager
    async def running(self, receiver: Receiver | None, observer: Observer | None) -> AsyncIterator[None]:
        """Is entered once every slice has been used, or is void. With no receiver, all are fetched.

        A client that stays goes on listening during the `with` block, whose end waits for that. Until then,
        nothing else may read the channel.
        """
        self._tell_progress()
        await call_in_thread(self._decoder.add, self._grant)
        decoded: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        work = asyncio.create_task(self._run(receiver, observer, decoded))
        try:
            await asyncio.wait([work, decoded], return_when=asyncio.FIRST_COMPLETED)
            if not decoded.done():
                work.result()
            yield
            with contextlib.suppress(UnreachableError, RefusedError):  # it has all that it came for
                await work
        finally:
            await cancel_and_wait([work])

    async def _run(
        self, receiver: Receiver | None, observer: Observer | None, decoded: asyncio.Future[None]
    ) -> None:
        async def decode_and_stay() -> None:
            await self._decode()
            decoded.set_result(None)
            if self._stays:
                await self._stay()

        await supervise(decode_and_stay(), self._read_channel(), self._read_multicast(receiver, observer))

    async def _stay(self) -> None:
        if not await wait_for_event(self._has_left, _QUIET_STAY_SECONDS):
            log.info("listening until the round ends, to hide which files are ours; --leave-early skips this")
            await self._has_left.wait()
        await asyncio.sleep(self._left_at + _FINISHING_SECONDS - time.monotonic())

    async def _read_multicast(self, receiver: Receiver | None, observer: Observer | None) -> None:
        reassembly = self._reassembly
        if receiver is None:
            self._channel.post(Leave())
            self._has_left.set()
            self._fall_back()
            return
        feedback = Feedback(reassembly, receiver.window, self._grant.report_ms, time.monotonic())
        has_said_ready = False
        try:
            while self._is_listening:
                await self._backlog_has_space.wait()
                feedback.report_ms = self._grant.report_ms
                now = feedback.tick(time.monotonic())
                buffer, more_wait = receiver.drain(self._grant.datagram_bytes)
                if buffer.count and observer:
                    buffer = _as_observed(buffer, observer)
                await self._wait_for_grant_of(buffer)
                if buffer.count and await self._on_datagrams(buffer):
                    self._report(feedback, receiver, now)
                elif self._away_reason is not None:
                    self._fetch_a_few(self._away_reason)
                if not more_wait:
                    if not has_said_ready:  # what an earlier round left in the socket is gone by now
                        has_said_ready = True
                        self._post(feedback.ready_report())
                    if feedback.on_socket_empty(now):
                        receiver.rejoin()
                may_rest = self._is_listening and not more_wait
                await asyncio.sleep(feedback.seconds_to_next_look(time.monotonic()) if may_rest else 0)
            self._channel.post(Leave())
        finally:
            self._stats.dropped_datagrams += reassembly.dropped + receiver.strays
            receiver.close()
            self._left_at = time.monotonic()
            self._has_left.set()
            if observer:
                observer.on_group_left()

    @property
    def _is_listening(self) -> bool:
        return not self._is_private and (not self._reassembly.done or self._grant.bytes_to_come > 0)

    async def _wait_for_grant_of(self, buffer: DatagramBuffer) -> None:
        while buffer.count and self._grant.bytes_to_come and self._reassembly.is_ahead(buffer):
            self._granted.clear()
            if not await wait_for_event(self._granted, _GRANT_SECONDS):
                return

    async def _on_datagrams(self, buffer: DatagramBuffer) -> bool:
        """Whether any of them is of our round."""
        received_before = self._reassembly.received
        blocks = self._reassembly.feed(buffer)
        if recoveries := self._reassembly.recoveries():
            await in_thread(lambda stop: [recover() for recover in recoveries if not stop.is_set()])
            blocks += self._reassembly.take_whole_blocks()
        for block, data in blocks:
            if slices := self._awaited.take_block(block, memoryview(data)):
                self._add_to_backlog(_Arrival(slices, came_privately=False))
        return self._reassembly.received > received_before

    def _report(self, feedback: Feedback, receiver: Receiver, now: float) -> None:
        self._received_at = time.monotonic()
        arrival_micros = receiver.last_arrival_micros()
        if feedback.outgrows_window(now):
            receiver.widen()
            feedback.window = receiver.window
        if self._away_reason is not None:
            self._away_reason = None
            self._away_blocks = 1.0
            self._post(feedback.report(arrival_micros, now))
        elif report := feedback.due_report(arrival_micros, now):
            self._post(report)

    def _post(self, report: Report) -> None:
        if self._stays:
            self._channel.post_padded(report, LEAST_REPORT_BYTES)
        else:
            self._channel.post(report)

    def _fetch_a_few(self, reason: str) -> None:
        under_way = [block for block in self._fetched_while_away if block in self._awaited.blocks]
        if time.monotonic() - self._received_at <= _AWAY_SILENCE_SECONDS:
            return
        if not self._awaited.blocks:  # it was only staying, or waits for the next segment
            self._reassembly.stop()
        elif len(under_way) <= int(self._away_blocks) // 2:
            self._stats.on_fallback(reason)
            blocks = self._unfetched(int(self._away_blocks) - len(under_way))
            self._away_blocks = min(_AWAY_BLOCKS, self._away_blocks + _AWAY_GROWTH * len(blocks))
            self._fetched_while_away = under_way + blocks
            self._fetch(blocks)

    async def _read_channel(self) -> None:
        while True:
            await self._backlog_has_space.wait()
            match message := await self._channel.receive():
                case Piece():
                    if whole := self._awaited.take_piece(message):
                        self._add_to_backlog(_Arrival([whole], came_privately=True))
                        if message.block not in self._awaited.blocks:
                            self._stop_collecting([message.block])
                case Grant() if self._grant.bytes_to_come:
                    await self._take_grant(expand(message))
                case Fallback(reason, may_return=True):
                    self._away_reason = reason
                case Fallback(reason):
                    if self._unfetched(1) or self._grant.bytes_to_come:
                        self._stats.on_fallback(reason)
                    self._fall_back()
                case Void():
                    self._stop_collecting(self._awaited.give_up(message))
                    self._slices_settled.set()
                case Probe():
                    self._channel.post(Probe())
                case _:
                    raise unexpected(message)

    def _await_rows(self, grant: Grant) -> Spans:
        self._stats.rows_read += len(grant.rows)
        self._stats.max_rows_read = max([self._stats.max_rows_read, *map(len, grant.sums)])
        self._bytes_to_come = grant.bytes_to_come
        return self._awaited.add(grant)

    async def _take_grant(self, grant: Grant) -> None:
        if grant.table or grant.stay:
            raise ProtocolError("the grant does not continue the segment before it")
        blocks = self._await_rows(grant)
        self._reassembly.extend(self._awaited.layout, blocks)
        self._granted.set()
        if self._is_private:
            self._fall_back()
        # The thread takes its work in order, so it has the grant before any of its slices.
        await asyncio.get_running_loop().run_in_executor(self._disk, self._decoder.add, grant)
        self._grant = grant
        self._slices_settled.set()
        self._tell_progress()

    def _add_to_backlog(self, arrival: _Arrival) -> None:
        self._backlog.append(arrival)
        self._slices_settled.set()
        if len(self._backlog) >= _FULL_BACKLOG:
            self._backlog_has_space.clear()

    async def _decode(self) -> None:
        try:
            await self._decode_backlog()
        finally:
            await call_in_thread(self._disk.shutdown)
            self._stats.compression_saved_bytes += self._decoder.compression_saved_bytes
            self._stats.coding_saved_bytes += self._decoder.coding_saved_bytes

    async def _decode_backlog(self) -> None:
        loop = asyncio.get_running_loop()
        while self._awaited.blocks or self._backlog or self._grant.bytes_to_come:
            if not self._backlog:
                self._slices_settled.clear()
                await self._slices_settled.wait()
                continue
            arrivals = list(islice(self._backlog, _BLOCKS_PER_JOB))
            accepted = await loop.run_in_executor(self._disk, self._accept, arrivals)
            for arrival, was_accepted in zip(arrivals, accepted, strict=True):
                self._settle(arrival, was_accepted)

    def _accept(self, arrivals: Sequence[_Arrival]) -> list[bool]:
        return [self._decoder.accept(arrival.slices) for arrival in arrivals]

    def _settle(self, arrival: _Arrival, was_accepted: bool) -> None:
        if was_accepted:
            self._count_as_done(arrival.slices)
        elif arrival.came_privately:
            raise ProtocolError("a slice from the private channel does not open")
        else:  # the block was damaged or forged
            self._reassembly.on_damage()
            self._awaited.put_back(arrival.slices)
            self._fetch([arrival.slices[0].part.block])
        self._backlog.popleft()
        if len(self._backlog) < _FULL_BACKLOG:
            self._backlog_has_space.set()

    def _count_as_done(self, slices: Sequence[SealedSlice]) -> None:
        size = sum(each.part.end - each.part.start for each in slices)
        self._done_bytes += size
        self._stats.received_bytes += size
        self._tell_progress()

    def _tell_progress(self) -> None:
        """The total shrinks if later segments turn out to compress."""
        self._on_progress(self._done_bytes, self._awaited.total_bytes + self._bytes_to_come)

    def _unfetched(self, most: int | None = None) -> list[int]:
        """The awaited blocks that have not been asked for privately, the earliest first."""
        return list(islice((block for block in self._awaited.blocks if block not in self._fetched), most))

    def _fall_back(self) -> None:
        self._is_private = True
        self._fetch(self._unfetched())
        self._reassembly.stop()

    def _fetch(self, blocks: Sequence[int]) -> None:
        """Ask for these blocks privately."""
        self._stop_collecting(blocks)
        if blocks:
            fetch = Fetch.of_blocks(blocks)
            for run in fetch.runs:
                self._fetched.add(*run)
            self._channel.post(fetch)

    def _stop_collecting(self, blocks: Iterable[int]) -> None:
        """A client that stays goes on, or a listener would see which blocks it asks no repair for."""
        if not self._stays:
            for block in blocks:
                self._reassembly.forget(block)


def _as_observed(buffer: DatagramBuffer, observer: Observer) -> DatagramBuffer:
    """What an observer leaves of some datagrams. The old buffer is quicker to parse than a new one."""
    lines = buffer.as_lines()
    left = observer.on_datagrams_received(lines)
    return buffer if left is lines else DatagramBuffer.of_lines(left)
