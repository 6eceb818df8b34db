"""What the server knows about who hears the multicast, and how well.

The group goes at the pace of its faster half. A client that falls behind is waited for briefly, then no
longer. One that hears nothing, or much less than the others, is sent to its private channel.
"""

import bisect
import statistics
from collections.abc import Collection

from hushcast.protocol.datagrams import NUMBERS
from hushcast.protocol.messages import Report, largest_flight
from hushcast.server.delivery.listener import CHECK_SECONDS, FIRST_FLIGHT, Listener, Mark
from hushcast.server.delivery.rate import Sample

_SHORTEST_REPORT_MS, _RELAXED_REPORT_MS, _LONGEST_REPORT_MS = 15, 50, 1000
_FEW_CLIENTS = 8
_KEPT_BURSTS = 1 << 14  # whose time of sending is remembered
_DELAY_PERIOD_SECONDS = 15.0


def _report_ms(clients: int) -> int:
    """The time between a client's reports.

    Beyond a few clients, reports cost more processor time than a quicker rate control would win back, so they
    come as seldom as still keeps a queue short. In a large round the server gets about 1,000 a second.
    """
    if clients <= _FEW_CLIENTS:
        return _SHORTEST_REPORT_MS
    return min(_LONGEST_REPORT_MS, max(_RELAXED_REPORT_MS, clients))


class Audience:
    """The clients that listen to one multicast. It says how far we may send, and who is not served."""

    def __init__(self, clients: Collection[int], wire_bytes: int, now: float) -> None:
        self.report_ms = _report_ms(len(clients))
        self.listeners = {client: Listener() for client in clients}
        self.sent = 0  # datagrams
        self.usual_loss = 0.0
        self._wire_bytes = wire_bytes
        self._burst_ends: list[int] = []  # the number of each burst's last datagram
        self._burst_times: list[float] = []
        self._flight_end = 0  # the number of the last datagram that all who are waited for have room for
        self._blocked_since: float | None = None
        self._samples_begin_after = 0
        self._checked_at = self._period_began_at = now
        self._sent_by_last_check = 0

    def on_sent(self, count: int, now: float) -> None:
        self.sent += count
        self._burst_ends.append(self.sent)
        self._burst_times.append(now)
        if len(self._burst_ends) > 2 * _KEPT_BURSTS:
            del self._burst_ends[:_KEPT_BURSTS], self._burst_times[:_KEPT_BURSTS]

    def on_report(self, client: int, report: Report) -> None:
        listener = self.listeners[client]
        listener.ready = True
        listener.flight = min(FIRST_FLIGHT + report.received, largest_flight(report.window, self.report_ms))
        number = self.sent - (self.sent - report.newest) % NUMBERS  # on the wire, numbers wrap
        if number > listener.latest.number:
            sent_at = self._burst_times[bisect.bisect_left(self._burst_ends, number)]
            listener.on_progress(Mark(number, report.received, sent_at, report.micros / 1e6))
            if listener.sample_start is None and number > self._samples_begin_after:
                listener.sample_start = listener.latest

    def sendable_datagrams(self, now: float) -> int:
        """How many more datagrams fit in the sockets of the clients that we wait for."""
        if self.sent >= self._flight_end:
            if self._blocked_since is not None:
                self._charge_laggards(now - self._blocked_since)
            listeners = self.listeners.values()
            waited_for = [each for each in listeners if each.is_waited_for] or listeners
            self._flight_end = min(each.flight_end for each in waited_for)
            self._blocked_since = now if self._flight_end <= self.sent else None
        return max(0, self._flight_end - self.sent)

    def take_sample(self) -> Sample | None:
        """The median of what was heard since the last sample, once half the listeners have heard enough."""
        samples = {
            each: sample for each in self.listeners.values() if (sample := each.sample(self._wire_bytes))
        }
        hearing = sum(each.has_heard for each in self.listeners.values())
        if not samples or 2 * len(samples) < hearing:
            return None
        for listener in samples:
            listener.sample_start = listener.latest
        counts, losses, sent_rates, heard_rates, delays = zip(*samples.values(), strict=True)
        low, high = statistics.median_low, statistics.median_high
        return Sample(low(counts), low(losses), high(sent_rates), high(heard_rates), low(delays))

    def restart_samples(self) -> None:
        """Make the next sample begin with a datagram that is yet to be sent."""
        self._samples_begin_after = self.sent
        for listener in self.listeners.values():
            listener.sample_start = None

    def find_unserved(self, now: float) -> dict[int, str]:
        """The clients that the multicast does not serve, each with the reason."""
        if now - self._checked_at < CHECK_SECONDS or not self.listeners:
            return {}
        self._checked_at = now
        losses = [each.loss for each in self.listeners.values() if each.has_heard]
        self.usual_loss = statistics.median_low(losses or [0.0])
        unserved = {
            client: reason
            for client, listener in self.listeners.items()
            if (reason := listener.check(self._sent_by_last_check, self.usual_loss))
        }
        self._sent_by_last_check = self.sent
        if now - self._period_began_at > _DELAY_PERIOD_SECONDS:
            self._period_began_at = now
            for listener in self.listeners.values():
                listener.forget_old_delay()
        return unserved

    def _charge_laggards(self, blocked_seconds: float) -> None:
        """The time that we were blocked is the fault of the few that had no room, if most had plenty."""
        waited_for = [each for each in self.listeners.values() if each.is_waited_for]
        with_room = sum(self.sent - each.latest.number < each.flight / 2 for each in waited_for)
        if 2 * with_room >= len(waited_for):
            for listener in waited_for:
                if listener.flight_end <= self.sent:
                    listener.wait_budget -= blocked_seconds
