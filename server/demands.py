"""Turns clients' requests into the planner's messages.

A message is not a file. It is all the bytes that the same clients want and the same clients have, end
to end: a part of one file after a resume, or 100,000 small files that one client wants.
"""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from hushcast.errors import ProtocolError
from hushcast.protocol.messages import Extent, Request, Want


@dataclass(eq=False)
class Message:
    wanters: tuple[int, ...]
    holders: tuple[int, ...]
    parts: deque[Want] = field(default_factory=deque)
    length: int = 0  # what is left to send, padding included
    idle_plans: int = 0  # plans in a row that found no saving for it

    def take(self, length: int) -> list[Extent]:
        """Cut off the next `length` bytes."""
        self.length -= length
        extents, at = [], 0
        while at < length and self.parts:
            file, start, end = self.parts.popleft()
            taken = min(end - start, length - at)
            extents.append(Extent(at, file, start, taken))
            at += taken
            if start + taken < end:
                self.parts.appendleft(Want(file, start + taken, end))
        return extents


def check(request: Request, sizes: Mapping[int, int]) -> None:
    """Files that have left the library meanwhile are no fault: she is just not sent them."""
    before = Want(-1, 0, 0)
    for want in sorted(request.wants):
        if not want.start < want.end <= sizes.get(want.file, want.end):
            raise ProtocolError("the request names bytes that its file does not have")
        if want.file == before.file and want.start < before.end:
            raise ProtocolError("the request names the same bytes twice")
        before = want


def holds(request: Request, files: NDArray[np.int64]) -> NDArray[np.bool_]:
    bitmap = np.frombuffer(request.has + b"\0", np.uint8)
    held: NDArray[np.bool_] = bitmap[np.minimum(files >> 3, len(request.has))] >> (files & 7) & 1 == 1
    return held


def messages(requests: Sequence[Request], sizes: Mapping[int, int]) -> list[Message]:
    edges: dict[int, dict[int, list[int]]] = defaultdict(lambda: defaultdict(list))
    for client, request in enumerate(requests):
        for file, start, end in request.wants:
            if end <= sizes.get(file, 0):
                edges[file][start].append(client)
                edges[file][end].append(client)
    files = np.array(sorted(edges), np.int64)
    held = np.array([holds(request, files) for request in requests]).T
    found: dict[tuple[tuple[int, ...], tuple[int, ...]], Message] = {}
    for file, column in zip(files.tolist(), held, strict=True):
        wanting: set[int] = set()
        claimants = column.nonzero()[0].tolist()
        for start, end in pairwise(sorted(edges[file])):
            for client in edges[file][start]:  # at each of her edges, her want begins or ends
                wanting ^= {client}
            if wanting:
                kind = tuple(sorted(wanting)), tuple(c for c in claimants if c not in wanting)
                message = found.get(kind) or found.setdefault(kind, Message(*kind))
                message.parts.append(Want(file, start, end))
                message.length += end - start
    return list(found.values())
