"""A client, as a round sees it: its request, and then its grant."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from hushcast.errors import HushcastError, ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.layout import Slice
from hushcast.protocol.messages import Fetch, Request, Void
from hushcast.server.access.quotas import Reservation
from hushcast.server.access.tickets import TicketRecord
from hushcast.server.delivery.encoder import Encoder
from hushcast.server.delivery.schedule import Schedule
from hushcast.server.delivery.sender import Route


@dataclass(frozen=True, eq=False)
class ValidatedRequest:
    """A sound request, cut down to the content that exists. Whoever keeps it enters `memory` meanwhile."""

    request: Request
    memory: Reservation
    work_bytes: int  # how much it asks of the server, in bytes of multicast
    content_bytes: int  # the sizes of the contents that it wants, all or part of
    wants_stand_in: bool


class ActiveGrant:
    """Tracks what one connection may fetch of a broadcast, and its place in the multicast."""

    def __init__(self, encoder: Encoder, client: int, channel: Channel) -> None:
        self.encoder = encoder
        self.channel = channel
        self.row_set = encoder.broadcast.row_sets[client]
        self.is_open = True
        self.schedule: Schedule | None = None  # that of the broadcast's multicast, if it has one
        self.receiver_id = 0  # by which the schedule knows this connection
        self._announced_void_rows: set[int] = set()
        self._bytes_left = limits.REPAIR_FACTOR * self.row_set.row_bytes
        self._blocks_asked = self.blocks_sent = 0

    @property
    def is_listening(self) -> bool:
        return self.schedule is not None and self.receiver_id in self.schedule.clients

    @property
    def progress(self) -> float:
        """The share that has been sent: of the multicast, or else of what the client fetches."""
        if self.schedule and self.is_listening:
            return self.schedule.progress
        if self._blocks_asked:
            return self.blocks_sent / self._blocks_asked
        return 1.0 if self.schedule else 0.0

    def leave_multicast(self) -> None:
        if self.schedule:
            self.schedule.on_client_left(self.receiver_id)

    def close(self) -> None:
        """The client is done with this grant, so nothing more of it may be sent."""
        self.is_open = False
        self.leave_multicast()

    def accept_fetch(self, fetch: Fetch) -> list[range]:
        """The blocks that a fetch asks for. Raises `ProtocolError` if they do not exist, or are too many."""
        ranges = fetch.ranges()
        if not ranges or any(not each or each.stop > self.encoder.broadcast.layout.blocks for each in ranges):
            raise ProtocolError("a fetch names blocks that the round does not have")
        self._blocks_asked += sum(map(len, ranges))
        self._check_allowance()
        return ranges

    def take_slices(self, block: int) -> list[tuple[int, Slice]]:
        """Those of a block that are to be sent now, each with its row. They count against the allowance."""
        slices = [each for each in self.encoder.broadcast.index.slices_in(block) if self.awaits(each[0])]
        self._bytes_left -= sum(part.end - part.start for _, part in slices)
        self._check_allowance()
        return slices

    def awaits(self, row: int) -> bool:
        """Whether anything may be sent about a row. The client would take it for a part of its next grant."""
        return self.is_open and row in self.row_set.rows and row not in self._announced_void_rows

    def announce_void(self, row: int) -> None:
        if self.awaits(row):
            self._announced_void_rows.add(row)
            self.channel.post(Void(self.encoder.broadcast.rows[row].position))

    def _check_allowance(self) -> None:
        if self._blocks_asked > limits.REPAIR_FACTOR * self.row_set.blocks or self._bytes_left < 0:
            raise ProtocolError(f"the client fetched its rows over {limits.REPAIR_FACTOR} times")


@dataclass(eq=False)
class Participant:
    """One client's part in one round, from its request to its confirmation.

    Its session fills in what the client says. The round calls `on_granted` with the encoded grant, which the
    session sends, or else `end`, which ends the connection with that error.
    """

    ticket: TicketRecord
    channel: Channel
    route: Route | None  # None if the server cannot multicast to it
    features: ClientFeatures
    validated: ValidatedRequest
    on_granted: Callable[["Participant", ActiveGrant, bytes], None]
    end: Callable[[HushcastError], None]
    probe_answered: asyncio.Event = field(default_factory=asyncio.Event)
    finished: asyncio.Event = field(default_factory=asyncio.Event)  # it has confirmed, or gone

    # For the report
    delivered: bool = False
    fetched_privately: bool = False
    private_bytes: int = 0
