"""A client, as a round sees it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from hushcast.protocol.channel import Channel
from hushcast.protocol.messages import Grant, Request
from hushcast.server.delivery.private import Share
from hushcast.server.delivery.sender import Route
from hushcast.server.scopes import Scope


@dataclass(eq=False)
class Participant:
    """One client's part in one round, from its request to its confirmation.

    Its session fills in what the client says. The round calls `on_granted`, and the session sends the grant.
    """

    name: str  # of its ticket
    scope: Scope | None  # likewise
    channel: Channel
    route: Route | None  # None if the server cannot multicast to it
    reads_compact_grants: bool
    request: Request
    on_granted: Callable[["Participant", Share, Grant], None]
    probe_answered: asyncio.Event = field(default_factory=asyncio.Event)
    finished: asyncio.Event = field(default_factory=asyncio.Event)  # it has confirmed, or gone

    # For the report
    delivered: bool = False
    fetched_privately: bool = False
    private_bytes: int = 0
