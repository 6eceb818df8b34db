"""What the server knows about who hears the multicast, and how well.

The group goes at the pace of its faster half. A client who falls behind is waited for briefly, then no
longer; one who hears nothing, or much less than the others, is sent to her private channel.
"""

import bisect
import math
import statistics
from dataclasses import dataclass, field
from typing import NamedTuple

from hushcast.protocol.datagrams import NUMBERS
from hushcast.protocol.messages import Report, flight
from hushcast.server.congestion import Sample

_FIRST_FLIGHT = 32  # datagrams; as in TCP, more only as they arrive, so a slow link is never flooded
_PATIENCE = 0.3  # seconds that the others wait for one client, which she earns back at a fifth of real time
_TICK = 0.5
_VERDICT_TICKS = 4
_HISTORY = 1 << 14  # bursts whose time of sending is kept
_BASE_SECONDS = 15.0  # the least delay is forgotten in twice this time, since clocks drift
_SAMPLE_DATAGRAMS, _SAMPLE_SECONDS = 32, 0.012


class _Mark(NamedTuple):
    """Datagram `number` was sent at `sent` by our clock, and heard at `heard` by hers."""

    number: int = 0
    received: int = 0
    sent: float = 0.0
    heard: float = 0.0

    def loss_since(self, before: "_Mark") -> float:
        return min(1.0, max(0.0, 1 - (self.received - before.received) / (self.number - before.number)))


@dataclass
class Listener:
    ready: bool = False
    window: int = _FIRST_FLIGHT
    latest: _Mark = field(default_factory=_Mark)
    sampled: _Mark | None = None  # where her next sample begins
    judged: list[_Mark] = field(default_factory=list)  # at the last few ticks
    loss: float = 0.0  # recent
    least_delay: tuple[float, float] = (math.inf, math.inf)  # in this period and in the one before
    patience: float = _PATIENCE
    silent_ticks: int = 0


class Audience:
    def __init__(self, clients: list[int], wire_bytes: int, now: float) -> None:
        self.report_ms = min(1000, max(15, len(clients)))  # about 1,000 reports a second at most
        self.listeners = {client: Listener() for client in clients}
        self.sent = 0
        self.usual_loss = 0.0
        self._wire_bytes = wire_bytes
        self._numbers: list[int] = []
        self._times: list[float] = []
        self._limit = 0
        self._checked = self._ticked = self._period = now
        self._sent_by_tick = self._sample_from = 0

    def record(self, count: int, now: float) -> None:
        self.sent += count
        self._numbers.append(self.sent)
        self._times.append(now)
        if len(self._numbers) > 2 * _HISTORY:
            del self._numbers[:_HISTORY], self._times[:_HISTORY]

    def hear(self, client: int, report: Report) -> Listener:
        listener = self.listeners[client]
        listener.ready = True
        number = self.sent - (self.sent - report.newest) % NUMBERS
        before = listener.latest
        listener.window = min(_FIRST_FLIGHT + report.received, flight(report.window, self.report_ms))
        if number > before.number:
            sent = self._times[bisect.bisect_left(self._numbers, number)]
            mark = listener.latest = _Mark(number, report.received, sent, report.micros / 1e6)
            listener.loss += (mark.loss_since(before) - listener.loss) * min(
                1, (number - before.number) / 500
            )
            listener.least_delay = min(listener.least_delay[0], mark.heard - sent), listener.least_delay[1]
            if listener.sampled is None and number > self._sample_from:
                listener.sampled = mark
        return listener

    def room(self, now: float) -> int:
        """How many more datagrams fit in the sockets of those whom we wait for."""
        if self.sent >= self._limit:
            elapsed, self._checked = now - self._checked, now
            patient = [listener for listener in self.listeners.values() if listener.patience > 0]
            ahead = sum(self.sent - each.latest.number < each.window / 2 for each in patient)
            for listener in patient:
                if self._limit < 0 and 2 * ahead >= len(patient):
                    listener.patience -= elapsed * (listener.latest.number + listener.window <= self.sent)
            waited_for = [each for each in patient if each.patience > 0] or self.listeners.values()
            self._limit = min(each.latest.number + each.window for each in waited_for)
            if self._limit <= self.sent:
                self._limit = -1  # blocked: the time until the next look is somebody's fault
        return max(0, self._limit - self.sent)

    def sample(self) -> Sample | None:
        """The median of what was heard since the last sample, once half the listeners have heard enough."""
        samples, sampled = [], []
        for listener in self.listeners.values():
            start, end = listener.sampled, listener.latest
            count = end.number - start.number if start else 0
            if start and count >= _SAMPLE_DATAGRAMS and end.sent - start.sent >= _SAMPLE_SECONDS:
                loss, size = end.loss_since(start), count * self._wire_bytes
                heard_rate = size * (1 - loss) / max(end.heard - start.heard, _SAMPLE_SECONDS / 2)
                delay = end.heard - end.sent - min(listener.least_delay)
                samples.append(Sample(count, loss, size / (end.sent - start.sent), heard_rate, delay))
                sampled.append(listener)
        if not samples or 2 * len(samples) < sum(each.latest.number > 0 for each in self.listeners.values()):
            return None
        for listener in sampled:
            listener.sampled = listener.latest
        counts, losses, sent_rates, heard_rates, delays = zip(*samples, strict=True)
        low, high = statistics.median_low, statistics.median_high
        return Sample(low(counts), low(losses), high(sent_rates), high(heard_rates), low(delays))

    def restart_samples(self) -> None:
        self._sample_from = self.sent
        for listener in self.listeners.values():
            listener.sampled = None

    def dropouts(self, now: float) -> dict[int, str]:
        """Those whom the multicast does not serve, each with the reason."""
        if now - self._ticked < _TICK or not self.listeners:
            return {}
        self._ticked = now
        new_period = now - self._period > _BASE_SECONDS
        if new_period:
            self._period = now
        self.usual_loss = statistics.median_low(
            [each.loss for each in self.listeners.values() if each.latest.number] or [0.0]
        )
        found = {}
        for client, listener in self.listeners.items():
            latest, judged = listener.latest, listener.judged
            stuck = latest.number < self._sent_by_tick and latest == (judged[-1] if judged else _Mark())
            listener.silent_ticks = listener.silent_ticks + 1 if stuck else 0
            judged[:] = [*judged[-_VERDICT_TICKS:], latest]
            if listener.silent_ticks >= _VERDICT_TICKS:
                stopped = "the multicast stopped reaching this client, or she stalled"
                found[client] = stopped if latest.number else "no multicast reaches this client"
            elif len(judged) > _VERDICT_TICKS and latest.number - judged[0].number >= 100:
                loss = min(latest.loss_since(judged[0]), listener.loss)
                if loss > min(0.5, self.usual_loss + 0.25):
                    found[client] = f"this client misses {loss:.0%} of the multicast"
            if listener.patience > 0:
                listener.patience = min(_PATIENCE, listener.patience + _TICK / 5)
            if new_period and latest.number:
                listener.least_delay = math.inf, min(listener.least_delay[0], latest.heard - latest.sent)
        self._sent_by_tick = self.sent
        return found
