"""A client, as a round sees it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from hushcast.errors import HushcastError
from hushcast.protocol.channel import Channel
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.messages import Request
from hushcast.protocol.scopes import Scope
from hushcast.server.access.quotas import Reservation
from hushcast.server.delivery.active_grant import ActiveGrant
from hushcast.server.delivery.sender import Route


@dataclass(frozen=True, eq=False)
class ValidatedRequest:
    """A sound request, cut down to the content that exists. Whoever keeps it enters `memory` meanwhile."""

    request: Request
    memory: Reservation
    work_bytes: int  # how much it asks of the server, in bytes of multicast
    content_bytes: int  # the sizes of the contents that it wants, all or part of
    wants_stand_in: bool


@dataclass(eq=False)
class Participant:
    """One client's part in one round, from its request to its confirmation.

    Its session fills in what the client says. The round calls `on_granted` with the encoded grant, which the
    session sends, or else `end`, which ends the connection with that error.
    """

    name: str  # of its ticket
    scope: Scope | None  # likewise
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
