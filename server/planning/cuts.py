"""Finds the requests that would cut up the rows of others, so that they can be served apart.

Content is cut wherever a wanted range begins or ends, and each cut costs every client that wants the content
one more extent. An update cuts only between chunks, and a resumed download only a few times. So each ticket
name may cut a content about as often as it has chunks, and a request that goes beyond that shares no row.
"""

import bisect
from collections import Counter, defaultdict
from collections.abc import Sequence

from hushcast.protocol.messages import Request
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.cohorts import grouped
from hushcast.server.planning.demands import Sizes

_FREE_CUTS = 4  # in each content
_WANTED_BYTES_PER_CUT = 2048  # in one request; chunks average 8 KiB or more, and a range makes two cuts
_CONTENT_BYTES_PER_CUT = 4096  # in all requests of a ticket name
_SPARE_CUTS = 64  # in all contents together
_MOST_FURTHER_PIECES = 500_000  # that a ticket name's cuts make of its own requests' ranges

_Cuts = dict[int, set[int]]  # by content, the offsets


def find_fragmenting(client_requests: Sequence[ClientRequest], sizes: Sizes) -> set[int]:
    """The clients, by index, whose ranges are too fine or too many."""
    fragmenting: set[int] = set()
    for clients in grouped(range(len(client_requests)), lambda client: client_requests[client].ticket):
        made: _Cuts = defaultdict(set)
        sharing = []
        for client in clients:
            cuts = _cuts_of(client_requests[client].request, sizes)
            if cuts is None or not _add_if_allowed(cuts, made, sizes):
                fragmenting.add(client)
            elif cuts:
                sharing.append(client)
        requests = [client_requests[client].request for client in clients if client not in fragmenting]
        if len(sharing) > 1 and _further_pieces(requests, made) > _MOST_FURTHER_PIECES:
            fragmenting.update(sharing)
    return fragmenting


def _cuts_of(request: Request, sizes: Sizes) -> _Cuts | None:
    """None if there are too many for the bytes that it wants."""
    cuts: _Cuts = defaultdict(set)
    wanted_bytes = Counter[int]()
    for content, start, end in request.wants:
        if end - start < sizes.get(content, 0):
            cuts[content] |= {start, end} - {0, sizes[content]}
            wanted_bytes[content] += end - start
    excess = sum(_excess(len(cuts[each]), wanted_bytes[each] // _WANTED_BYTES_PER_CUT) for each in cuts)
    return cuts if excess <= _SPARE_CUTS else None


def _add_if_allowed(cuts: _Cuts, made: _Cuts, sizes: Sizes) -> bool:
    new = {content: offsets - made[content] for content, offsets in cuts.items()}
    excess = sum(
        _excess(len(made[content]) + len(offsets), sizes[content] // _CONTENT_BYTES_PER_CUT)
        for content, offsets in new.items()
        if offsets
    )
    if excess <= _SPARE_CUTS:
        for content, offsets in new.items():
            made[content] |= offsets
    return excess <= _SPARE_CUTS


def _excess(cuts: int, allowed: int) -> int:
    return max(0, cuts - allowed - _FREE_CUTS)


def _further_pieces(requests: Sequence[Request], made: _Cuts) -> int:
    ordered = {content: sorted(offsets) for content, offsets in made.items()}
    return sum(
        bisect.bisect_left(ordered[content], end) - bisect.bisect_right(ordered[content], start)
        for request in requests
        for content, start, end in request.wants
        if content in ordered
    )
