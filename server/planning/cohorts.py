"""Splits a round into cohorts, which are planned apart and so share no row and no key.

A client's rows then tell it nothing about clients outside its cohort, whatever it asks for or claims. Three
rules say who may share one:

1. All connections under one ticket name are in one cohort, since they can pose as each other anyway.
2. A cohort has at most `limit` distinct selections, or else only one ticket name.
3. All tickets in a cohort have the same scope, or none. Its rows show which of its files are equal.

Within those rules, cohorts should save the most bytes. So we take the savings of a draft for the whole round,
and join the clients with the largest first. Those that the draft does not code together stay apart, which
costs nothing and tells them less.
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

from hushcast.server.planning.budget import Budget
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.stretches import Stretch

_MOST_LINKS = 8  # from one cohort for one saving, so that a file which thousands want makes no million pairs
_REDRAFTS = 4  # for 100 clients that have 80% of each other's files, more saved no further row

_T = TypeVar("_T")


class _Saving(NamedTuple):
    """Clients that a draft codes together, and the bytes that this saves over a row for each want."""

    clients: Sequence[int]
    saved_bytes: int


class _Cohort:
    """Clients that will be planned together, and what the rules need to know of them."""

    def __init__(self, clients: Iterable[int], client_requests: Sequence[ClientRequest]) -> None:
        self.clients = list(clients)
        members = [client_requests[client] for client in self.clients]
        self.selections = {member.selection for member in members}
        self.scopes = {member.scope for member in members}
        self.is_closed = False  # to all others

    def may_join(self, other: "_Cohort", limit: float) -> bool:
        if self.is_closed or other.is_closed or len(self.selections | other.selections) > limit:
            return False
        return self.scopes == other.scopes

    def absorb(self, other: "_Cohort") -> None:
        self.clients += other.clients
        self.selections |= other.selections


def form_cohorts(
    client_requests: Sequence[ClientRequest], limit: float, coder: Coder, start_budget: Callable[[], Budget]
) -> list[list[int]]:
    """The clients of each cohort. A code for the whole round is drafted only if there is a choice."""
    cohorts = _by_ticket(client_requests)
    everyone = _Cohort(range(len(client_requests)), client_requests)
    if cohorts and len(everyone.selections) <= limit and len(everyone.scopes) == 1:
        return [everyone.clients]
    cohorts = _join_equal_selections(cohorts, limit)
    if len(cohorts) > 1 and limit > 1:
        draft = _draft_savings(client_requests, limit, coder, start_budget())
        cohorts = _join_by_savings(cohorts, _savings_by_pair(cohorts, draft), limit)
    return [sorted(cohort.clients) for cohort in cohorts]


def _by_ticket(client_requests: Sequence[ClientRequest]) -> list[_Cohort]:
    """A cohort for each ticket name.

    If a name's tickets have several scopes, it gets a cohort for each. Those take in nobody else, or the name
    would see more selections than the limit.
    """
    cohorts = []
    for clients in grouped(range(len(client_requests)), lambda client: client_requests[client].ticket):
        whole = _Cohort(clients, client_requests)
        if len(whole.scopes) == 1:
            cohorts.append(whole)
            continue
        for same_scope in grouped(clients, lambda client: client_requests[client].scope):
            cohorts.append(_Cohort(same_scope, client_requests))
            cohorts[-1].is_closed = True
    return cohorts


def grouped(items: Iterable[_T], key: Callable[[_T], Hashable]) -> list[list[_T]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return list(groups.values())


def _join_equal_selections(cohorts: Sequence[_Cohort], limit: float) -> list[_Cohort]:
    """Clients that ask for the same thing take up one place in a cohort, however many they are."""
    joined = []
    for first, *others in grouped(range(len(cohorts)), lambda index: frozenset(cohorts[index].selections)):
        joined.append(cohorts[first])
        for other in others:
            if cohorts[first].may_join(cohorts[other], limit):
                cohorts[first].absorb(cohorts[other])
            else:
                joined.append(cohorts[other])
    return joined


def _savings_by_pair(cohorts: Sequence[_Cohort], draft: Sequence[_Saving]) -> list[Counter[int]]:
    """For each cohort, the bytes that the draft saves by coding it with each other one."""
    cohort_of = {client: index for index, cohort in enumerate(cohorts) for client in cohort.clients}
    savings: list[Counter[int]] = [Counter() for _ in cohorts]
    for clients, saved_bytes in draft:
        coded_together = sorted({cohort_of[client] for client in clients})
        share = math.ceil(saved_bytes / len(coded_together))
        for place, one in enumerate(coded_together):
            for other in coded_together[place + 1 : place + 1 + _MOST_LINKS]:
                savings[one][other] += share
                savings[other][one] += share
    return savings


def _join_by_savings(cohorts: Sequence[_Cohort], savings: list[Counter[int]], limit: float) -> list[_Cohort]:
    """Again and again, join the two cohorts with the largest saving that the rules allow to be joined."""
    pairs = [
        (-saved, one, other)
        for one, each in enumerate(savings)
        for other, saved in each.items()
        if one < other
    ]
    heapq.heapify(pairs)
    absorbed = set()
    while pairs:
        negated, one, other = heapq.heappop(pairs)
        is_outdated = one in absorbed or other in absorbed or savings[one][other] != -negated
        if is_outdated or not cohorts[one].may_join(cohorts[other], limit):
            continue
        cohorts[one].absorb(cohorts[other])
        absorbed.add(other)
        for third, saved in savings[other].items():
            if third != one and third not in absorbed:
                savings[third][one] = savings[one][third] = savings[one][third] + saved
                heapq.heappush(pairs, (-savings[one][third], one, third))
    return [cohort for index, cohort in enumerate(cohorts) if index not in absorbed]


def _draft_savings(
    client_requests: Sequence[ClientRequest], limit: float, coder: Coder, budget: Budget
) -> list[_Saving]:
    """Between which clients coding saves how much, as the ground for choosing cohorts.

    One code is drafted for the whole round. It may code more clients together than a cohort can hold, and
    cutting such a group at random would lose most of its saving. So its clients are drafted again, as
    cliques: a part of a clique is still one. A clique that is too large fills a cohort, and the rest of it
    is drafted once more.
    """
    requests = [client_request.request for client_request in client_requests]
    selections = [client_request.selection for client_request in client_requests]

    def needs_redraft(stretch: Stretch) -> bool:
        # A client with many wants is in many stretches, and no single one should decide its cohort.
        is_too_large = len({selections[client] for client in stretch.readers}) > limit
        return is_too_large and all(len(requests[client].wants) == 1 for client in stretch.readers)

    savings = []
    stretches = coder.to_send(requests, budget)
    for _ in range(_REDRAFTS):
        left_over: set[int] = set()
        for stretch in stretches:
            if not needs_redraft(stretch):
                savings.append(_saving(stretch))
            elif stretch.code.T_k == 1:
                kept = stretch.readers[: int(limit)]
                savings.append(_Saving(kept, (len(kept) - 1) * stretch.length))
                left_over.update(stretch.readers[len(kept) :])
            else:
                left_over.update(stretch.readers)
        if not left_over:
            return savings
        clients = sorted(left_over)
        cliques = coder.cliques([requests[client] for client in clients], budget.share(1 / _REDRAFTS))
        stretches = [stretch.renumbered(clients) for stretch in cliques]
    return savings + [_saving(stretch) for stretch in stretches]


def _saving(stretch: Stretch) -> _Saving:
    return _Saving(stretch.readers, max(0, len(stretch.readers) - stretch.code.T_k) * stretch.length)
