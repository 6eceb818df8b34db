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
from hushcast.server.audience import Audience
from hushcast.server.broadcast import Broadcast
from hushcast.server.congestion import RateControl
from hushcast.server.pacing import Pacer

FRAMING_BYTES = 42  # Ethernet, IPv4 and UDP: a rate counts them, as a link does
_BURST_SECONDS, _BURST_DATAGRAMS = 0.002, 360
_POLL = 0.002
_BLOCKED = 0.0002  # so short that the event loop wakes us with the next report
_FIRST_BEAT, _SLOWEST_BEAT = 0.005, 0.1
_GRACE, _LONGEST_START = 0.5, 5.0  # seconds to wait for the last listeners, and for the first half
_NEXT_ROUND_WAITS = 2.0  # seconds, for a round that has one listener left
_SPARE_SYMBOLS = 64  # on top of a repair limit, for tiny blocks


class Burst(NamedTuple):
    """`size` symbols of a block from index `symbol` on, or one heartbeat."""

    block: int
    symbol: int
    size: int


@dataclass
class _Repair:
    next_symbol: int
    sent: list[tuple[int, int]] = field(default_factory=list)  # (number of the last datagram, how many)


class Schedule:
    def __init__(self, broadcast: Broadcast, clients: list[int], rate: float | None, now: float) -> None:
        self._broadcast, self._layout = broadcast, broadcast.layout
        self._wire_bytes = self._layout.datagram_bytes + FRAMING_BYTES
        self._audience = Audience(clients, self._wire_bytes, now)
        self.report_ms = self._audience.report_ms
        self._rows = {client: broadcast.rows_of(client) for client in clients}
        self._readers = Counter(row for rows in self._rows.values() for row in rows)
        self._allowance = {client: self._repair_limit(rows) for client, rows in self._rows.items()}
        self._fixed_rate, self._control = rate, RateControl()
        self.pacer = Pacer()
        self._block = self._symbol = 0  # how far the first pass has come
        self._repairs: dict[int, _Repair] = {}
        self._owed: dict[int, int] = {}  # block -> repair symbols still to send
        self._greedy: set[int] = set()
        self._start: float | None = now + _LONGEST_START
        self._beat_at, self._beat_gap = now, _FIRST_BEAT
        self._sampled_at = self._useful_at = now

    @property
    def rate(self) -> float:
        """Bytes a second."""
        return self._fixed_rate or self._control.rate

    @property
    def clients(self) -> Collection[int]:
        """Those who still listen. The multicast is over when there are none."""
        return self._rows.keys()

    @property
    def started(self) -> bool:
        return self._start is None

    @property
    def number(self) -> int:
        """That of the next datagram."""
        return self._audience.sent + 1

    @property
    def progress(self) -> float:
        return self._block / max(1, self._layout.blocks)

    def leave(self, client: int) -> None:
        if client in self._rows:
            self._readers.subtract(row for row in self._rows.pop(client) if self._readers[row])
            del self._audience.listeners[client]

    def void(self, row: int) -> None:
        del self._readers[row]

    def report(self, client: int, report: Report) -> None:
        if client not in self._rows:
            return
        listener = self._audience.hear(client, report)
        # Mending one client's bad link comes after everyone else's data.
        straggling = listener.patience <= 0 or listener.loss > self._audience.usual_loss + 0.2
        if straggling and len(self._rows) > 1 and self._block < self._layout.blocks:
            return
        for block, lacking in report.missing:
            if block < self._block and self._is_read(block):
                symbols = self._layout.symbols(block)
                repair = self._repairs.setdefault(block, _Repair(symbols))
                on_their_way = sum(count for last, count in repair.sent if last > listener.latest.number)
                owed = self._owed.get(block, 0)
                if (needed := min(lacking, symbols) - on_their_way) > owed:
                    needed = math.ceil(needed / (1 - min(listener.loss, 0.5)))
                    self._allowance[client] -= needed - owed
                    most = (limits.REPAIR_FACTOR + 1) * symbols + _SPARE_SYMBOLS
                    if self._allowance[client] < 0 or repair.next_symbol + needed > most:
                        self._greedy.add(client)
                        return
                    self._owed[block] = needed

    def dropouts(self, now: float, next_round: float = math.inf) -> dict[int, str]:
        """Takes out those who should fetch the rest privately, and says why.

        `next_round` is when the next round could start, were it not for this one.
        """
        found = self._audience.dropouts(now) if self.started else {}
        # For one client the private channel costs no more bytes, and it runs beside the next round.
        if len(self._rows) == 1 and now > next_round + _NEXT_ROUND_WAITS:
            found |= dict.fromkeys(self._rows, "the next round is waiting for the multicast")
        elif self._beat_at - self._useful_at > limits.LINGER_SECONDS:
            found |= dict.fromkeys(
                self._rows, f"this client took no multicast for {limits.LINGER_SECONDS:g} s"
            )
        for client in self._greedy & self._rows.keys():
            found[client] = f"this client asked for over {limits.REPAIR_FACTOR} times her rows in repair"
        self._greedy.clear()
        for client in found:
            self.leave(client)
        return found

    def next(self, now: float) -> Burst | float:
        """What to send now, or how many seconds to wait. Nothing changes until `sent` is called."""
        if not self._may_start(now):
            return _POLL
        self._adapt(now)
        if wait := self.pacer.wait(now):
            return min(wait, _SLOWEST_BEAT)
        while self._block < self._layout.blocks and not self._is_read(self._block):
            self._block, self._symbol = self._block + 1, 0
        paced = math.ceil(self.rate * _BURST_SECONDS / self._wire_bytes)
        most = min(paced, _BURST_DATAGRAMS, self._audience.room(now))
        if most and self._owed:
            block, owed = next(iter(self._owed.items()))
            return Burst(block, self._repairs[block].next_symbol, min(most, owed))
        if most and self._block < self._layout.blocks:
            left = self._layout.symbols(self._block) - self._symbol
            return Burst(self._block, self._symbol, min(most, left))
        if now >= self._beat_at:
            return Burst(self._block, HEARTBEAT, 1)
        return _POLL if most else _BLOCKED

    def sent(self, burst: Burst, now: float) -> None:
        block, symbol, count = burst
        self._audience.record(count, now)
        self.pacer.spend(count * self._wire_bytes, self.rate, now)
        self._beat_gap = min(_SLOWEST_BEAT, 2 * self._beat_gap) if symbol == HEARTBEAT else _FIRST_BEAT
        self._beat_at = now + self._beat_gap
        if symbol == HEARTBEAT:
            return
        self._useful_at = now
        if symbol >= self._layout.symbols(block):
            repair = self._repairs[block]
            repair.next_symbol += count
            repair.sent.append((self._audience.sent, count))
            self._owed[block] -= count
            if not self._owed[block]:
                del self._owed[block]
        elif symbol + count == self._layout.symbols(block):
            self._block, self._symbol = block + 1, 0
        else:
            self._symbol += count

    def _may_start(self, now: float) -> bool:
        if self._start is not None:
            ready = [listener.ready for listener in self._audience.listeners.values()]
            if 2 * sum(ready) >= len(ready):
                self._start = min(self._start, now + _GRACE)
            if all(ready) or now >= self._start:
                self._start = None
        return self._start is None

    def _adapt(self, now: float) -> None:
        if not self._fixed_rate and now - self._sampled_at >= _POLL + len(self._rows) * 20e-6:
            self._sampled_at = now
            if (sample := self._audience.sample()) and self._control.update(sample):
                self._audience.restart_samples()

    def _is_read(self, block: int) -> bool:
        return any(self._readers[row] for row, _ in self._broadcast.slices[block])

    def _repair_limit(self, rows: list[int]) -> int:
        blocks = {part.block for row in rows for part in self._layout.slices(self._broadcast.rows[row])}
        return limits.REPAIR_FACTOR * sum(map(self._layout.symbols, blocks)) + _SPARE_SYMBOLS
