"""Sorts the bytes that clients ask for into demands, which are what the code treats as its messages.

A demand is not a file. It is all the bytes that the same clients want and the same clients have, end
to end: the rest of a half-fetched file, or 100,000 small files that one client wants.
"""

import functools
import operator
from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from hushcast.coding.bulk.messages import Message
from hushcast.errors import ProtocolError
from hushcast.protocol.messages import Extent, Request, Want
from hushcast.server.planning import id_sets

Sizes = Mapping[int, int]  # the length of each content in the library, by id
_Edges = dict[int, list[int]]  # for one content: at each offset, the clients whose want begins or ends there


@dataclass(eq=False)
class Demand:
    """Bytes that all of `wanters` want and all of `holders` have. It shrinks as they are put into rows.

    Both are masks, in which bit i stands for client i.
    """

    wanters: int
    holders: int
    parts: deque[Want] = field(default_factory=deque)
    length: int = 0  # what is left to send, padding included
    idle_plans: int = 0  # plans in a row that found no saving for it

    def copy(self) -> "Demand":
        return Demand(self.wanters, self.holders, self.parts.copy(), self.length)

    def as_message(self) -> Message:
        return Message(self.length, self.wanters, self.holders)

    def take(self, length: int, at: int = 0) -> list[Extent]:
        """Cut off the next `length` bytes, to go into a row from its byte `at` on."""
        self.length -= length
        extents, last = [], at + length
        while at < last and self.parts:
            content, start, end = self.parts.popleft()
            taken = min(end - start, last - at)
            extents.append(Extent(at, content, start, taken))
            at += taken
            if start + taken < end:
                self.parts.appendleft(Want(content, start + taken, end))
        return extents


def all_wanters(demands: Iterable[Demand]) -> int:
    return functools.reduce(operator.or_, (demand.wanters for demand in demands), 0)


def count_wants(demands: Iterable[Demand]) -> int:
    """Each demand counts once for each of its wanters."""
    return sum(demand.wanters.bit_count() for demand in demands)


def check_request(request: Request, sizes: Sizes) -> None:
    """Raise `ProtocolError` for a request that no honest client sends.

    Content that has left the library meanwhile is no fault: it is just not sent.
    """
    previous = None
    for want in sorted(request.wants):
        if not want.start < want.end <= sizes.get(want.content, want.end):
            raise ProtocolError("the request names bytes that its file does not have")
        if previous and want.content == previous.content and want.start < previous.end:
            raise ProtocolError("the request names the same bytes twice")
        previous = want
    wanted = np.array([want.content for want in request.wants], np.int64)
    if id_sets.contains(request.has, wanted).any():
        raise ProtocolError("the request wants bytes that it also claims to have")
    if request.selection and not id_sets.contains(request.selection, wanted).all():
        raise ProtocolError("the request wants bytes outside its selection")


def total_bytes(parts: Iterable[Want]) -> int:
    return sum(part.end - part.start for part in parts)


def distinct_bytes(requests: Sequence[Request]) -> int:
    """How many bytes at least one of the requests wants."""
    total, counted_content, counted_end = 0, None, 0
    for content, start, end in sorted({want for request in requests for want in request.wants}):
        if content != counted_content:
            counted_content, counted_end = content, 0
        if counted_end < end:
            total += end - max(start, counted_end)
            counted_end = end
    return total


def find_demands(requests: Sequence[Request]) -> list[Demand]:
    """The demands that hold each wanted byte exactly once."""
    edges = _edges_by_content(requests)
    contents, rest_holders = sorted(edges), _rest_holders(requests)
    demands: dict[tuple[int, int], Demand] = {}
    for content, holders in zip(contents, _holders(contents, requests), strict=True):
        for start, end, wanters in _wanted_ranges(edges[content]):
            clients = wanters, holders | rest_holders.get(content, 0) & ~wanters
            if clients not in demands:
                demands[clients] = Demand(*clients)
            demands[clients].parts.append(Want(content, start, end))
            demands[clients].length += end - start
    return list(demands.values())


def _holders(contents: Sequence[int], requests: Sequence[Request]) -> list[int]:
    """For each content, the mask of the clients that have it."""
    ids, masks = np.array(contents, np.int64), np.zeros((len(contents), len(requests) // 8 + 1), np.uint8)
    for client, request in enumerate(requests):
        byte, bit = divmod(client, 8)
        masks[:, byte] |= id_sets.contains(request.has, ids).view(np.uint8) << bit
    return [int.from_bytes(mask.tobytes(), "little") for mask in masks]


def _rest_holders(requests: Sequence[Request]) -> dict[int, int]:
    """For each content, the mask of the clients that want a part of it and have the rest."""
    masks: dict[int, int] = defaultdict(int)
    for client, request in enumerate(requests):
        for want in request.wants if request.has_rest else ():
            masks[want.content] |= 1 << client
    return masks


def _edges_by_content(requests: Sequence[Request]) -> dict[int, _Edges]:
    edges: dict[int, _Edges] = defaultdict(lambda: defaultdict(list))
    for client, request in enumerate(requests):
        for content, start, end in request.wants:
            edges[content][start].append(client)
            edges[content][end].append(client)
    return edges


def _wanted_ranges(edges: _Edges) -> Iterator[tuple[int, int, int]]:
    """Cut one content wherever its wanters change. Gives the start, end and wanters of each wanted range."""
    wanters = 0
    for start, end in pairwise(sorted(edges)):
        for client in edges[start]:
            wanters ^= 1 << client
        if wanters:
            yield start, end, wanters
