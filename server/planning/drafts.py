"""Finds out between which clients coding saves how much, as the ground for choosing cohorts.

One code is drafted for the whole round. It may code more clients together than a cohort can hold, and cutting
such a group at random would lose most of its saving. So its clients are drafted again, as cliques: a part of
a clique is still one. A clique that is too large fills a cohort, and the rest of it is drafted once more.
"""

from collections.abc import Sequence
from typing import NamedTuple

from hushcast.server.planning.budget import Budget
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.stretches import Stretch

_REDRAFTS = 4  # for 100 clients that have 80% of each other's files, more saved no further row


class Saving(NamedTuple):
    """Clients that a draft codes together, and the bytes that this saves over a row for each want."""

    clients: Sequence[int]
    saved_bytes: int


def draft_savings(
    client_requests: Sequence[ClientRequest], limit: float, coder: Coder, budget: Budget
) -> list[Saving]:
    requests = [client_request.request for client_request in client_requests]
    selections = [client_request.selection for client_request in client_requests]

    def needs_redraft(stretch: Stretch) -> bool:
        # A client with many wants is in many stretches, and no single one should decide its cohort.
        is_too_large = len({selections[client] for client in stretch.readers}) > limit
        return is_too_large and all(len(requests[client].wants) == 1 for client in stretch.readers)

    savings, stretches = [], coder.to_send(requests, budget)
    for _ in range(_REDRAFTS):
        left_over: set[int] = set()
        for stretch in stretches:
            if not needs_redraft(stretch):
                savings.append(_saving(stretch))
            elif stretch.code.T_k == 1:
                kept = stretch.readers[: int(limit)]
                savings.append(Saving(kept, (len(kept) - 1) * stretch.length))
                left_over.update(stretch.readers[len(kept) :])
            else:
                left_over.update(stretch.readers)
        if not left_over:
            return savings
        clients = sorted(left_over)
        cliques = coder.cliques([requests[client] for client in clients], budget.share(1 / _REDRAFTS))
        stretches = [stretch.renumbered(clients) for stretch in cliques]
    return savings + [_saving(stretch) for stretch in stretches]


def _saving(stretch: Stretch) -> Saving:
    return Saving(stretch.readers, max(0, len(stretch.readers) - stretch.code.T_k) * stretch.length)
