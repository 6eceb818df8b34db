"""Gives admitted clients connection slots, which are shared out by ticket name once they run short."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator

from hushcast.errors import BusyError, RefusedError
from hushcast.server.access.tickets import TicketRecord
from hushcast.server.connections.capacity import Capacity
from hushcast.server.connections.session import Session

log = logging.getLogger("hushcast")

_TICKET_CHECK_SECONDS = 1.0
_SLOT_POLL_SECONDS = 0.05
_WARNING_SECONDS = 600.0  # between two lines that say that the server is full


class ConnectionSlots:
    """Limits how many sessions run at once, and ends those whose tickets end."""

    def __init__(self, capacity: Capacity) -> None:
        self._capacity = capacity
        self._sessions: dict[str, dict[Session, None]] = {}  # by ticket name, the oldest first
        self._count = 0
        self._next_warning_at = 0.0

    async def wait_for_slot(self, ticket: str, seconds: float) -> None:
        """Call `occupy` right after. Raises `BusyError` if no slot is free in time."""
        deadline = time.monotonic() + seconds
        while self._count >= self._capacity.clients and not self._make_room_for(ticket):
            if time.monotonic() >= self._next_warning_at:
                self._next_warning_at = time.monotonic() + _WARNING_SECONDS
                log.warning("clients have to queue: %s, %s", self._busy(), self._capacity.cause)
            if time.monotonic() >= deadline:
                raise self._busy()
            await asyncio.sleep(_SLOT_POLL_SECONDS)

    @contextlib.contextmanager
    def occupy(self, session: Session) -> Iterator[None]:
        self._sessions.setdefault(session.ticket.name, {})[session] = None
        self._count += 1
        try:
            yield
        finally:
            self._release(session)

    async def watch_tickets(self) -> None:
        """Each ticket is looked at once for all its connections, and off the event loop."""
        while True:
            await asyncio.sleep(_TICKET_CHECK_SECONDS)
            sessions = [session for each in self._sessions.values() for session in each]
            if sessions:
                ended = await asyncio.to_thread(_find_ended, {session.ticket for session in sessions})
                for session in sessions:
                    if session.ticket in ended:
                        session.end(RefusedError(ended[session.ticket]))

    def _make_room_for(self, ticket: str) -> bool:
        """End the newest connection of the name with the most, if that has more than its share."""
        most = max(self._sessions.values(), key=len)
        if len(most) < len(self._sessions.get(ticket, ())) + 2:
            return False
        newest = next(reversed(most))
        self._release(newest)
        newest.end(self._busy())
        return True

    def _release(self, session: Session) -> None:
        sessions = self._sessions.get(session.ticket.name, {})
        if session in sessions:
            del sessions[session]
            self._count -= 1
            if not sessions:
                del self._sessions[session.ticket.name]

    def _busy(self) -> BusyError:
        return BusyError(f"the server is at its limit of {self._capacity.clients:,} clients")


def _find_ended(records: set[TicketRecord]) -> dict[TicketRecord, str]:
    ended = {}
    for record in records:
        try:
            record.check_still_valid()
        except RefusedError as error:
            ended[record] = str(error)
        except OSError:  # so it cannot be told whether it was revoked
            ended[record] = "the server cannot read its record of this ticket"
    return ended
