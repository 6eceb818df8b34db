"""A client, as a round sees it."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass, field

from hushcast.errors import HushcastError
from hushcast.protocol.channel import Channel
from hushcast.protocol.messages import Abilities
from hushcast.server.delivery.private import Share
from hushcast.server.delivery.sender import Route
from hushcast.server.intake import Application
from hushcast.server.scopes import Scope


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
    abilities: Abilities
    application: Application
    on_granted: Callable[["Participant", Share, bytes], None]
    end: Callable[[HushcastError], None]
    probe_answered: asyncio.Event = field(default_factory=asyncio.Event)
    finished: asyncio.Event = field(default_factory=asyncio.Event)  # it has confirmed, or gone

    # For the report
    delivered: bool = False
    fetched_privately: bool = False
    private_bytes: int = 0
