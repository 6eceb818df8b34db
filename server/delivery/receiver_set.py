"""What the server knows about who receives the multicast, and how well.

The group goes at the pace of its faster half. A client that falls behind is waited for briefly, and then not
until it has caught up. One that receives nothing, or far less than others, goes to its private channel.
If most stall, together or by turns as on an overloaded machine, the group waits for them all.

In all of this each ticket name has one vote, which is the median of its connections. So one name cannot slow
the others down, however many connections it opens and whatever they report.
"""

import bisect
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable
from statistics import median_high, median_low
from typing import TypeVar

from hushcast.protocol.datagrams import NUMBERS
from hushcast.protocol.messages import Report, largest_send_window
from hushcast.server.delivery.receiver_state import (
    CHECK_SECONDS,
    INITIAL_SEND_WINDOW,
    WAIT_BUDGET_SECONDS,
    Ack,
    DropCause,
    ReceiverState,
    Sample,
    refilled,
)

_SHORTEST_REPORT_MS = 15
_RELAXED_REPORT_MS = 50
_LONGEST_REPORT_MS = 1000
_FEW_CLIENTS = 8
_KEPT_BURSTS = 1 << 14  # whose time of sending is remembered
_DELAY_PERIOD_SECONDS = 15.0
_STALL_SECONDS = 0.1  # with a full socket, besides two reports' time
_STALL_MEMORY_SECONDS = 3.0  # after a stall, until a client counts as steady again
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


class ReceiverSet:
    """Tracks the clients of one multicast, to tell how far the server may send and who is not served."""

    def __init__(self, wire_bytes: int, now: float) -> None:
        self.states: dict[int, ReceiverState] = {}
        self.total_loss = 0.0  # the sum of their shares
        self.by_ticket: dict[str, set[ReceiverState]] = {}
        self.sent = 0  # datagrams
        self.usual_loss = 0.0
        self.report_ms = _SHORTEST_REPORT_MS  # as the clients were last told
        self._wire_bytes = wire_bytes
        self._wait_budgets: dict[str, float] = {}  # by ticket name
        self._burst_ends: list[int] = []  # the number of each burst's last datagram
        self._burst_times: list[float] = []
        self._send_limit = 0  # the number of the last datagram that all who are waited for have room for
        self._blocked_since: float | None = None
        self._samples_begin_after = 0
        self._is_sampling_paused = False
        self._half_has_voted_at: float | None = None
        self._checked_at = self._period_began_at = now
        self._sent_by_last_check = 0

    def add(self, client: int, state: ReceiverState) -> None:
        self.states[client] = state
        self.total_loss += state.loss
        self.by_ticket.setdefault(state.ticket, set()).add(state)
        self._wait_budgets.setdefault(state.ticket, WAIT_BUDGET_SECONDS)

    def remove(self, client: int) -> ReceiverState:
        state = self.states.pop(client)
        self.total_loss -= state.loss
        self.by_ticket[state.ticket].remove(state)
        if not self.by_ticket[state.ticket]:
            del self.by_ticket[state.ticket]
        return state

    @property
    def are_all_ready(self) -> bool:
        return all(state.ready for state in self.states.values())

    @property
    def is_half_ready(self) -> bool:
        """Whether at least half of the ticket names have at least half of their connections listening."""
        return _at_least_half(
            _at_least_half(state.ready for state in states) for states in self.by_ticket.values()
        )

    def on_sent(self, count: int, now: float) -> None:
        self.sent += count
        self._burst_ends.append(self.sent)
        self._burst_times.append(now)
        if len(self._burst_ends) > 2 * _KEPT_BURSTS:
            del self._burst_ends[:_KEPT_BURSTS], self._burst_times[:_KEPT_BURSTS]

    def on_report(self, client: int, report: Report) -> int:
        """Returns how many datagrams further the client has received than before."""
        state = self.states[client]
        state.ready = True
        state.send_window = min(
            INITIAL_SEND_WINDOW + report.received, largest_send_window(report.window, self.report_ms)
        )
        number = self.sent - (self.sent - report.newest) % NUMBERS  # on the wire, numbers wrap
        progress = max(0, number - state.last_ack.number)
        if progress:
            sent_at = self._burst_times[bisect.bisect_left(self._burst_ends, number)]
            self.total_loss -= state.loss
            state.on_progress(Ack(number, report.received, sent_at, report.micros / 1e6))
            self.total_loss += state.loss
            if state.sample_start is None and number > self._samples_begin_after:
                state.sample_start = state.last_ack
        return progress

    def on_resumed(self, paused_seconds: float) -> None:
        """Nothing was sent for a while, through no fault of a client's."""
        self._checked_at += paused_seconds
        self._blocked_since = None
        self.restart_samples()

    def sendable_datagrams(self, now: float) -> int:
        """How many more datagrams fit in the sockets of the faster half, and of all that we wait for."""
        if self.sent >= self._send_limit and self.states:
            if self._blocked_since is not None:
                self._note_stalls(now)
                self._charge_laggards(now - self._blocked_since, now)
            faster_half = median_high(self._votes(lambda each: each.send_limit, median_high))
            waited_for = (each.send_limit for each in self.states.values() if each.is_waited_for)
            self._send_limit = min([faster_half, *waited_for])
            self._blocked_since = now if self._send_limit <= self.sent else None
            if self._is_sampling_paused and self._blocked_since is None:
                self._is_sampling_paused = False
                self.restart_samples()
        return max(0, self._send_limit - self.sent)

    def take_sample(self, now: float) -> Sample | None:
        """The median of what was received since the last sample, once most ticket names have enough."""
        if self._is_sampling_paused:
            return None
        votes = []
        voters = 0
        sampled = list[ReceiverState]()
        for states in self.by_ticket.values():
            samples = {each: sample for each in states if (sample := each.sample(self._wire_bytes))}
            acking = sum(each.has_acked for each in states)
            has_vote = bool(samples) and 2 * len(samples) >= acking
            if has_vote:
                votes.append(_median_sample(samples.values()))
                sampled += samples
            voters += has_vote or any(each.has_acked and each.is_waited_for for each in states)
        if not self._has_quorum(len(votes), voters, now):
            return None
        for state in sampled:
            state.sample_start = state.last_ack
        self._half_has_voted_at = None
        return _median_sample(votes)

    def restart_samples(self) -> None:
        """Make the next sample begin with a datagram that is yet to be sent."""
        self._samples_begin_after = self.sent
        self._half_has_voted_at = None
        for state in self.states.values():
            state.sample_start = None

    def find_unserved(self, now: float) -> dict[int, DropCause]:
        """The clients that the multicast does not serve, each with the cause."""
        if now - self._checked_at < CHECK_SECONDS or not self.states:
            return {}
        self._checked_at = now
        acked = [each for each in self.states.values() if each.has_acked]
        self.usual_loss = median_low(self._votes(lambda each: each.loss, median_low, acked) or [0.0])
        for state in self.states.values():
            state.on_check(self._sent_by_last_check, self.usual_loss)
        self._sent_by_last_check = self.sent
        self._wait_budgets = {ticket: refilled(left) for ticket, left in self._wait_budgets.items()}
        if now - self._period_began_at > _DELAY_PERIOD_SECONDS:
            self._period_began_at = now
            for state in acked:
                state.forget_old_delay()
        # One client loses nothing by going private, but many would each be sent their own copy.
        if len(acked) > 1 and self._do_most(lambda each: each.is_silent or not _is_steady(each, now), acked):
            for state in acked:
                state.forgive()
                state.wait_budget = WAIT_BUDGET_SECONDS
            self._wait_budgets = dict.fromkeys(self._wait_budgets, WAIT_BUDGET_SECONDS)
        return {
            client: cause
            for client, state in self.states.items()
            if (cause := state.drop_cause(self.usual_loss))
        }

    def _votes(
        self,
        value_of: Callable[[ReceiverState], _Value],
        median: Callable[[list[_Value]], _Value],
        states: Iterable[ReceiverState] | None = None,
    ) -> list[_Value]:
        """For each ticket name, the median value of its connections, or of those among the given ones."""
        values = defaultdict(list)
        for state in self.states.values() if states is None else states:
            values[state.ticket].append(value_of(state))
        return [median(each) for each in values.values()]

    def _do_most(self, is_true_of: Callable[[ReceiverState], bool], states: Iterable[ReceiverState]) -> bool:
        """Whether this is true of over half of these connections, for over half of their ticket names."""
        return bool(median_low(self._votes(lambda each: int(is_true_of(each)), median_low, states)))

    def _has_quorum(self, votes: int, voters: int, now: float) -> bool:
        """Exactly half must not decide by being the quicker to report, nor the other half by holding back."""
        if not votes or 2 * votes != voters:
            return 2 * votes > voters
        if self._half_has_voted_at is None:
            self._half_has_voted_at = now
        return now - self._half_has_voted_at > _QUORUM_SECONDS + 2 * self.report_ms / 1000

    def _note_stalls(self, now: float) -> None:
        for state in self.states.values():
            if state.has_acked and state.send_limit <= self.sent:
                state.full_since = min(state.full_since, now)
                if now - state.full_since > _STALL_SECONDS + 2 * self.report_ms / 1000:
                    state.stalled_at = now
                    if state.is_waited_for:  # a sample with this pause in it would say nothing of the link
                        self._is_sampling_paused = True

    def _charge_laggards(self, blocked_seconds: float, now: float) -> None:
        """The time that we were blocked is the fault of the few that had no room, if most have plenty."""

        def has_room(state: ReceiverState) -> bool:
            return self.sent - state.last_ack.number < state.send_window / 2 and _is_steady(state, now)

        with_room = {
            ticket for ticket, states in self.by_ticket.items() if _at_least_half(map(has_room, states))
        }
        if 2 * len(with_room) < len(self.by_ticket):
            return
        laggards = [
            each for each in self.states.values() if each.is_waited_for and each.send_limit <= self.sent
        ]
        for ticket in {state.ticket for state in laggards}:
            if len(with_room) > (ticket in with_room):  # it keeps another name waiting
                self._wait_budgets[ticket] -= blocked_seconds
        for state in laggards:
            state.wait_budget = min(state.wait_budget - blocked_seconds, self._wait_budgets[state.ticket])


def _at_least_half(votes: Iterable[bool]) -> bool:
    counted = list(votes)
    return 2 * sum(counted) >= len(counted)


def _is_steady(state: ReceiverState, now: float) -> bool:
    return now - state.stalled_at > _STALL_MEMORY_SECONDS


def _median_sample(samples: Collection[Sample]) -> Sample:
    counts, seconds, losses, sent_rates, delivery_rates, delays = zip(*samples, strict=True)
    low = median_low
    high = median_high
    return Sample(low(counts), low(seconds), low(losses), high(sent_rates), high(delivery_rates), low(delays))
