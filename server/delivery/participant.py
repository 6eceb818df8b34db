"""A client, as a round sees it: its request, and then its grant."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

from hushcast.content.spans import Spans
from hushcast.errors import HushcastError, ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.layout import Slice
from hushcast.protocol.messages import Fetch, Request, Void
from hushcast.server.access.quotas import Reservation
from hushcast.server.access.tickets import TicketRecord
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.delivery.sender import Route
from hushcast.server.delivery.stream import Stream


@dataclass(frozen=True, eq=False)
class ValidatedRequest:
    """A sound request, cut down to the content that exists. Whoever keeps it enters `memory` meanwhile."""

    request: Request
    memory: Reservation
    work_bytes: int  # how much it asks of the server, in bytes of multicast
    content_bytes: int  # the sizes of the contents that it wants, all or part of
    wants_stand_in: bool
    first_id: int = 0  # of the space that its wants are in; see `planning/id_spaces.py`

    @cached_property
    def selection(self) -> bytes:
        """What the client's user asked for, if it has said. It is the same for the same content."""
        bitmap = self.request.selection.rstrip(b"\0")
        return bitmap and b"%d:%b" % (self.first_id, bitmap)


class ActiveGrant:
    """Tracks what one connection may fetch of a stream, and its place in the multicast."""

    def __init__(self, stream: Stream, member: int, channel: Channel, features: ClientFeatures) -> None:
        """`member` is the connection's number in the stream's segments."""
        self.stream = stream
        self.member = member
        self.channel = channel
        self.is_open = True
        self.schedule: Schedule | None = None  # that of the stream's multicast, if it has one
        self.receiver_id = 0  # by which the schedule knows this connection
        self.bytes_to_come = 0  # of its rows in later segments
        self._voids_whole_rows = not features.segments
        self._announced_voids: set[Void] = set()
        self._blocks = Spans()  # in which it has slices
        self._block_count = 0
        self._row_bytes = 0
        self._asked_blocks = 0
        self._fetched_bytes = 0
        self._fetched_up_to = 0  # the block after the last that has been sent privately

    @property
    def is_listening(self) -> bool:
        return self.schedule is not None and self.receiver_id in self.schedule.clients

    @property
    def waits_for_server(self) -> bool:
        """Whether it listens to the multicast, or has fetched all that it can until the next segment."""
        return self.is_listening or bool(self.is_open and self.bytes_to_come and not self.unsent_bytes)

    @property
    def unsent_bytes(self) -> int:
        """About how much of what it has been granted is yet to be multicast or fetched."""
        layout = self.stream.layout
        multicast_up_to = self.schedule.next_block if self.schedule else 0
        unsent = self._blocks.within(max(multicast_up_to, self._fetched_up_to), layout.blocks)
        return min(self._row_bytes, sum(end - start for start, end in unsent) * layout.block_bytes)

    @property
    def progress(self) -> float:
        """The share of its rows that has been sent."""
        return (self._row_bytes - self.unsent_bytes) / max(1, self._row_bytes + self.bytes_to_come)

    def on_segment_granted(self, bytes_to_come: int) -> None:
        segment = self.stream.segments[-1]
        row_set = segment.row_sets[self.member]
        for span in row_set.block_spans:
            self._blocks.add(*span)
        self._block_count += row_set.blocks
        self._row_bytes += row_set.row_bytes
        self.bytes_to_come = bytes_to_come

    def leave_multicast(self) -> None:
        if self.schedule:
            self.schedule.on_client_left(self.receiver_id)

    def close(self) -> None:
        """The client is done with this grant, so nothing more of it may be sent."""
        self.is_open = False
        self.leave_multicast()
        self.stream.on_progress(0)

    def accept_fetch(self, fetch: Fetch) -> list[range]:
        """The blocks that a fetch asks for. Raises `ProtocolError` if they do not exist, or are too many."""
        ranges = fetch.ranges()
        if not ranges or any(not each or each.stop > self.stream.layout.blocks for each in ranges):
            raise ProtocolError("a fetch names blocks that the round does not have")
        self._asked_blocks += sum(map(len, ranges))
        self._check_allowance()
        return ranges

    def take_slices(self, block: int) -> list[tuple[int, Slice]]:
        """Those of a block that are to be sent now, each with its row. They count against the allowance."""
        all_slices = self.stream.segment_of(block).index.slices_in(block)
        slices = [(row, part) for row, part in all_slices if self.awaits(block, row)]
        self._fetched_bytes += sum(part.end - part.start for _, part in slices)
        self._check_allowance()
        self._on_block_settled(block)
        return slices

    def awaits(self, block: int, row: int) -> bool:
        """Whether anything may be sent about a slice. The client would take it for one of its next grant."""
        is_reader = self.stream.segment_of(block).readers[row] >> self.member & 1
        return self.is_open and bool(is_reader) and self._void(block, row) not in self._announced_voids

    def announce_void(self, block: int, row: int) -> None:
        if self.awaits(block, row):
            self._announced_voids.add(void := self._void(block, row))
            self.channel.post(void)
            self._on_block_settled(block)

    def _void(self, block: int, row: int) -> Void:
        position = self.stream.segment_of(block).rows[row].position
        return Void(position, None if self._voids_whole_rows else block)

    def _on_block_settled(self, block: int) -> None:
        self._fetched_up_to = max(self._fetched_up_to, block + 1)
        self.stream.on_progress(self.unsent_bytes)

    def _check_allowance(self) -> None:
        if (
            self._asked_blocks > limits.REPAIR_FACTOR * self._block_count
            or self._fetched_bytes > limits.REPAIR_FACTOR * self._row_bytes
        ):
            raise ProtocolError(f"the client fetched its rows over {limits.REPAIR_FACTOR} times")


@dataclass(eq=False)
class Participant:
    """One client's part in one round, from its request to its confirmation.

    Its session fills in what the client says. The round calls `on_granted` before it sends the first grant,
    or else `end`, which ends the connection with that error. It also sets `ask_again`, for the session to
    call once the client has replaced its request.
    """

    ticket: TicketRecord
    label: str  # its ticket's name and its machine, for the log
    channel: Channel
    route: Route | None  # None if the server cannot multicast to it
    features: ClientFeatures
    validated: ValidatedRequest
    on_granted: Callable[["Participant", ActiveGrant], None]
    end: Callable[[HushcastError], None]
    ask_again: Callable[["Participant"], None] = field(init=False)
    retries: int = 0
    probe_answered: asyncio.Event = field(default_factory=asyncio.Event)
    finished: asyncio.Event = field(default_factory=asyncio.Event)  # it has confirmed, or gone

    # For the report
    delivered: bool = False
    fetched_privately: bool = False
    private_bytes: int = 0
