"""Keeps connecting to a server until some work on the connection is done."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from hushcast.client.connection import Connection, connect
from hushcast.errors import BusyError, UnreachableError, printable
from hushcast.protocol.tickets import Ticket

log = logging.getLogger("hushcast")

_FIRST_CONTACT_SECONDS = 2.0
_RECONNECT_SECONDS = 60.0
_FIRST_PAUSE_SECONDS = 0.03
_LONGEST_PAUSE_SECONDS = 1.0
_PAUSE_GROWTH = 1.15  # so a server that is just starting is found soon after it listens
_CAME_BACK_SECONDS = 2.0  # a server that takes us in only to send us away at once has not come back
_T = TypeVar("_T")


async def with_connection(
    ticket: Ticket, retry: float | None, work: Callable[[Connection], Awaitable[_T]]
) -> _T:
    """Do the work on a connection, and start it again on a new one whenever the server is lost.

    Gives up after `retry` seconds without the server. By default, one that was there and went away is
    waited for longer than one that never answered, and one that says it is busy for as long as it does.
    """
    deadline = time.monotonic() + (_FIRST_CONTACT_SECONDS if retry is None else retry)
    pause = _FIRST_PAUSE_SECONDS
    was_lost_before = False
    was_busy = False
    while True:
        connected_at = None
        try:
            async with connect(ticket) as connection:
                connected_at = time.monotonic()
                return await work(connection)
        except BusyError as error:
            if retry is None:
                deadline = time.monotonic() + _RECONNECT_SECONDS
            if time.monotonic() >= deadline:
                raise UnreachableError(f"{error}; run the same command again later") from None
            if not was_busy:
                log.info("waiting: %s", printable(str(error)))
            was_busy = True
        except UnreachableError as error:
            now = time.monotonic()
            if connected_at is not None and (not was_lost_before or now - connected_at > _CAME_BACK_SECONDS):
                pause = _FIRST_PAUSE_SECONDS
                was_lost_before = True
                deadline = now + (_RECONNECT_SECONDS if retry is None else retry)
                if deadline > now:
                    log.warning("lost the server (%s); connecting again", printable(str(error)))
            elif connected_at is None and math.isinf(deadline) and pause == _FIRST_PAUSE_SECONDS:
                log.warning(
                    "cannot reach the server at %s (%s); trying on", ticket.address, printable(str(error))
                )
            if now >= deadline:
                raise UnreachableError(
                    f"cannot reach the server at {ticket.address}: {error}; check that `hushcast serve` "
                    "runs there, and run the same command again"
                ) from None
        await asyncio.sleep(pause)
        pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE_SECONDS)
