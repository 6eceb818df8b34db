"""Turns what some clients want into one segment after another. It has no socket, no clock and no disk.

The index code is found for all that is wanted, and the segments are cut from it, so short segments lose no
coding gain. It is found again only when the wants change: when a client joins, or wanted content has left the
library.

A series that is not *open* takes clients only at its start, and has one segment. That is for rounds whose
whole shape must be fixed beforehand: mixed ones, those with older clients, and those of the paper's modes.
"""

import math
from collections.abc import Callable, Collection, Sequence
from functools import partial
from typing import NamedTuple

from hushcast.protocol import limits
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Request, Want
from hushcast.protocol.packed_tuples import Wants
from hushcast.server.planning.backlog import Backlog
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.compression import Compressor, compressed
from hushcast.server.planning.cuts import find_fragmenting
from hushcast.server.planning.demands import Sizes, common_bytes, total_bytes
from hushcast.server.planning.planner import Planner
from hushcast.server.planning.stretches import Stretch, message_bytes, payload_bytes

# Bytes that take little room on the link still take time to read. So they fill a segment at these rates.
_MOST_INFLATION = 16
_MOST_ZERO_BYTES = 1 << 30

_SLOW_PIECE_BYTES = 4 << 20  # are compressed between two looks at whether the segment is urgent

# About how much memory a segment's plan takes
_MEMORY_PER_ROW = 1024
_MEMORY_PER_EXTENT = 100
_MEMORY_PER_CLIENT = 200


class Surroundings(NamedTuple):
    """What a series needs from outside for one step: the library as it is now, and time to plan in."""

    sizes: Sizes
    start_budget: Callable[[Sequence[Request]], Budget]
    compressor: Compressor | None = None  # an open series needs one


class Admission(NamedTuple):
    """What becomes of some clients, each of which is known by its index among them."""

    members: dict[int, int]  # those that are in the series, with their numbers there
    fragmenting: set[int]  # of the others, those that would cut up the members' rows


class Series:
    """Plans for its members, which it numbers in the order of their coming. Call it in one thread at a time.

    A member is a request, and so may stand for many clones.
    """

    def __init__(self, planner: Planner, datagram_bytes: int, *, is_open: bool) -> None:
        self.is_open = is_open
        self.members: list[ClientRequest] = []  # as far as their tickets allow them
        self.cohorts: list[list[int]] = []  # of the last plan
        self.most_cohorts = 0  # of any plan
        self.zero_bytes = 0  # in all segments
        self.longest_request_bytes = 0
        self.is_mixed = False
        self._planner = planner
        self._round = planner.new_round_id()
        self._layout = Layout(datagram_bytes)
        self._backlog = Backlog()
        self._whole_plan: list[Stretch] = []  # of a series that is not open
        self._owed: dict[int, Sequence[Want]] = {}  # by member, when the last plan was made
        self._planned: set[int] = set()  # the members that are in it
        self._checked_sizes: Sizes | None = None  # of a library that has all that it holds
        self._piece_bytes = math.inf
        self._memory = 0

    @property
    def has_room(self) -> bool:
        """Whether more clients may join. A series ends at last, since it keeps its plans until then."""
        is_short = self._layout.stream_bytes < limits.ROUND_BYTES / 2
        return self.is_open and is_short and self._memory < limits.SERIES_BYTES

    @property
    def unfinished(self) -> list[int]:
        """The members that have not been removed."""
        return self._backlog.clients

    def bytes_left(self, member: int) -> int:
        """Those of its rows that are in no segment yet, before compression."""
        return self._backlog.bytes_left[member]

    def admit(self, clients: Sequence[ClientRequest], sizes: Sizes, *, unconditionally: bool) -> Admission:
        """Take the clients that may share rows. Each other one needs a series of its own."""
        is_sealed = self._planner.settings.is_sealed
        allowed = [client.as_allowed(sizes, is_sealed=is_sealed) for client in clients]
        present = [self.members[member] for member in self.unfinished]
        may_cut_up = allowed and len(present + allowed) > 1 and not unconditionally
        too_fine = find_fragmenting(present + allowed, sizes) if may_cut_up else set()
        fragmenting = {index - len(present) for index in too_fine if index >= len(present)}
        members = {}
        for index, client in enumerate(allowed):
            # Unsealed rounds have no cohorts, so a ticket with a scope would be put into rows beyond it.
            is_alone = client.request.alone or (client.scope is not None and not is_sealed)
            if unconditionally or not (is_alone or index in fragmenting):
                members[index] = self._add(client)
        return Admission(members, fragmenting)

    def remove(self, member: int) -> None:
        """It needs no more segments."""
        self._backlog.remove(member)
        self._owed.pop(member, None)

    def needs_plan(self, sizes: Sizes) -> bool:
        """Whether someone has joined since the last plan, or content in it has left the library."""
        if not self._planned.issuperset(self._owed):
            return True
        if sizes is not self._checked_sizes:
            if not all(each in sizes for owed in self._owed.values() for each in Wants(owed).columns()[0]):
                return True
            self._checked_sizes = sizes
        return False

    def plan(self, surroundings: Surroundings) -> None:
        """Find a code for all that the members are still owed. Choosing cohorts takes a budget of its own."""
        sizes, start_budget, compressor = surroundings
        settings = self._planner.settings
        members = self.unfinished
        for member in self._planned.intersection(members):
            self._owed[member] = self._still_owed(member, sizes)
        clients = [self.members[member] for member in members]
        requests = [client.request for client in clients]
        self.is_mixed = not self.is_open and settings.is_sealed and len({c.selection for c in clients}) > 1
        # Those who join have not been told of each other, so only one name or one selection shares a cohort.
        most_selections = 1 if self.is_open else settings.most_selections
        cohorts = self._planner.cohorts(clients, most_selections, partial(start_budget, requests))
        unable = {place for place, client in enumerate(clients) if not client.reads_masks}
        owed = [self._owed[member] for member in members]
        found = self._planner.code(requests, cohorts, start_budget(requests), unable, compressor, owed)
        stretches = [stretch.renumbered(members) for stretch in found]
        if self.is_open:
            self._backlog.replace(stretches)
        else:
            self._whole_plan = stretches
        self.cohorts = [[members[place] for place in cohort] for cohort in cohorts]
        self.most_cohorts = max(self.most_cohorts, len(cohorts))
        self._planned = set(members)
        self._checked_sizes = sizes

    def next_segment(
        self, size: int, surroundings: Surroundings, is_urgent: Callable[[], bool] = lambda: False
    ) -> Broadcast:
        """About `size` bytes of rows if the series is open, or fewer once the segment `is_urgent`.

        Members that have no bytes left after it are finished, and must be removed. Raises `InputError` if the
        stream would get too long.
        """
        sizes, _, compressor = surroundings
        stretches: list[Stretch] = []
        zeros: list[list[Want]] = [[] for _ in self.members]

        def add(piece: Stretch) -> float:
            rows, runs = compressed(piece, compressor) if compressor and piece.to_compress else ([piece], [])
            stretches.extend(rows)
            for member in piece.readers:
                zeros[member][-1:] = Wants.joined([*zeros[member][-1:], *runs])
            self.zero_bytes += total_bytes(runs)
            return _room_taken(rows, runs, size)

        for stretch in self._whole_plan:
            add(stretch)
        room = float(size)
        while room > 0 and (piece := self._backlog.take(math.ceil(min(room, self._piece_bytes)))):
            earlier = len(stretches)
            room -= add(piece)
            is_slow = any(stretch.frame for stretch in stretches[earlier:])
            self._piece_bytes = _SLOW_PIECE_BYTES if is_slow else math.inf
            if is_slow and is_urgent():
                break
        self._whole_plan = []
        self._backlog.end_turn()
        requests = [member.request for member in self.members]
        segment = self._planner.lay_out(
            stretches, zeros, requests, sizes, self._round, self._layout, is_mixed=self.is_mixed
        )
        self._layout = segment.layout
        self._memory += _memory_for(segment)
        return segment

    def _add(self, client: ClientRequest) -> int:
        member = len(self.members)
        self.members.append(client)
        self.longest_request_bytes = max(self.longest_request_bytes, total_bytes(client.request.wants))
        self._owed[member] = client.request.wants
        self._backlog.add(member, client.ticket)
        return member

    def _still_owed(self, member: int, sizes: Sizes) -> Wants:
        owed = common_bytes(Wants(self._owed[member]), self._backlog.unsent(member))
        return owed.only(content in sizes for content in owed.columns()[0])


def _room_taken(rows: Sequence[Stretch], zeros: Collection[Want], size: int) -> float:
    inflated_bytes = message_bytes(row for row in rows if row.frame)
    for_zeros = size * total_bytes(zeros) / _MOST_ZERO_BYTES
    return max(payload_bytes(rows), inflated_bytes / _MOST_INFLATION) + for_zeros


def _memory_for(segment: Broadcast) -> int:
    extents = sum(len(row.extents) for row in segment.rows)
    return (
        len(segment.rows) * _MEMORY_PER_ROW
        + extents * _MEMORY_PER_EXTENT
        + len(segment.sums) * _MEMORY_PER_CLIENT
    )
