"""Gives admitted clients connection slots, which are shared out by ticket name once they run short."""

import asyncio
import contextlib
import logging
import os
import resource
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, Self

from hushcast.errors import BusyError, RefusedError
from hushcast.protocol import limits
from hushcast.server.access.tickets import TicketRecord
from hushcast.server.connections.session import Session

log = logging.getLogger("hushcast")

_TICKET_CHECK_SECONDS = 1.0
_SLOT_POLL_SECONDS = 0.05
_WARNING_SECONDS = 600.0  # between two lines that say that the server is full

_RESERVED_DESCRIPTORS = 20  # for the library's files, the senders and the like
_PENDING_SHARE = 0.25  # of the other descriptors
_MEMORY_PER_CLIENT = 1 << 20  # a connection takes under a quarter of this, besides what it reserves
_REQUEST_SHARE = 3 / 8  # of the memory
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")  # a container's


class Capacity(NamedTuple):
    """How many clients, pending connections and bytes of requests the process's limits leave room for.

    `cause` names what limits the clients, with the cure.
    """

    clients: int
    pending: int
    request_bytes: int
    cause: str

    @classmethod
    def of_this_process(cls) -> Self:
        memory = _memory_bytes()
        descriptors = _soft_limit(resource.RLIMIT_NOFILE)
        spare = descriptors - len(os.listdir("/dev/fd")) - _RESERVED_DESCRIPTORS
        pending = max(1, min(limits.PENDING_CONNECTIONS, int(spare * _PENDING_SHARE)))
        clients, cause = min(
            (limits.CONNECTIONS, "the most that one server takes"),
            (
                spare - pending,
                f"as it may open only {descriptors:,} files; raise `ulimit -n` or LimitNOFILE",
            ),
            (memory // _MEMORY_PER_CLIENT, f"as it may use only {memory >> 20:,} MiB of memory"),
        )
        return cls(max(1, clients), pending, int(memory * _REQUEST_SHARE), cause)


class ConnectionSlots:
    """Limits how many sessions run at once, and ends those whose tickets end."""

    def __init__(self, capacity: Capacity) -> None:
        self._capacity = capacity
        self._sessions: dict[str, dict[Session, None]] = {}  # by ticket name, the oldest first
        self._next_warning_at = 0.0

    async def wait_for_slot(self, ticket: str, seconds: float) -> None:
        """Call `occupy` right after. Raises `BusyError` if no slot is free in time."""
        deadline = time.monotonic() + seconds
        while not self._make_room_for(ticket):
            if time.monotonic() >= self._next_warning_at:
                self._next_warning_at = time.monotonic() + _WARNING_SECONDS
                log.warning("clients have to queue: %s, %s", self._busy(), self._capacity.cause)
            if time.monotonic() >= deadline:
                raise self._busy()
            await asyncio.sleep(_SLOT_POLL_SECONDS)

    @contextlib.contextmanager
    def occupy(self, session: Session) -> Iterator[None]:
        self._sessions.setdefault(session.ticket.name, {})[session] = None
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
        """If all slots are taken, end the newest connection of a name that has more than its share."""
        if sum(map(len, self._sessions.values())) < self._capacity.clients:
            return True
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


def _soft_limit(kind: int) -> int:
    soft, _ = resource.getrlimit(kind)
    return 2**62 if soft == resource.RLIM_INFINITY else soft


def _memory_bytes() -> int:
    known = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), _soft_limit(resource.RLIMIT_AS)]
    with contextlib.suppress(OSError, ValueError):
        known.append(int(_CGROUP_LIMIT.read_text()))
    return min(known)
