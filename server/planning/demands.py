"""Sorts the bytes that clients ask for into demands, which are what the code treats as its messages.

A demand is not a file. It is all the bytes that the same clients want and the same clients have, end
to end: the rest of a half-fetched file, or 100,000 small files that one client wants.
"""

import functools
import operator
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import numpy as np

from hushcast.coding import gf2
from hushcast.coding.bulk.messages import Message
from hushcast.errors import ProtocolError
from hushcast.protocol.extents import Extents, PlainExtent
from hushcast.protocol.messages import Request, Want
from hushcast.protocol.packed_tuples import PlainWant, Wants
from hushcast.server.planning import id_sets, id_spaces

Sizes = Mapping[int, int]  # the length of each content in the library, by id


@dataclass(eq=False)
class Demand:
    """Bytes that all of `wanters` want and all of `holders` have. It shrinks as they are put into rows.

    Both are masks, in which bit i stands for client i.
    """

    wanters: int
    holders: int
    parts: Wants  # all, also those that have been taken
    length: int  # what is left to send, padding included
    idle_plans: int = 0  # plans in a row that found no saving for it
    _taken_parts: int = 0
    _taken_bytes: int = 0  # of the part that comes next

    @classmethod
    def of(cls, wanters: int, holders: int, parts: Sequence[Want]) -> "Demand":
        return cls(wanters, holders, Wants(parts), total_bytes(parts))

    def copy(self) -> "Demand":
        return replace(self, idle_plans=0)

    def as_message(self) -> Message:
        return Message(self.length, self.wanters, self.holders)

    def take(self, length: int, at: int = 0) -> Extents:
        """Cut off the next `length` bytes, to go into a row from its byte `at` on."""
        self.length -= length
        return Extents(self._cut_parts(at, at + length))

    def _cut_parts(self, at: int, last: int) -> Iterator[PlainExtent]:
        for content, start, end in self.parts.plain(self._taken_parts):
            start += self._taken_bytes
            if end - start > last - at:
                self._taken_bytes += last - at
                if at < last:
                    yield at, content, start, last - at
                return
            self._taken_parts += 1
            self._taken_bytes = 0
            yield at, content, start, end - start
            at += end - start


def all_wanters(demands: Iterable[Demand]) -> int:
    return functools.reduce(operator.or_, (demand.wanters for demand in demands), 0)


def count_wants(demands: Iterable[Demand]) -> int:
    """Each demand counts once for each of its wanters."""
    return sum(demand.wanters.bit_count() for demand in demands)


def check_request(request: Request, sizes: Sizes) -> None:
    """Raise `ProtocolError` for a request that no honest client sends.

    Content that has left the library meanwhile is no fault: it is just not sent.
    """
    wants = Wants(request.wants).sorted()
    if not all(start < end <= sizes.get(content, end) for content, start, end in wants.plain()):
        raise ProtocolError("the request names bytes that its file does not have")
    for (content, _, end), (next_content, next_start, _) in pairwise(wants.plain()):
        if next_content == content and next_start < end:
            raise ProtocolError("the request names the same bytes twice")
    wanted = np.array(wants.columns()[0], np.int64)
    if id_sets.contains(request.has, wanted).any():
        raise ProtocolError("the request wants bytes that it also claims to have")
    if request.selection and not id_sets.contains(request.selection, wanted).all():
        raise ProtocolError("the request wants bytes outside its selection")


def total_bytes(parts: Iterable[Want]) -> int:
    return Wants(parts).total_bytes()


def content_bytes(wants: Iterable[Want], sizes: Sizes) -> int:
    """The sizes of the contents that are wanted, all or part of."""
    return sum(sizes[content] for content, _ in groupby(Wants(wants).sorted().columns()[0]))


def distinct_bytes(requests: Sequence[Request]) -> int:
    """How many bytes at least one of the requests wants."""
    if len(requests) == 1:
        return total_bytes(requests[0].wants)
    total = 0
    counted_content = None
    counted_end = 0
    for content, start, end in sorted({want for request in requests for want in request.wants}):
        if content != counted_content:
            counted_content = content
            counted_end = 0
        if counted_end < end:
            total += end - max(start, counted_end)
            counted_end = end
    return total


def find_demands(requests: Sequence[Request], owed: Sequence[Sequence[Want]] = ()) -> list[Demand]:
    """The demands that hold each wanted byte exactly once.

    If some wants have been sent already, `owed` has the others, by client. What has been sent is neither
    wanted nor held, since it may not have arrived.
    """
    owed = owed or [request.wants for request in requests]
    if len(requests) == 1 and owed[0]:  # it has nothing that it wants, and wants nothing twice
        return [Demand.of(1, 0, Wants(owed[0]).sorted())]
    # Bit i of a range's marks says that client i is owed it, and bit `count` + i that the client lacks it.
    count = len(requests)
    everyone = (1 << count) - 1
    marks_of: dict[Want, int] = {}
    for client, request in enumerate(requests):
        for want in owed[client]:
            marks_of[want] = marks_of.get(want, 0) | 1 << client
        for want in () if owed[client] is request.wants else request.wants:
            marks_of[want] = marks_of.get(want, 0) | 1 << count + client
    wants = sorted(marks_of)
    holders_of = zip(wants, _holders([want.content for want in wants], requests), strict=True)
    with_rest = gf2.pack(client for client, request in enumerate(requests) if request.has_rest)
    parts: dict[tuple[int, int], list[Want]] = defaultdict(list)  # by wanters and holders
    for (_, holders), same_content in groupby(holders_of, lambda pair: (pair[0].content, pair[1])):
        ranges = [(want, marks_of[want]) for want, _ in same_content]
        if len(ranges) > 1:
            all_marks = functools.reduce(operator.or_, (marks for _, marks in ranges))
            holders |= with_rest & (all_marks | all_marks >> count)
            ranges = list(_cut_where_marks_change(ranges))
        for part, marks in ranges:
            if wanters := marks & everyone:
                parts[wanters, holders & ~(marks | marks >> count)].append(part)
    return [Demand.of(wanters, holders, own) for (wanters, holders), own in parts.items()]


def common_bytes(wants: Wants, others: Wants) -> Wants:
    """The bytes that are in both. Neither may name a byte twice."""

    def overlaps() -> Iterator[PlainWant]:
        candidates = others.sorted().plain()
        other = next(candidates, None)
        for content, start, end in wants.sorted().plain():
            while other and (other[0], other[1]) < (content, end):
                if other[0] == content and other[2] > start:
                    yield content, max(start, other[1]), min(end, other[2])
                    if other[2] > end:  # it may reach into the next want too
                        break
                other = next(candidates, None)

    return Wants.joined(overlaps())


def _holders(contents: Sequence[int], requests: Sequence[Request]) -> list[int]:
    """For each content, the mask of the clients that have it."""
    ids = np.array(contents, np.int64)
    masks = np.zeros((len(contents), len(requests) // 8 + 1), np.uint8)
    for client, request in enumerate(requests):
        byte, bit = divmod(client, 8)
        masks[:, byte] |= id_spaces.is_held(request, ids).view(np.uint8) << bit
    packed = masks.tobytes()
    width = masks.shape[1]
    return [int.from_bytes(packed[at : at + width], "little") for at in range(0, len(packed), width)]


def _cut_where_marks_change(ranges: Sequence[tuple[Want, int]]) -> Iterator[tuple[Want, int]]:
    """From ranges of one content, each with its marks, to ranges that do not overlap."""
    toggled: dict[int, int] = defaultdict(int)  # by offset: the marks that begin or end there
    for want, marks in ranges:
        toggled[want.start] ^= marks
        toggled[want.end] ^= marks
    content = ranges[0][0].content
    marks = 0
    for start, end in pairwise(sorted(toggled)):
        marks ^= toggled[start]
        if marks:
            yield Want(content, start, end), marks
