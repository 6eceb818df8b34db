"""Decides what to multicast next, and when. It takes reports and the time, and touches no socket.

Repair goes first, then the next block that someone still reads. With nothing to send, heartbeats tell
clients that what they miss is lost and not merely late.
"""

import math
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import NamedTuple

from hushcast.protocol import limits
from hushcast.protocol.datagrams import HEARTBEAT
from hushcast.protocol.messages import Report
from hushcast.server.delivery.audience import Audience
from hushcast.server.delivery.listener import Listener
from hushcast.server.delivery.pacing import Pacer
from hushcast.server.delivery.rate import RateControl
from hushcast.server.planning.broadcast import Broadcast

FRAMING_BYTES = 42  # Ethernet, IPv4 and UDP: a rate counts them, as a link does

_BURST_SECONDS, _MOST_BURST_DATAGRAMS = 0.002, 360
_POLL_SECONDS = 0.002
_BLOCKED_POLL_SECONDS = 0.0002  # so short that the event loop wakes us with the next report
_SAMPLING_SECONDS_PER_CLIENT = 20e-6  # added to the time between samples, since each walks all listeners
_FIRST_HEARTBEAT_SECONDS, _SLOWEST_HEARTBEAT_SECONDS = 0.005, 0.1
_LONGEST_START_SECONDS = 5.0  # to wait until half the clients listen
_START_GRACE_SECONDS = 0.5  # to wait for the other half
_NEXT_ROUND_WAIT_SECONDS = 2.0  # before a round with one listener left gives way
_SPARE_SYMBOLS = 64  # on top of a repair limit, for tiny blocks
_STRAGGLER_EXTRA_LOSS = 0.2  # a client that misses this much more than most gets its repair last
_MOST_EXPECTED_LOSS = 0.5  # of repair symbols, for which more are sent ahead


class Burst(NamedTuple):
    """`size` symbols of a block from index `symbol` on, or one heartbeat."""

    block: int
    symbol: int
    size: int


@dataclass
class _BlockRepair:
    """The repair that has been sent for one block."""

    next_symbol: int
    bursts: list[tuple[int, int]] = field(default_factory=list)  # (number of the last datagram, how many)

    def sent_after(self, number: int) -> int:
        return sum(count for last, count in self.bursts if last > number)


class Schedule:
    """The sending side of one multicast, as pure logic.

    Its driver calls `next_step` in a loop, and tells it what happens with the `on_` methods.
    """

    def __init__(
        self, broadcast: Broadcast, clients: Collection[int], rate: float | None, now: float
    ) -> None:
        """`rate` is in bytes a second; without one, the link's is found."""
        self._broadcast, self._layout = broadcast, broadcast.layout
        self._wire_bytes = self._layout.datagram_bytes + FRAMING_BYTES
        self._audience = Audience(clients, self._wire_bytes, now)
        self.report_ms = self._audience.report_ms
        self._rows_of = {client: broadcast.rows_of(client) for client in clients}
        self._readers = Counter(row for rows in self._rows_of.values() for row in rows)
        self._repair_left = {client: self._repair_limit(rows) for client, rows in self._rows_of.items()}
        self._over_repair_limit: set[int] = set()
        self._fixed_rate, self._rate_control = rate, RateControl()
        self.pacer = Pacer()
        self.started = False
        self._start_at = now + _LONGEST_START_SECONDS
        self._block = self._symbol = 0  # how far the first pass has come
        self._repairs: dict[int, _BlockRepair] = {}
        self._owed: dict[int, int] = {}  # by block: the repair symbols still to send
        self._heartbeat_at, self._heartbeat_gap = now, _FIRST_HEARTBEAT_SECONDS
        self._sampled_at = self._data_sent_at = now
        self._first_sent_at: float | None = None

    @property
    def rate(self) -> float:
        """The bytes a second that are being sent."""
        return self._fixed_rate or self._rate_control.rate

    @property
    def mean_rate(self) -> float | None:
        """The bytes a second from the first datagram to the last with data, if those are apart."""
        if self._first_sent_at is None or self._data_sent_at <= self._first_sent_at:
            return None
        return self._audience.sent * self._wire_bytes / (self._data_sent_at - self._first_sent_at)

    @property
    def clients(self) -> Collection[int]:
        """The clients that still listen. The multicast is over when there are none."""
        return self._rows_of.keys()

    @property
    def next_number(self) -> int:
        """The sequence number that the next datagram will carry."""
        return self._audience.sent + 1

    @property
    def progress(self) -> float:
        """The share of the stream that has been sent once."""
        return self._block / max(1, self._layout.blocks)

    def on_client_left(self, client: int) -> None:
        if client in self._rows_of:
            self._readers.subtract(row for row in self._rows_of.pop(client) if self._readers[row])
            del self._audience.listeners[client]

    def on_row_void(self, row: int) -> None:
        del self._readers[row]

    def on_report(self, client: int, report: Report) -> None:
        if client not in self._rows_of:
            return
        self._audience.on_report(client, report)
        if self._must_wait_for_repair(self._audience.listeners[client]):
            return
        for block, lacking in report.missing:
            if block < self._block and self._is_read(block) and not self._owe_repair(client, block, lacking):
                self._over_repair_limit.add(client)
                return

    def on_sent(self, burst: Burst, now: float) -> None:
        if self._first_sent_at is None:
            self._first_sent_at = now
        self._audience.on_sent(burst.size, now)
        self.pacer.on_sent(burst.size * self._wire_bytes, self.rate, now)
        if burst.symbol == HEARTBEAT:
            self._heartbeat_gap = min(_SLOWEST_HEARTBEAT_SECONDS, 2 * self._heartbeat_gap)
        else:
            self._heartbeat_gap, self._data_sent_at = _FIRST_HEARTBEAT_SECONDS, now
            self._advance(burst)
        self._heartbeat_at = now + self._heartbeat_gap

    def is_repair(self, burst: Burst) -> bool:
        return burst.symbol != HEARTBEAT and burst.symbol >= self._layout.symbols(burst.block)

    def remove_dropouts(self, now: float, next_round_at: float = math.inf) -> dict[int, str]:
        """Take out the clients that should fetch the rest privately, and return them with the reasons.

        `next_round_at` is when the next round could start, were it not for this one.
        """
        dropouts = self._audience.find_unserved(now) if self.started else {}
        # For one client the private channel costs no more bytes, and it runs beside the next round.
        if len(self.clients) == 1 and now > next_round_at + _NEXT_ROUND_WAIT_SECONDS:
            dropouts |= dict.fromkeys(self.clients, "the next round is waiting for the multicast")
        elif self._heartbeat_at - self._data_sent_at > limits.LINGER_SECONDS:
            reason = f"this client took no multicast for {limits.LINGER_SECONDS:g} s"
            dropouts |= dict.fromkeys(self.clients, reason)
        for client in self._over_repair_limit & self._rows_of.keys():
            dropouts[client] = f"this client asked for over {limits.REPAIR_FACTOR} times its rows in repair"
        self._over_repair_limit.clear()
        for client in dropouts:
            self.on_client_left(client)
        return dropouts

    def next_step(self, now: float) -> Burst | float:
        """What to send now, or how many seconds to wait. A burst is offered until `on_sent` is called."""
        if not self._may_start(now):
            return _POLL_SECONDS
        self._adapt_rate(now)
        if wait := self.pacer.seconds_to_wait(now):
            return min(wait, _SLOWEST_HEARTBEAT_SECONDS)
        while self._block < self._layout.blocks and not self._is_read(self._block):
            self._block, self._symbol = self._block + 1, 0
        paced = math.ceil(self.rate * _BURST_SECONDS / self._wire_bytes)
        most = min(paced, _MOST_BURST_DATAGRAMS, self._audience.sendable_datagrams(now))
        if most and self._owed:
            block, owed = next(iter(self._owed.items()))
            return Burst(block, self._repairs[block].next_symbol, min(most, owed))
        if most and self._block < self._layout.blocks:
            left = self._layout.symbols(self._block) - self._symbol
            return Burst(self._block, self._symbol, min(most, left))
        if now >= self._heartbeat_at:
            return Burst(self._block, HEARTBEAT, 1)
        return _POLL_SECONDS if most else _BLOCKED_POLL_SECONDS

    def _must_wait_for_repair(self, listener: Listener) -> bool:
        """Mending one client's bad link comes after everyone else's data."""
        is_lossy = listener.loss > self._audience.usual_loss + _STRAGGLER_EXTRA_LOSS
        others_need_data = len(self.clients) > 1 and self._block < self._layout.blocks
        return (is_lossy or not listener.is_waited_for) and others_need_data

    def _owe_repair(self, client: int, block: int, lacking: int) -> bool:
        """See that a client will get the symbols that it lacks. False if that would be over a limit."""
        listener, symbols = self._audience.listeners[client], self._layout.symbols(block)
        repair = self._repairs.setdefault(block, _BlockRepair(symbols))
        owed = self._owed.get(block, 0)
        needed = min(lacking, symbols) - repair.sent_after(listener.latest.number)
        if needed <= owed:
            return True
        needed = math.ceil(needed / (1 - min(listener.loss, _MOST_EXPECTED_LOSS)))
        self._repair_left[client] -= needed - owed
        most_symbols = (limits.REPAIR_FACTOR + 1) * symbols + _SPARE_SYMBOLS
        if self._repair_left[client] < 0 or repair.next_symbol + needed > most_symbols:
            return False
        self._owed[block] = needed
        return True

    def _advance(self, burst: Burst) -> None:
        block, symbol, count = burst
        if self.is_repair(burst):
            repair = self._repairs[block]
            repair.next_symbol += count
            repair.bursts.append((self._audience.sent, count))
            self._owed[block] -= count
            if not self._owed[block]:
                del self._owed[block]
        elif symbol + count == self._layout.symbols(block):
            self._block, self._symbol = block + 1, 0
        else:
            self._symbol += count

    def _may_start(self, now: float) -> bool:
        if not self.started:
            ready = [listener.ready for listener in self._audience.listeners.values()]
            if 2 * sum(ready) >= len(ready):
                self._start_at = min(self._start_at, now + _START_GRACE_SECONDS)
            self.started = all(ready) or now >= self._start_at
        return self.started

    def _adapt_rate(self, now: float) -> None:
        interval = _POLL_SECONDS + len(self.clients) * _SAMPLING_SECONDS_PER_CLIENT
        if self._fixed_rate or now - self._sampled_at < interval:
            return
        self._sampled_at = now
        sample = self._audience.take_sample()
        if sample and self._rate_control.on_sample(sample):
            self._audience.restart_samples()

    def _is_read(self, block: int) -> bool:
        return any(self._readers[row] for row, _ in self._broadcast.slices[block])

    def _repair_limit(self, rows: list[int]) -> int:
        """The repair symbols that a reader of these rows may ask for in all."""
        blocks = {part.block for row in rows for part in self._layout.slices(self._broadcast.rows[row])}
        return limits.REPAIR_FACTOR * sum(map(self._layout.symbols, blocks)) + _SPARE_SYMBOLS
