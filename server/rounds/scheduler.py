"""Decides when each request starts, and with which others. It is given the time, and has no clock.

A request passes through two stages, unless its driver takes it out to join a running round.

1. It is *batched*: it waits for other requests, since one round for many saves bytes. The batch is due when
   its first request has waited for `--max-wait`, or when `--min-clients` have come. A client that lacks
   nothing counts as having come.

   Without either flag, a client that took the whole wait to prepare its request, and is the only one at work,
   does not wait again. Any client that started at about the same time would be connected by now. For a tiny
   request, which could save hardly anything, a part of that time is enough.

   Followers that were told of a change are *expected*. Their requests wait for each other instead, until all
   have answered. One that shows no sign of life is waited for only a moment, and one that is at work for
   as long again as the first follower took. No other request waits for followers.

2. It is *due*, and starts as soon as no other round runs. Requests that wait for a running round make one
   round together, which again saves bytes. But a request never waits out of proportion to its size, and
   never for long because of other tickets. It then starts beside the running rounds, which share the link.

A ticket can see when its own requests start, and so how they compare with those of others. The scheduler
therefore keeps only the size class of each request, and with `--strict-privacy` not even that.
"""

import enum
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

from hushcast.protocol import limits
from hushcast.protocol.size_classes import size_class
from hushcast.server.settings import Settings

_STRAGGLER_SECONDS = 0.5  # unless the operator has set a longer wait; a straggler can still join
_TINY_BYTES = 1 << 16
_TINY_WAIT_SHARE = 0.25
_WAIT_FACTOR = 10  # a due request waits at most this many times as long as it takes itself
_LONGEST_WAIT_SECONDS = 30.0  # for a due request whose ticket name is in no running round
_POLL_SECONDS = 0.1  # while a request is due, since a running round may become slow at any time
_OUTSIZE_FACTOR = 10  # what takes so many times as long as all shorter requests gets a round of its own,
_OUTSIZE_SECONDS = 3.0  # if that is longer than this

_Client = TypeVar("_Client", bound=Hashable)


class WaitCause(enum.Enum):
    """Why a client has no answer yet. The client is told the value, which says nothing of other requests."""

    LIBRARY = "the server is reading its library"
    MEMORY = "the server is busy with other large requests of this ticket"
    BATCHING = "the round starts after {seconds:g} s"
    MIN_CLIENTS = "the round starts once {clients} clients have come, or after {seconds:g} s"
    FOLLOWERS = "the round starts once the other followers have answered"
    LINK_BUSY = "the multicast is busy with an earlier round"
    PLANNING = "the server is planning the round"


class RunningRound(NamedTuple):
    """What the scheduler needs to know of a round that is being planned or sent."""

    tickets: Collection[str]
    is_slow: bool


@dataclass
class _QueuedRequest:
    """A request that has not started. `since` is when it entered its present stage."""

    ticket: str
    size_class: int  # of its work, in bytes
    since: float
    straggler_deadline: float | None = None  # if it is from a follower that was expected


class _Job(NamedTuple):
    """A request's ticket name, and the time that its size class would take alone."""

    ticket: str
    seconds: float


class _CheckIn(NamedTuple):
    """When a client was found to lack nothing, and of which snapshot of the library."""

    at: float
    snapshot: int


class RoundScheduler(Generic[_Client]):
    """Holds the requests that have not started, and puts them into rounds.

    Its driver calls `start_rounds` after every change, and again at `next_decision_at`.
    """

    def __init__(self, settings: Settings, most_clients: int) -> None:
        """No more than `most_clients` can be connected at once, so no more are waited for."""
        self._batching_seconds = settings.batching_seconds
        self._has_default_wait = settings.max_wait is None and settings.min_clients is None
        self._is_strict = settings.strict_privacy
        self._straggler_seconds = max(
            _STRAGGLER_SECONDS, 0 if self._has_default_wait else self._batching_seconds
        )
        self._pads = settings.pad  # and so hides a request only among others
        self.min_clients = min(settings.min_clients or 0, most_clients)
        self.rounds_left = settings.rounds or math.inf
        self.last_batch_arrivals = 0  # with the clients that lacked nothing
        self._batch: dict[_Client, _QueuedRequest] = {}  # in the order of arrival
        self._due: dict[_Client, _QueuedRequest] = {}  # likewise
        self._check_ins: dict[Hashable, _CheckIn] = {}  # by machine
        self._expected_since: dict[object, float] = {}  # by follower
        self._at_work: set[object] = set()  # those of them that have begun their update

    @property
    def clients(self) -> list[_Client]:
        return [*self._due, *self._batch]

    @property
    def due_since(self) -> float:
        """Since when a request has been waiting for the running rounds. Infinite if none can start."""
        first = next(iter(self._due.values()), None)
        return first.since if first and self.rounds_left else math.inf

    def expect(self, follower: object, now: float) -> None:
        self._expected_since.setdefault(follower, now)

    def on_at_work(self, follower: object) -> None:
        if follower in self._expected_since:
            self._at_work.add(follower)

    def stop_expecting(self, follower: object) -> None:
        self._expected_since.pop(follower, None)
        self._at_work.discard(follower)

    def check_in(self, machine: Hashable, snapshot: int, now: float) -> None:
        """A client needs no round. That counts until it would have had one, or the library changes."""
        if not self.min_clients:
            return
        self._expire_check_ins(snapshot, now)
        self._check_ins[machine] = _CheckIn(now, snapshot)
        if not self._batch and self._arrivals >= self.min_clients:  # all have come, and none lacks anything
            self._check_ins = {}

    def add(
        self,
        client: _Client,
        ticket: str,
        work_bytes: int,
        now: float,
        *,
        follower: object = None,
        machine: Hashable = None,
        snapshot: int = 0,
        alone_since: float = math.inf,
    ) -> None:
        """Take a request. `follower` is as for `expect`, and `machine` and `snapshot` as for `check_in`.

        If no other client is at work, `alone_since` is when this one connected.
        """
        self._expire_check_ins(snapshot, now)
        self._check_ins.pop(machine, None)
        size = limits.ROUND_BYTES if self._is_strict else size_class(work_bytes)
        request = self._batch[client] = _QueuedRequest(ticket, size, now)
        if follower in self._expected_since:
            took = now - self._expected_since[follower]
            request.straggler_deadline = now + took + self._straggler_seconds
            self.stop_expecting(follower)
        elif self._has_default_wait and not self._is_strict:
            share = _TINY_WAIT_SHARE if request.size_class < _TINY_BYTES and not self._pads else 1
            if now >= alone_since + share * self._batching_seconds:
                request.since = now - self._batching_seconds

    def remove(self, client: _Client) -> None:
        self._batch.pop(client, None)
        self._due.pop(client, None)

    def wait_cause(self, client: _Client) -> WaitCause | None:
        """None if the client's round has started."""
        if client in self._due:
            return WaitCause.LINK_BUSY
        if client not in self._batch:
            return None
        if self._batch[client].straggler_deadline is not None:
            return WaitCause.FOLLOWERS
        return WaitCause.MIN_CLIENTS if self.min_clients else WaitCause.BATCHING

    def next_decision_at(self, now: float) -> float:
        """When a request may start even though nothing changes. Infinite if none waits."""
        poll_at = now + _POLL_SECONDS if self._due else math.inf
        return min(poll_at, self._followers_due_at(), self._others_due_at())

    def due_clients(self, now: float) -> list[_Client]:
        """Those that have waited for others for long enough."""
        if now >= self._followers_due_at():
            self._make_due(list(self._batch), now)
            self._expected_since = {}  # a straggler comes like any other client
            self._at_work = set()
        elif now >= self._others_due_at():
            self._make_others_due(now)
        return list(self._due)

    def start_rounds(self, running: Sequence[RunningRound], rate: float, now: float) -> list[list[_Client]]:
        """Take out the clients of each round that starts now. The link carries `rate` bytes a second."""
        if self.due_clients(now) and not running:  # a round starts now in any case
            self._make_others_due(now)

        room = min(self.rounds_left, limits.ROUNDS - len(running))
        jobs = self._jobs_that_may_start(running, rate, now) if room >= 1 else {}
        if not jobs:
            return []
        rounds = _split_off_outsize(jobs) if room > 1 else [list(jobs)]
        for clients in rounds:
            self.rounds_left -= 1
            for client in clients:
                del self._due[client]
        return rounds

    @property
    def _arrivals(self) -> int:
        return len(self._batch) + len(self._check_ins)

    def _followers_due_at(self) -> float:
        """When the batched requests of expected followers are due. Infinite if there is none."""
        deadlines = [its.straggler_deadline for its in self._batch.values() if its.straggler_deadline]
        if not deadlines:
            return math.inf
        if self._at_work:
            return min(deadlines)
        last_called_at = max(self._expected_since.values(), default=-math.inf)
        return min(*deadlines, last_called_at + self._straggler_seconds)

    def _others_due_at(self) -> float:
        """Likewise, for the other batched requests."""
        first = next((its for its in self._batch.values() if its.straggler_deadline is None), None)
        if first is None:
            return math.inf
        return first.since + (0 if 0 < self.min_clients <= self._arrivals else self._batching_seconds)

    def _make_others_due(self, now: float) -> None:
        self._make_due([each for each, its in self._batch.items() if its.straggler_deadline is None], now)

    def _make_due(self, clients: Sequence[_Client], now: float) -> None:
        if clients:
            self.last_batch_arrivals = self._arrivals
            self._check_ins = {}
        for client in clients:
            self._due[client] = self._batch.pop(client)
            self._due[client].since = now

    def _jobs_that_may_start(
        self, running: Sequence[RunningRound], rate: float, now: float
    ) -> dict[_Client, _Job]:
        rounds_of = Counter(ticket for each in running for ticket in each.tickets)
        jobs = {
            client: _Job(request.ticket, request.size_class / rate)
            for client, request in self._due.items()
            if rounds_of[request.ticket] < limits.TICKET_ROUNDS
        }
        if all(each.is_slow for each in running):
            return jobs
        leaves_room_for_short_ones = limits.ROUNDS - len(running) > 1

        def is_overdue(client: _Client, job: _Job) -> bool:
            waited = now - self._due[client].since
            if leaves_room_for_short_ones and not rounds_of[job.ticket] and waited >= _LONGEST_WAIT_SECONDS:
                return True
            return waited >= _WAIT_FACTOR * job.seconds

        # An overdue request takes along all that are no longer than itself.
        longest = max((job.seconds for client, job in jobs.items() if is_overdue(client, job)), default=-1)
        return {client: job for client, job in jobs.items() if job.seconds <= longest}

    def _expire_check_ins(self, snapshot: int, now: float) -> None:
        first = next(iter(self._batch.values()), None)
        oldest = (first.since if first else now) - self._batching_seconds
        self._check_ins = {
            machine: each
            for machine, each in self._check_ins.items()
            if each.at >= oldest and each.snapshot == snapshot
        }


def _split_off_outsize(jobs: Mapping[_Client, _Job]) -> list[list[_Client]]:
    """The clients of one round, or of two if some are outsize: short requests need not wait for their rows.

    A ticket name that was in both rounds would see two cohorts of one batch. So if a name has ordinary
    requests too, its outsize ones are in neither round, and must wait.
    """
    outsize = _beyond_a_gap(jobs, lambda job: job.ticket) or _beyond_a_gap(jobs, lambda job: job.seconds)
    ordinary = [client for client in jobs if client not in outsize]
    ordinary_tickets = {jobs[client].ticket for client in ordinary}
    apart = [client for client, job in jobs.items() if job.ticket not in ordinary_tickets]
    return [ordinary, apart] if apart else [ordinary]


def _beyond_a_gap(jobs: Mapping[_Client, _Job], group_of: Callable[[_Job], Hashable]) -> set[_Client]:
    """The clients of the groups that each take far longer than all the shorter groups together."""
    distinct: dict[Hashable, set[float]] = defaultdict(set)
    for job in jobs.values():
        distinct[group_of(job)].add(job.seconds)
    groups = sorted(distinct, key=lambda group: sum(distinct[group]))
    shorter_seconds = 0.0
    for place, group in enumerate(groups):
        if place and sum(distinct[group]) > max(_OUTSIZE_SECONDS, _OUTSIZE_FACTOR * shorter_seconds):
            longer = set(groups[place:])
            return {client for client, job in jobs.items() if group_of(job) in longer}
        shorter_seconds += sum(distinct[group])
    return set()
