"""Gives very long requests a round of their own, so that short ones need not wait for their rows."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

_OUTSIZE_FACTOR, _OUTSIZE_SECONDS = 10, 3.0  # what takes longer than both gets a round of its own

_Client = TypeVar("_Client", bound=Hashable)


class Job(NamedTuple):
    """A request's ticket name, and the time that its size class would take alone."""

    ticket: str
    seconds: float


def split_off_outsize(jobs: Mapping[_Client, Job]) -> list[list[_Client]]:
    """The clients of one round, or of two if some are outsize.

    A ticket name that was in both rounds would see two cohorts of one batch. So if a name has ordinary
    requests too, its outsize ones are in neither round, and must wait.
    """
    outsize = _beyond_a_gap(jobs, lambda job: job.ticket) or _beyond_a_gap(jobs, lambda job: job.seconds)
    ordinary = [client for client in jobs if client not in outsize]
    ordinary_tickets = {jobs[client].ticket for client in ordinary}
    apart = [client for client, job in jobs.items() if job.ticket not in ordinary_tickets]
    return [ordinary, apart] if apart else [ordinary]


def _beyond_a_gap(jobs: Mapping[_Client, Job], group_of: Callable[[Job], Hashable]) -> set[_Client]:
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
