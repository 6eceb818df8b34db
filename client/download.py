"""`get` and `ls`: connect, ask, receive, and try again where that can help."""

import asyncio
import contextlib
import dataclasses
import logging
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import TypeVar

from hushcast.client.connection import Connection, connect
from hushcast.client.decoder import Decoder
from hushcast.client.holdings import bitmap, cache_home
from hushcast.client.order import Delivery, IncompleteError, Order
from hushcast.client.receiver import BUFFER_BYTES, Receiver
from hushcast.client.selection import select
from hushcast.client.store import Store, explain
from hushcast.client.transfer import Tally, Tap, Transfer
from hushcast.errors import InputError, UnreachableError, describe, printable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.folders import in_thread
from hushcast.protocol.interfaces import Interface, interface_named, interface_of
from hushcast.protocol.messages import Confirm, Grant, Request
from hushcast.protocol.tickets import Ticket, parse_ticket

log = logging.getLogger("hushcast")

_FIRST_CONTACT_SECONDS, _RECONNECT_SECONDS = 2.0, 60.0
_T = TypeVar("_T")


async def ls(*, ticket: str) -> list[Entry]:
    """The catalogue of the server that the ticket names."""
    return await _persist(parse_ticket(ticket), None, lambda connection: connection.catalogue())


async def get(
    names: str | Sequence[str],
    *,
    into: str | os.PathLike[str],
    ticket: str,
    interface: str | None = None,
    overwrite: bool = False,
    sync: bool = False,
    retry: float | None = None,
    receive_buffer: int = BUFFER_BYTES,
    on_progress: Callable[[int, int], None] | None = None,
) -> Delivery:
    """Fetch files, folders or globs into a folder, whose content serves as side information.

    The options are those of `hushcast get`. `on_progress` is called with the bytes of her rows that
    are done, and their total. Raises `IncompleteError` if some files could not be put in place.
    """
    download = Download([names] if isinstance(names, str) else names, Path(into), parse_ticket(ticket))
    download.interface = interface_named(interface) if interface else None
    download.receive_buffer, download.on_progress = receive_buffer, on_progress or download.on_progress
    return await download.run(overwrite=overwrite, sync=sync, retry=retry)


@dataclass
class Download:
    names: Sequence[str]
    into: Path
    ticket: Ticket
    interface: Interface | None = None
    receive_buffer: int = BUFFER_BYTES
    on_progress: Callable[[int, int], None] = lambda done, total: None
    tap: Tap = field(default_factory=Tap)
    cache: Path = field(default_factory=cache_home)
    _tally: Tally = field(default_factory=Tally)

    async def run(
        self, *, overwrite: bool = False, sync: bool = False, retry: float | None = None
    ) -> Delivery:
        try:
            with contextlib.closing(Store(self.into, overwrite=overwrite, sync=sync)) as store:
                if not store.lock():
                    log.warning("waiting for another `hushcast get` into the same folder to end")
                    while not store.lock():
                        await asyncio.sleep(0.1)
                with contextlib.closing(Order(store, self.cache)) as order:
                    await _persist(self.ticket, retry, partial(self._visit, order))
        except OSError as error:
            why = "it is not a folder" if isinstance(error, FileExistsError) else explain(error)
            raise InputError(f"cannot write to {self.into}: {why}") from None
        files = tuple(order.outcomes.values())
        delivery = Delivery(files, resumed_bytes=order.resumed_bytes, **dataclasses.asdict(self._tally))
        if any(file.error for file in files):
            raise IncompleteError(delivery)
        return delivery

    async def _visit(self, order: Order, connection: Connection) -> None:
        """One connection: a round, and then private retries for whatever changed or was forged in it."""
        channel, asked = connection.channel, False
        interface = self.interface or interface_of(channel.local_address)
        for _ in range(1 + limits.RETRIES):
            try:
                catalogue = await connection.catalogue(fresh=asked)
                chosen = select(catalogue, self.names)
            except InputError:  # the server may still be hashing it
                catalogue = await connection.catalogue(fresh=True)
                chosen = select(catalogue, self.names)
            wants = await in_thread(partial(order.review, catalogue, chosen))
            if not wants:
                break
            with contextlib.ExitStack() as stack:
                # Joining first means that datagrams which overtake the grant wait in the socket.
                receiver = None if asked else self._join(connection, interface)
                if receiver:
                    stack.callback(receiver.close)
                mtu = interface.mtu() if interface else 1500
                channel.post(Request(tuple(wants), bitmap(list(order.held)), mtu))
                asked = True
                grant = await channel.expect(Grant)
                self.tap.granted(catalogue, grant)
                transfer = Transfer(channel, grant, Decoder(grant, order), self._tally, self.on_progress)
                await transfer.run(None if grant.direct else receiver, self.tap)
            if not order.open:
                break
        if asked:
            channel.post(Confirm(not any(outcome.error for outcome in order.outcomes.values())))

    def _join(self, connection: Connection, interface: Interface | None) -> Receiver | None:
        reason = "the connection runs over no interface that can multicast"
        if interface:
            try:
                return Receiver(
                    connection.welcome.group, connection.welcome.port, interface, self.receive_buffer
                )
            except OSError as error:
                reason = f"cannot join the multicast on {interface.name} ({describe(error)})"
        self._tally.fallback = reason
        log.warning("%s; fetching over the private channel", reason)
        return None


async def _persist(ticket: Ticket, retry: float | None, visit: Callable[[Connection], Awaitable[_T]]) -> _T:
    """Connect until a visit ends. A server that was there and went away is waited for longer."""
    deadline = time.monotonic() + (_FIRST_CONTACT_SECONDS if retry is None else retry)
    pause, lost_at = 0.05, None
    while True:
        connected_at = None
        try:
            async with connect(ticket) as connection:
                connected_at = time.monotonic()
                return await visit(connection)
        except UnreachableError as error:
            now = time.monotonic()
            # A server that takes us in only to send us away at once has not come back.
            if connected_at is not None and (lost_at is None or now - connected_at > 2):
                lost_at, pause = now, 0.05
                deadline = now + (_RECONNECT_SECONDS if retry is None else retry)
                if deadline > now:
                    log.warning("lost the server (%s); connecting again", printable(str(error)))
            if now >= deadline:
                raise UnreachableError(
                    f"cannot reach the server at {ticket.address}: {error}; check that `hushcast serve` "
                    "runs there, and run the same command again"
                ) from None
        await asyncio.sleep(pause)
        pause = min(2 * pause, 1.0)
