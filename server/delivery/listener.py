"""What the server works out from one client's reports: how far it has heard, its loss and its delay."""

import math
from itertools import pairwise
from typing import NamedTuple

from hushcast.server.delivery.rate import Sample

FIRST_FLIGHT = 32  # datagrams; as in TCP, more go only as these arrive, so a slow link is never flooded
CHECK_SECONDS = 0.5  # between two checks of whether the multicast still serves a client

WAIT_BUDGET_SECONDS = 0.3  # that the others wait for one client, or for the clients of one ticket name
_WAIT_BUDGET_REFILL = CHECK_SECONDS / 5  # at each check, so it is earned back at a fifth of real time
_CAUGHT_UP_EXTRA_LOSS = 0.1  # a client that misses no more than this beyond the usual is waited for again
_CLOCK_STEP_SECONDS = 2.0  # no queue changes by this much at once
_LOSS_MEMORY = 500  # datagrams that recent loss is averaged over
_SAMPLE_DATAGRAMS, _SAMPLE_SECONDS = 32, 0.012  # the least that a sample spans
_VERDICT_CHECKS = 4  # a client is sent to its private channel if it hears badly for this many checks,
_VERDICT_DATAGRAMS = 100  # over at least this many datagrams,
_TOLERATED_EXTRA_LOSS, _TOLERATED_LOSS = 0.25, 0.5  # missing this much more than most do, or this much

STOPPED_HEARING = "the multicast stopped reaching this client, or the client stalled"


def refilled(wait_budget: float) -> float:
    return min(WAIT_BUDGET_SECONDS, max(0, wait_budget) + _WAIT_BUDGET_REFILL)


class Mark(NamedTuple):
    """How far a client had heard when it reported.

    It had `received` datagrams. The last had this `number`, was sent at `sent_at` by the server's clock,
    and arrived at `heard_at` by the client's.
    """

    number: int = 0
    received: int = 0
    sent_at: float = 0.0
    heard_at: float = 0.0

    @property
    def delay(self) -> float:
        """The time on the way, plus the unknown difference between the two clocks."""
        return self.heard_at - self.sent_at

    def loss_since(self, before: "Mark") -> float:
        heard_share = (self.received - before.received) / (self.number - before.number)
        return min(1.0, max(0.0, 1 - heard_share))


class Listener:
    """One client of the multicast, as the server sees it."""

    def __init__(self, ticket: str) -> None:
        self.ticket = ticket  # its name
        self.ready = False  # it has said that it listens
        self.flight = FIRST_FLIGHT  # how many datagrams may be sent beyond the last that it has heard
        self.latest = Mark()
        self.loss = 0.0
        self.wait_budget = WAIT_BUDGET_SECONDS  # once this is used up, it must catch up to be waited for
        self.full_since = math.inf  # since when it has had no room, while nothing could be sent
        self.stalled_at = -math.inf  # when that last went on for long
        self.sample_start: Mark | None = None
        self._least_delay = self._earlier_least_delay = math.inf
        self._checked: list[Mark] = []  # `latest` at the last few checks
        self._silent_checks = 0

    @property
    def has_heard(self) -> bool:
        return self.latest.number > 0

    @property
    def is_waited_for(self) -> bool:
        return self.wait_budget > 0

    @property
    def is_silent(self) -> bool:
        """Whether it reported nothing new between the last two checks."""
        return self._silent_checks > 0

    @property
    def lost(self) -> int:
        """The datagrams that it has missed, by its own counts."""
        return max(0, self.latest.number - self.latest.received)

    @property
    def flight_end(self) -> int:
        """The number of the last datagram that the client has room for."""
        return self.latest.number + self.flight

    def on_progress(self, mark: Mark) -> None:
        """The client has heard a later datagram than before."""
        count = mark.number - self.latest.number
        if (
            count <= self.flight
        ):  # else it was not waited for, and its socket's overflow is no fault of the link
            self.loss += (mark.loss_since(self.latest) - self.loss) * min(1, count / _LOSS_MEMORY)
        if abs(mark.delay - self.latest.delay) > _CLOCK_STEP_SECONDS:  # version 0.1.0 reports wall time
            self._least_delay = self._earlier_least_delay = math.inf
            self.sample_start = None
        self._least_delay = min(self._least_delay, mark.delay)
        self.latest, self.full_since = mark, math.inf

    def forget_old_delay(self) -> None:
        """Begin a new period. The least delay counts only from this one and the last, since clocks drift."""
        if self.has_heard:
            self._earlier_least_delay = min(self._least_delay, self.latest.delay)
            self._least_delay = math.inf

    def sample(self, wire_bytes: int) -> Sample | None:
        """What the client has heard since `sample_start`, if that is enough to go by."""
        start, end = self.sample_start, self.latest
        if start is None:
            return None
        count, sending_seconds = end.number - start.number, end.sent_at - start.sent_at
        if count < _SAMPLE_DATAGRAMS or sending_seconds < _SAMPLE_SECONDS:
            return None
        loss, size = end.loss_since(start), count * wire_bytes
        heard_rate = size * (1 - loss) / max(end.heard_at - start.heard_at, _SAMPLE_SECONDS / 2)
        queue_seconds = end.delay - min(self._least_delay, self._earlier_least_delay)
        return Sample(count, loss, size / sending_seconds, heard_rate, queue_seconds)

    def on_check(self, sent_by_last_check: int, usual_loss: float) -> None:
        """Call every `CHECK_SECONDS`."""
        latest, previous = self.latest, self._checked[-1] if self._checked else Mark()
        is_behind = latest.number < sent_by_last_check
        self._silent_checks = self._silent_checks + 1 if is_behind and latest == previous else 0
        self._checked = [*self._checked[-_VERDICT_CHECKS:], latest]
        hears_well = latest != previous and latest.loss_since(previous) < usual_loss + _CAUGHT_UP_EXTRA_LOSS
        if self.is_waited_for or (hears_well and not is_behind):
            self.wait_budget = refilled(self.wait_budget)

    def forgive(self) -> None:
        """Judge it only by what happens from now on."""
        self._silent_checks, self._checked = 0, self._checked[-1:]

    def verdict(self, usual_loss: float) -> str | None:
        """The reason, if the checks show that the multicast does not serve this client."""
        if self._silent_checks >= _VERDICT_CHECKS:
            return STOPPED_HEARING if self.has_heard else "no multicast reaches this client"
        oldest, latest = self._checked[0], self._checked[-1]
        if len(self._checked) <= _VERDICT_CHECKS or latest.number - oldest.number < _VERDICT_DATAGRAMS:
            return None
        tolerated = min(_TOLERATED_LOSS, usual_loss + _TOLERATED_EXTRA_LOSS)
        # One stall can lose more than a bad link does, but it does not last.
        bad_checks = sum(
            later != earlier and later.loss_since(earlier) > tolerated
            for earlier, later in pairwise(self._checked)
        )
        loss = min(latest.loss_since(oldest), self.loss)
        is_lasting = bad_checks >= _VERDICT_CHECKS - 1
        return f"this client misses {loss:.0%} of the multicast" if is_lasting and loss > tolerated else None
