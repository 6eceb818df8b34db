"""What the server knows about who hears the multicast, and how well.

The group goes at the pace of its faster half. A client that falls behind is waited for briefly, and then not
until it has caught up. One that hears nothing, or much less than the others, is sent to its private channel.
If most stall, together or by turns as on an overloaded machine, the group waits for them all.

In all of this each ticket name has one vote, which is the median of its connections. So one name cannot slow
the others down, however many connections it opens and whatever they report.
"""

import bisect
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from statistics import median_high, median_low
from typing import TypeVar

from hushcast.protocol.datagrams import NUMBERS
from hushcast.protocol.messages import Report, largest_flight
from hushcast.server.delivery.listener import (
    CHECK_SECONDS,
    FIRST_FLIGHT,
    WAIT_BUDGET_SECONDS,
    Listener,
    Mark,
    refilled,
)
from hushcast.server.delivery.rate import Sample

_SHORTEST_REPORT_MS, _RELAXED_REPORT_MS, _LONGEST_REPORT_MS = 15, 50, 1000
_FEW_CLIENTS = 8
_KEPT_BURSTS = 1 << 14  # whose time of sending is remembered
_DELAY_PERIOD_SECONDS = 15.0
_STALL_SECONDS, _STALL_MEMORY_SECONDS = 0.1, 3.0  # with a full socket, besides two reports' time
_QUORUM_SECONDS = 0.2  # besides two reports' time, that half of the votes wait for more

_Value = TypeVar("_Value", int, float)


def report_ms_for(clients: int) -> int:
    """The time between a client's reports.

    Beyond a few clients, reports cost more processor time than a quicker rate control would win back, so they
    come as seldom as still keeps a queue short. In a large round the server gets about 1,000 a second.
    """
    if clients <= _FEW_CLIENTS:
        return _SHORTEST_REPORT_MS
    return min(_LONGEST_REPORT_MS, max(_RELAXED_REPORT_MS, clients))


class Audience:
    """The clients that listen to one multicast. It says how far we may send, and who is not served."""

    def __init__(
        self, listeners: Mapping[int, Listener], report_ms: int, wire_bytes: int, now: float
    ) -> None:
        self.listeners: dict[int, Listener] = {}
        self.by_ticket: dict[str, set[Listener]] = {}
        for client, listener in listeners.items():
            self.add(client, listener)
        self.sent = 0  # datagrams
        self.usual_loss = 0.0
        self._report_ms, self._wire_bytes = report_ms, wire_bytes
        self._wait_budgets = dict.fromkeys(self.by_ticket, WAIT_BUDGET_SECONDS)
        self._burst_ends: list[int] = []  # the number of each burst's last datagram
        self._burst_times: list[float] = []
        self._flight_end = 0  # the number of the last datagram that all who are waited for have room for
        self._blocked_since: float | None = None
        self._samples_begin_after, self._is_sampling_paused = 0, False
        self._half_has_voted_at: float | None = None
        self._checked_at = self._period_began_at = now
        self._sent_by_last_check = 0

    def add(self, client: int, listener: Listener) -> None:
        self.listeners[client] = listener
        self.by_ticket.setdefault(listener.ticket, set()).add(listener)

    def remove(self, client: int) -> Listener:
        listener = self.listeners.pop(client)
        self.by_ticket[listener.ticket].remove(listener)
        if not self.by_ticket[listener.ticket]:
            del self.by_ticket[listener.ticket]
        return listener

    def on_sent(self, count: int, now: float) -> None:
        self.sent += count
        self._burst_ends.append(self.sent)
        self._burst_times.append(now)
        if len(self._burst_ends) > 2 * _KEPT_BURSTS:
            del self._burst_ends[:_KEPT_BURSTS], self._burst_times[:_KEPT_BURSTS]

    def on_report(self, client: int, report: Report) -> int:
        """Returns how many datagrams further the client has heard than before."""
        listener = self.listeners[client]
        listener.ready = True
        listener.flight = min(FIRST_FLIGHT + report.received, largest_flight(report.window, self._report_ms))
        number = self.sent - (self.sent - report.newest) % NUMBERS  # on the wire, numbers wrap
        progress = max(0, number - listener.latest.number)
        if progress:
            sent_at = self._burst_times[bisect.bisect_left(self._burst_ends, number)]
            listener.on_progress(Mark(number, report.received, sent_at, report.micros / 1e6))
            if listener.sample_start is None and number > self._samples_begin_after:
                listener.sample_start = listener.latest
        return progress

    def on_resumed(self, paused_seconds: float) -> None:
        """Nothing was sent for a while, through no fault of a listener's."""
        self._checked_at += paused_seconds
        self._blocked_since = None
        self.restart_samples()

    def sendable_datagrams(self, now: float) -> int:
        """How many more datagrams fit in the sockets of the faster half, and of all that we wait for."""
        if self.sent >= self._flight_end and self.listeners:
            if self._blocked_since is not None:
                self._note_stalls(now)
                self._charge_laggards(now - self._blocked_since, now)
            faster_half = median_high(self._votes(lambda each: each.flight_end, median_high))
            waited_for = (each.flight_end for each in self.listeners.values() if each.is_waited_for)
            self._flight_end = min([faster_half, *waited_for])
            self._blocked_since = now if self._flight_end <= self.sent else None
            if self._is_sampling_paused and self._blocked_since is None:
                self._is_sampling_paused = False
                self.restart_samples()
        return max(0, self._flight_end - self.sent)

    def take_sample(self, now: float) -> Sample | None:
        """The median of what was heard since the last sample, once most ticket names have heard enough."""
        if self._is_sampling_paused:
            return None
        votes, voters, sampled = [], 0, list[Listener]()
        for listeners in self.by_ticket.values():
            samples = {each: sample for each in listeners if (sample := each.sample(self._wire_bytes))}
            hearing = sum(each.has_heard for each in listeners)
            has_vote = bool(samples) and 2 * len(samples) >= hearing
            if has_vote:
                votes.append(_median_sample(samples.values()))
                sampled += samples
            voters += has_vote or any(each.has_heard and each.is_waited_for for each in listeners)
        if not self._has_quorum(len(votes), voters, now):
            return None
        for listener in sampled:
            listener.sample_start = listener.latest
        self._half_has_voted_at = None
        return _median_sample(votes)

    def restart_samples(self) -> None:
        """Make the next sample begin with a datagram that is yet to be sent."""
        self._samples_begin_after, self._half_has_voted_at = self.sent, None
        for listener in self.listeners.values():
            listener.sample_start = None

    def find_unserved(self, now: float) -> dict[int, str]:
        """The clients that the multicast does not serve, each with the reason."""
        if now - self._checked_at < CHECK_SECONDS or not self.listeners:
            return {}
        self._checked_at, heard = now, [each for each in self.listeners.values() if each.has_heard]
        self.usual_loss = median_low(self._votes(lambda each: each.loss, median_low, heard) or [0.0])
        for listener in self.listeners.values():
            listener.on_check(self._sent_by_last_check, self.usual_loss)
        self._sent_by_last_check = self.sent
        self._wait_budgets = {ticket: refilled(left) for ticket, left in self._wait_budgets.items()}
        if now - self._period_began_at > _DELAY_PERIOD_SECONDS:
            self._period_began_at = now
            for listener in heard:
                listener.forget_old_delay()
        # One client loses nothing by going private, but many would each be sent their own copy.
        if len(heard) > 1 and self._do_most(lambda each: each.is_silent or not _is_steady(each, now), heard):
            for listener in heard:
                listener.forgive()
                listener.wait_budget = WAIT_BUDGET_SECONDS
            self._wait_budgets = dict.fromkeys(self._wait_budgets, WAIT_BUDGET_SECONDS)
        return {
            client: reason
            for client, listener in self.listeners.items()
            if (reason := listener.verdict(self.usual_loss))
        }

    def _votes(
        self,
        value_of: Callable[[Listener], _Value],
        median: Callable[[list[_Value]], _Value],
        listeners: Iterable[Listener] | None = None,
    ) -> list[_Value]:
        """For each ticket name, the median value of its listeners, or of those among the given ones."""
        values = defaultdict(list)
        for listener in self.listeners.values() if listeners is None else listeners:
            values[listener.ticket].append(value_of(listener))
        return [median(each) for each in values.values()]

    def _do_most(self, is_true_of: Callable[[Listener], bool], listeners: Iterable[Listener]) -> bool:
        """Whether this is true of over half of these listeners, for over half of their ticket names."""
        return bool(median_low(self._votes(lambda each: int(is_true_of(each)), median_low, listeners)))

    def _has_quorum(self, votes: int, voters: int, now: float) -> bool:
        """Exactly half must not decide by being the quicker to report, nor the other half by holding back."""
        if not votes or 2 * votes != voters:
            return 2 * votes > voters
        if self._half_has_voted_at is None:
            self._half_has_voted_at = now
        return now - self._half_has_voted_at > _QUORUM_SECONDS + 2 * self._report_ms / 1000

    def _note_stalls(self, now: float) -> None:
        for listener in self.listeners.values():
            if listener.has_heard and listener.flight_end <= self.sent:
                listener.full_since = min(listener.full_since, now)
                if now - listener.full_since > _STALL_SECONDS + 2 * self._report_ms / 1000:
                    listener.stalled_at = now
                    if listener.is_waited_for:  # a sample with this pause in it would say nothing of the link
                        self._is_sampling_paused = True

    def _charge_laggards(self, blocked_seconds: float, now: float) -> None:
        """The time that we were blocked is the fault of the few that had no room, if most have plenty."""

        def has_room(listener: Listener) -> bool:
            return self.sent - listener.latest.number < listener.flight / 2 and _is_steady(listener, now)

        with_room = {
            ticket for ticket, each in self.by_ticket.items() if 2 * sum(map(has_room, each)) >= len(each)
        }
        if 2 * len(with_room) < len(self.by_ticket):
            return
        laggards = [
            each for each in self.listeners.values() if each.is_waited_for and each.flight_end <= self.sent
        ]
        for ticket in {listener.ticket for listener in laggards}:
            if len(with_room) > (ticket in with_room):  # it keeps another name waiting
                self._wait_budgets[ticket] -= blocked_seconds
        for listener in laggards:
            listener.wait_budget = min(
                listener.wait_budget - blocked_seconds, self._wait_budgets[listener.ticket]
            )


def _is_steady(listener: Listener, now: float) -> bool:
    return now - listener.stalled_at > _STALL_MEMORY_SECONDS


def _median_sample(samples: Collection[Sample]) -> Sample:
    counts, losses, sent_rates, heard_rates, delays = zip(*samples, strict=True)
    low, high = median_low, median_high
    return Sample(low(counts), low(losses), high(sent_rates), high(heard_rates), low(delays))
