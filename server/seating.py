"""Gives admitted clients the server's places, which are shared out by ticket name once they run short."""

import asyncio
import contextlib
import logging
import time
from collections.abc import Iterator

from hushcast.errors import BusyError, RefusedError
from hushcast.server.capacity import Capacity
from hushcast.server.session import Session
from hushcast.server.tickets import Admission

log = logging.getLogger("hushcast")

_TICKET_CHECK_SECONDS = 1.0
_PLACE_POLL_SECONDS = 0.05
_WARNING_SECONDS = 600.0  # between two lines that say that the server is full


class Seating:
    """The sessions that are running. It ends those whose tickets end."""

    def __init__(self, capacity: Capacity) -> None:
        self._capacity = capacity
        self._sessions: dict[str, dict[Session, None]] = {}  # by ticket name, the oldest first
        self._count = 0
        self._next_warning_at = 0.0

    async def wait_for_place(self, ticket: str, seconds: float) -> None:
        """Call `seat` right after. Raises `BusyError` if no place is free in time."""
        deadline = time.monotonic() + seconds
        while self._count >= self._capacity.clients and not self._make_room_for(ticket):
            if time.monotonic() >= self._next_warning_at:
                self._next_warning_at = time.monotonic() + _WARNING_SECONDS
                log.warning("clients have to queue: %s, %s", self._busy(), self._capacity.cause)
            if time.monotonic() >= deadline:
                raise self._busy()
            await asyncio.sleep(_PLACE_POLL_SECONDS)

    @contextlib.contextmanager
    def seat(self, session: Session) -> Iterator[None]:
        self._sessions.setdefault(session.admission.name, {})[session] = None
        self._count += 1
        try:
            yield
        finally:
            self._unseat(session)

    async def watch_tickets(self) -> None:
        """Each ticket is looked at once for all its connections, and off the event loop."""
        while True:
            await asyncio.sleep(_TICKET_CHECK_SECONDS)
            sessions = [session for each in self._sessions.values() for session in each]
            if sessions:
                ended = await asyncio.to_thread(_find_ended, {session.admission for session in sessions})
                for session in sessions:
                    if session.admission in ended:
                        session.end(RefusedError(ended[session.admission]))

    def _make_room_for(self, ticket: str) -> bool:
        """End the newest connection of the name with the most, if that has more than its share."""
        most = max(self._sessions.values(), key=len)
        if len(most) < len(self._sessions.get(ticket, ())) + 2:
            return False
        newest = next(reversed(most))
        self._unseat(newest)
        newest.end(self._busy())
        return True

    def _unseat(self, session: Session) -> None:
        sessions = self._sessions.get(session.admission.name, {})
        if session in sessions:
            del sessions[session]
            self._count -= 1
            if not sessions:
                del self._sessions[session.admission.name]

    def _busy(self) -> BusyError:
        return BusyError(f"the server is at its limit of {self._capacity.clients:,} clients")


def _find_ended(admissions: set[Admission]) -> dict[Admission, str]:
    ended = {}
    for admission in admissions:
        try:
            admission.check_still_valid()
        except RefusedError as error:
            ended[admission] = str(error)
        except OSError:  # so it cannot be told whether it was revoked
            ended[admission] = "the server cannot read its record of this ticket"
    return ended
