"""Decides which of the clients that are due may start a round, while other rounds run. It has no clock.

Those that wait for the running round to end make one round together, which saves bytes. So a client waits,
but never out of proportion to what it asks for, and never for long because of other tickets. Rounds that run
at once share the link by ticket name; see `delivery/floor.py`.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from typing import NamedTuple, TypeVar

from hushcast.protocol import limits

_PATIENCE_FACTOR = 10  # a client waits this many times as long as its own request takes
_LONGEST_WAIT_SECONDS = 30.0  # for a ticket name that is in no running round
_OUTSIZE_FACTOR, _OUTSIZE_SECONDS = 10, 3.0  # what takes longer than both gets a round of its own

_Client = TypeVar("_Client", bound=Hashable)


class Claim(NamedTuple):
    """What a waiting client asks for. Clients with the same request have equal `seconds`."""

    ticket: str
    seconds: float  # that its request alone would take
    waited_seconds: float


class Occupant(NamedTuple):
    """A running round."""

    tickets: Collection[str]
    is_slow: bool


def choose_rounds(
    claims: Mapping[_Client, Claim], running: Sequence[Occupant], most_rounds: float
) -> list[list[_Client]]:
    """The clients of each round that should start now."""
    room = min(most_rounds, limits.ROUNDS - len(running))
    rounds_of = Counter(ticket for each in running for ticket in each.tickets)
    allowed = {
        client: claim for client, claim in claims.items() if rounds_of[claim.ticket] < limits.TICKET_ROUNDS
    }
    if not all(each.is_slow for each in running):
        keeps_a_place_free = limits.ROUNDS - len(running) > 1  # for the short ones
        overdue = [
            claim.seconds
            for claim in allowed.values()
            if claim.waited_seconds >= _PATIENCE_FACTOR * claim.seconds
            or (
                claim.waited_seconds >= _LONGEST_WAIT_SECONDS
                and not rounds_of[claim.ticket]
                and keeps_a_place_free
            )
        ]
        longest = max(overdue, default=-1)
        allowed = {client: claim for client, claim in allowed.items() if claim.seconds <= longest}
    if room < 1 or not allowed:
        return []
    outsize = _outsize(allowed) if room > 1 else set()
    ordinary = [client for client in allowed if client not in outsize]
    # A name in both rounds would see two cohorts of one gathering, so its longer requests wait.
    in_ordinary = {allowed[client].ticket for client in ordinary}
    apart = [client for client, claim in allowed.items() if claim.ticket not in in_ordinary]
    return [ordinary, apart] if apart else [ordinary]


def _outsize(claims: Mapping[_Client, Claim]) -> set[_Client]:
    """Those whose rows, and whose planning, the others should not have to wait for. Never all."""
    return _beyond_a_gap(claims, lambda claim: claim.ticket) or _beyond_a_gap(
        claims, lambda claim: claim.seconds
    )


def _beyond_a_gap(claims: Mapping[_Client, Claim], group_of: Callable[[Claim], Hashable]) -> set[_Client]:
    """The clients of the groups that each take far longer than all the shorter groups together."""
    distinct: dict[Hashable, set[float]] = defaultdict(set)
    for claim in claims.values():
        distinct[group_of(claim)].add(claim.seconds)
    groups = sorted(distinct, key=lambda group: sum(distinct[group]))
    shorter_seconds = 0.0
    for place, group in enumerate(groups):
        if place and sum(distinct[group]) > max(_OUTSIZE_SECONDS, _OUTSIZE_FACTOR * shorter_seconds):
            longer = set(groups[place:])
            return {client for client, claim in claims.items() if group_of(claim) in longer}
        shorter_seconds += sum(distinct[group])
    return set()
