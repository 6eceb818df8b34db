"""Decides what to multicast next, and when. It takes reports and the time, and touches no socket.

Prompt repair goes first, and then the next block that someone still reads. All other repair for a client
waits until its last segment has been sent, and then takes turns with the blocks of those who came later. With
nothing to send, heartbeats tell clients that what they miss is lost and not merely late.

In a mixed round every block counts as read. If one were skipped, or refused repair, that would show where
the rows of a client that has left begin and end.

A client that hears nothing is `away`, if it is able to return: it fetches privately, and any report
takes it back in. While all are away, only heartbeats are sent.
"""

import math
from collections import Counter
from collections.abc import Collection
from itertools import chain, repeat
from typing import NamedTuple

from hushcast.protocol import limits
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.limits import BLOCK_SYMBOLS
from hushcast.protocol.messages import Fallback, Report
from hushcast.server.delivery.pacing import Pacer, PrivateShare
from hushcast.server.delivery.rate import SLOW_RATE, RateControl
from hushcast.server.delivery.receiver_set import ReceiverSet
from hushcast.server.delivery.receiver_state import DropCause, ReceiverState
from hushcast.server.delivery.repairs import Repairs
from hushcast.server.delivery.stream import Stream

LINK_HEADER_BYTES = 42  # Ethernet, IPv4 and UDP: a rate counts them, as a link does

_BURST_SECONDS = 0.002
_MOST_BURST_DATAGRAMS = 720
_POLL_SECONDS = 0.002
_BLOCKED_POLL_SECONDS = 0.0002  # so short that the event loop wakes us with the next report
_SAMPLING_SECONDS_PER_CLIENT = 20e-6  # added to the time between samples, since each walks all clients
_FIRST_HEARTBEAT_SECONDS = 0.005
_SLOWEST_HEARTBEAT_SECONDS = 0.1
_LONGEST_START_SECONDS = 5.0  # to wait until half the clients listen
_START_GRACE_SECONDS = 0.5  # to wait for the other half
_NEXT_ROUND_WAIT_SECONDS = 2.0  # before a slow round, or one with one client left, gives way
_SLOW_SHARE = 0.75  # of the recent time, in which a slow round does little
_SLOWNESS_MEMORY_SECONDS = 1.0


class Burst(NamedTuple):
    """`size` symbols of a block from index `symbol` on, or one heartbeat.

    A burst of cheap repair has just the source or parity symbols in `picked`, by their indices.
    """

    block: int
    symbol: int
    size: int
    picked: tuple[int, ...] = ()


class Schedule:
    """Decides what one multicast sends next, and when.

    Its driver calls `next_step` in a loop, and tells it what happens with the `on_` methods.
    """

    def __init__(self, stream: Stream, rate: float | None, now: float) -> None:
        """`rate` is in bytes a second; without one, the link's is found."""
        self._stream = stream
        self._wire_bytes = stream.layout.datagram_bytes + LINK_HEADER_BYTES
        self._receivers = ReceiverSet(self._wire_bytes, now)
        self._repairs = Repairs(stream, self._receivers)
        self._over_repair_limit: set[int] = set()
        self._listeners_of = Counter[int]()  # by member, so that a crowd of clones costs no more than one
        self._listening_members = 0  # a mask of those that have any
        self._was_last_burst_new = False
        self.away: dict[int, ReceiverState] = {}
        self._fixed_rate = rate
        self._rate_control = RateControl()
        self.copies = 1.0  # of each datagram, one for each route; a fixed rate counts them all
        self._pacer = Pacer()
        self.private_share = PrivateShare(rate)
        self._started = False
        self._start_at = now + _LONGEST_START_SECONDS
        self._block = self._symbol = 0  # how far the first pass has come
        self._heartbeat_at = now
        self._heartbeat_gap = _FIRST_HEARTBEAT_SECONDS
        self._sampled_at = self._data_sent_at = self._lingering_since = self._stepped_at = now
        self._first_sent_at: float | None = None
        self._does_little = False
        self._slowness = 0.0
        self._slow_since = math.inf

    @property
    def rate(self) -> float:
        """The bytes a second that are being sent on each route."""
        return self._fixed_rate / self.copies if self._fixed_rate else self._rate_control.rate

    @property
    def mean_rate(self) -> float | None:
        """The bytes a second from the first datagram to the last with data, if those are apart."""
        if self._first_sent_at is None or self._data_sent_at <= self._first_sent_at:
            return None
        return self._receivers.sent * self._wire_bytes / (self._data_sent_at - self._first_sent_at)

    @property
    def is_slow(self) -> bool:
        """Whether it has lately made poor use of the link: its clients take little, or have made it slow."""
        return self._slow_since < math.inf

    @property
    def clients(self) -> Collection[int]:
        """The clients that listen. The multicast is over when there are none, and none is away."""
        return self._receivers.states.keys()

    @property
    def tickets(self) -> Collection[str]:
        """The names of their tickets."""
        return self._receivers.by_ticket.keys()

    @property
    def next_number(self) -> int:
        """The sequence number that the next datagram will carry."""
        return self._receivers.sent + 1

    @property
    def next_block(self) -> int:
        """The first block that has not been sent once."""
        return self._block

    @property
    def unsent_bytes(self) -> int:
        """About how much of the stream has not been sent once."""
        layout = self._stream.layout
        return max(0, layout.stream_bytes - self._block * layout.block_bytes)

    @property
    def bytes_left(self) -> float:
        """About how much is still to be sent: the rest of the first pass, and the repair that is owed."""
        return self.unsent_bytes + self._repairs.owed_symbols * self._stream.layout.symbol_bytes

    @property
    def first_unsettled_block(self) -> float:
        """The reports show that no client will ask repair for an earlier block.

        In a mixed round no block is settled. A curious client could ask for one all the same, and time how
        long it takes to encode again.
        """
        if self._stream.segments[0].is_mixed or not (states := self._receivers.states.values()):
            return 0
        unacked = self._receivers.sent - min(state.last_ack.number for state in states)
        first_unacked = self._block - math.ceil(unacked / BLOCK_SYMBOLS)
        # A client reports the losses in a block only once it has heard of the next.
        return min(first_unacked - 1, *(state.first_missing_block for state in states))

    def on_client_joined(self, client: int, state: ReceiverState) -> None:
        """Call it before `on_segment_granted`, for the client's first segment."""
        state.join_after(self._receivers.sent)
        self._add_listener(client, state)

    def on_segment_granted(self, last_of: Collection[int], report_ms: int) -> None:
        """The stream has grown by a segment, which is the last of these members."""
        segment = self._stream.segments[-1]
        layout = segment.layout
        self._receivers.report_ms = report_ms
        all_symbols = (
            math.ceil(layout.stream_bytes / layout.symbol_bytes) - segment.first_block * BLOCK_SYMBOLS
        )
        for state in chain(self._receivers.states.values(), self.away.values()):
            blocks = layout.blocks if segment.is_mixed else segment.row_sets[state.member].blocks
            self._repairs.allow(state, min(blocks * BLOCK_SYMBOLS, all_symbols))
            if state.member in last_of:
                state.end_block = layout.blocks

    def on_client_left(self, client: int) -> None:
        self.away.pop(client, None)
        if client in self.clients:
            self._count_listener(self._receivers.remove(client).member, -1)

    def on_report(self, client: int, report: Report) -> int:
        """Returns how many datagrams further the client has received than before."""
        if client in self.away:
            self._take_back(client)
        if client not in self.clients:
            return 0
        progress = self._receivers.on_report(client, report)
        state = self._receivers.states[client]
        state.first_missing_block = min((block for block, _ in report.missing), default=math.inf)
        is_data_left = self._block < state.end_block
        for (block, lacking), bitmap in zip(report.missing, chain(report.lost, repeat(b"")), strict=False):
            if block >= self._block or not self._is_read(block):
                continue
            lost = int.from_bytes(bitmap, "little")
            if not self._repairs.on_missing(state, block, lacking, lost, is_data_left=is_data_left):
                self._over_repair_limit.add(client)
                break
        return progress

    def on_sent(self, burst: Burst, now: float) -> None:
        if self._first_sent_at is None:
            self._first_sent_at = now
        self._receivers.on_sent(burst.size, now)
        self._pacer.on_sent(burst.size * self._wire_bytes, self.rate, now)
        if burst.symbol == HEARTBEAT:
            self._heartbeat_gap = min(_SLOWEST_HEARTBEAT_SECONDS, 2 * self._heartbeat_gap)
        else:
            self._heartbeat_gap = _FIRST_HEARTBEAT_SECONDS
            self._data_sent_at = self._lingering_since = now
            self._advance(burst)
        self._heartbeat_at = now + self._heartbeat_gap

    def on_resumed(self, now: float) -> None:
        """Another multicast has had the link since the last step. That time counts for nothing here."""
        paused_seconds = now - self._stepped_at
        self._stepped_at = now
        self._receivers.on_resumed(paused_seconds)
        self._heartbeat_at += paused_seconds
        self._data_sent_at += paused_seconds
        self._lingering_since += paused_seconds
        if self._first_sent_at is not None:
            self._first_sent_at += paused_seconds

    def make_room_for_private(self, size: int, now: float) -> float | None:
        """Count bytes that are about to be sent privately. Returns the limit on their rate, if any."""
        if self._fixed_rate:
            self._pacer.on_sent(size, self._fixed_rate, now)
        return self.private_share.limit(self.rate, now, is_multicast_slow=self.is_slow)

    def is_repair(self, burst: Burst) -> bool:
        if burst.symbol == HEARTBEAT:
            return False
        return bool(burst.picked) or burst.symbol >= self._stream.symbols(burst.block)

    def may_start(self, now: float) -> bool:
        """Whether enough clients have said that they listen, or have had the time to."""
        if not self._started:
            if self._receivers.is_half_ready:
                self._start_at = min(self._start_at, now + _START_GRACE_SECONDS)
            self._started = self._receivers.are_all_ready or now >= self._start_at
            self._does_little = True
            self._judge_pace(now)
        return self._started

    def remove_dropouts(self, now: float, next_round_at: float = math.inf) -> dict[int, Fallback]:
        """Take out the clients that should fetch the rest privately, and return what to tell each.

        `next_round_at` is since when another round has been waiting to start.
        """
        causes = self._receivers.find_unserved(now) if self._started else {}
        if self._stream.is_growing and not self.bytes_left:  # it waits for a segment, and not for a client
            self._lingering_since = self._heartbeat_at
        # For one client the private channel costs no more bytes, and it runs beside the next round.
        in_the_way_since = 0 if len(self.clients) == 1 else self._slow_since
        if now > max(next_round_at, in_the_way_since) + _NEXT_ROUND_WAIT_SECONDS:
            causes |= dict.fromkeys(self.clients, DropCause.NEXT_ROUND)
        elif self._heartbeat_at - self._lingering_since > limits.LINGER_SECONDS:
            for client, state in self._receivers.states.items():
                is_behind = state.has_acked and state.send_limit <= self._receivers.sent
                causes[client] = DropCause.STALLED if is_behind else DropCause.LINGERING
        for client in self._over_repair_limit.intersection(self.clients):
            causes[client] = DropCause.TOO_MUCH_REPAIR
        self._over_repair_limit.clear()
        return {client: self._drop(client, cause) for client, cause in causes.items()}

    def next_step(self, now: float) -> Burst | float:
        """What to send now, or how many seconds to wait. A burst is offered until `on_sent` is called."""
        self._judge_pace(now)
        if not self.may_start(now):
            return _POLL_SECONDS
        self._adapt_rate(now)
        if wait := self._pacer.seconds_to_wait(now):
            return min(wait, _SLOWEST_HEARTBEAT_SECONDS)
        paced = math.ceil(self.rate * _BURST_SECONDS / self._wire_bytes)
        most = min(paced, _MOST_BURST_DATAGRAMS, self._receivers.sendable_datagrams(now))
        burst = self._next_data(most) if most and self.clients else None
        self._does_little = burst is None or (not self._fixed_rate and self.rate < SLOW_RATE)
        if burst:
            return burst
        if now >= self._heartbeat_at:
            return Burst(self._block, HEARTBEAT, 1)
        return _BLOCKED_POLL_SECONDS if self.clients and not most else _POLL_SECONDS

    def _next_data(self, most: int) -> Burst | None:
        for block in self._repairs.cheap:
            picked = self._repairs.cheap_indices(block)[:most]
            return Burst(block, picked[0], len(picked), picked)
        blocks = self._stream.layout.blocks
        while self._block < blocks and not self._is_read(self._block):
            self._begin_next_block()
        is_repairs_turn = self._repairs.prompt or (self._repairs.last and self._was_last_burst_new)
        if self._block < blocks and not is_repairs_turn:
            left = self._stream.symbols(self._block) - self._symbol
            return Burst(self._block, self._symbol, min(most, left))
        for block, owed in (self._repairs.prompt or self._repairs.last).items():
            return Burst(block, self._repairs.next_symbol(block), min(most, owed))
        return None

    def _advance(self, burst: Burst) -> None:
        block, symbol, count, picked = burst
        self._was_last_burst_new = not self.is_repair(burst)
        if picked:
            self._repairs.on_cheap_sent(block, picked)
        elif not self._was_last_burst_new:
            self._repairs.on_sent(block, count)
        elif symbol + count == self._stream.symbols(block):
            self._begin_next_block()
        else:
            self._symbol += count

    def _begin_next_block(self) -> None:
        self._block += 1
        self._symbol = 0
        self._stream.on_progress(self.unsent_bytes)

    def _drop(self, client: int, cause: DropCause) -> Fallback:
        state = self._receivers.states[client]
        self.on_client_left(client)
        if cause.may_pass and state.returns_left:
            state.returns_left -= 1
            self.away[client] = state
        reason = cause.value.format(loss=state.lasting_loss) if cause is DropCause.LOSSY else cause.value
        return Fallback(reason, may_return=client in self.away)

    def _take_back(self, client: int) -> None:
        state = self.away.pop(client)
        state.forgive()
        self._add_listener(client, state)

    def _add_listener(self, client: int, state: ReceiverState) -> None:
        if not self.clients:
            self._lingering_since = self._heartbeat_at  # the time with nobody to send to was no lingering
        self._receivers.add(client, state)
        self._count_listener(state.member, +1)

    def _count_listener(self, member: int, change: int) -> None:
        self._listeners_of[member] += change
        self._listening_members &= ~(1 << member)
        self._listening_members |= bool(self._listeners_of[member]) << member

    def _judge_pace(self, now: float) -> None:
        weight = min(1, (now - self._stepped_at) / _SLOWNESS_MEMORY_SECONDS)
        self._slowness += (self._does_little - self._slowness) * weight
        self._slow_since = min(self._slow_since, now) if self._slowness > _SLOW_SHARE else math.inf
        self._stepped_at = now

    def _adapt_rate(self, now: float) -> None:
        interval = _POLL_SECONDS + len(self.clients) * _SAMPLING_SECONDS_PER_CLIENT
        if self._fixed_rate or now - self._sampled_at < interval:
            return
        self._sampled_at = now
        sample = self._receivers.take_sample(now)
        if sample and self._rate_control.on_sample(sample):
            self._receivers.restart_samples()

    def _is_read(self, block: int) -> bool:
        encoder = self._stream.encoder_of(block)
        segment = encoder.broadcast
        return segment.is_mixed or any(
            segment.readers[row] & self._listening_members and (block, row) not in encoder.void_slices
            for row in segment.index.rows_in(block)
        )
