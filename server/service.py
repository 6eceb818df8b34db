"""A running server: it admits connections, and keeps the library and the rounds going."""

import asyncio
import contextlib
import logging
import os
import random
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Self

from hushcast.concurrency import cancel_and_wait
from hushcast.errors import (
    BusyError,
    HushcastError,
    InputError,
    RefusedError,
    UnreachableError,
    describe_fault,
    printable,
)
from hushcast.interfaces import interface_named, interface_of
from hushcast.observer import Observer
from hushcast.protocol import limits
from hushcast.protocol.addresses import Address, format_address, parse_address
from hushcast.protocol.channel import Channel, unexpected
from hushcast.protocol.messages import (
    ALONE,
    CHECK_IN,
    CHUNKS,
    OMISSIONS,
    SYNC,
    VERSION,
    Abilities,
    Hello,
    Refusal,
    Welcome,
    decode,
)
from hushcast.server.capacity import Capacity
from hushcast.server.chunk_lists import ChunkLists
from hushcast.server.delivery.private import PrivateDelivery
from hushcast.server.delivery.sender import Route
from hushcast.server.doorway import IPV4_MAPPED, Doorway
from hushcast.server.fair_shares import FairShares
from hushcast.server.fleet import Fleet
from hushcast.server.gathering import Gathering
from hushcast.server.inbox import Inbox
from hushcast.server.intake import Intake
from hushcast.server.library import Library
from hushcast.server.listening import listen_on
from hushcast.server.log_limit import LogLimit
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.planner import Planner
from hushcast.server.preparing import Preparer
from hushcast.server.report import RoundReport
from hushcast.server.rounds import Rounds
from hushcast.server.seating import Seating
from hushcast.server.session import ServerParts, Session
from hushcast.server.settings import Settings
from hushcast.server.state import StateFolder
from hushcast.server.status import Status, Totals
from hushcast.server.status_socket import answering_questions
from hushcast.server.tickets import Admission, look_up
from hushcast.server.watching import Watcher

log = logging.getLogger("hushcast")

# In the ranges that are set aside for use within one site. The port is the one that we listen on.
_IPV4_GROUP, _IPV6_GROUP = "239.255.74.77", "ff15::7477"
_QUEUE_SECONDS = 2.5  # at a full server; version 0.1.0 keeps trying only if it is held for over 2 s
_LOGGED_REFUSALS = 20  # a minute, for each ticket name, and for all strangers together


class Service:
    """Serves a library inside `async with`. `Server` is its public form, with no observer and no coder."""

    def __init__(
        self,
        library: str | os.PathLike[str],
        state: str | os.PathLike[str],
        settings: Settings,
        on_report: Callable[[RoundReport], None] | None = None,
        observer: Observer | None = None,
        coder: Coder | None = None,
        compresses: bool = True,
        listening: socket.socket | None = None,
    ) -> None:
        """`listening` is the socket for `settings.listen`, if the caller has opened it already."""
        if not os.path.isdir(library):
            raise InputError(f"the library {os.fspath(library)} is not a folder; name the folder to serve")
        self._settings, self._listening = settings, listening
        self._interface = interface_named(settings.interface) if settings.interface else None
        self._state = StateFolder(state)
        self._tls = self._state.tls_context()
        self._on_report, self._totals = on_report, Totals()
        self._capacity, folder = Capacity.of_this_process(), self._state.path
        self._seating, self._shares = Seating(self._capacity), FairShares(self._capacity.request_bytes)
        self._log_limit = LogLimit(_LOGGED_REFUSALS)

        served, planner = Library(Path(library), folder), Planner(settings, random.SystemRandom(), coder)
        gathering = Gathering(settings, self._capacity.clients)
        preparer = Preparer(settings, planner, self._shares, folder if compresses else None)
        rounds = Rounds(served, settings, gathering, preparer, observer or Observer(), self._record_round)
        fleet, watcher = Fleet(folder / "fleet.json", served, gathering), Watcher(served, folder)
        self._parts = ServerParts(
            library=served,
            chunk_lists=ChunkLists(folder / "chunks"),
            inbox=Inbox(self._shares.inbox),
            outbox=self._shares.outbox,
            intake=Intake(self._shares),
            rounds=rounds,
            private=PrivateDelivery(settings.bytes_per_second, rounds.floor, self._shares),
            fleet=fleet,
            watcher=watcher,
            log_requests=settings.log_requests,
        )
        self._status = Status(self._state, served, watcher, fleet, rounds, self._totals)
        self._cleanup = contextlib.AsyncExitStack()

    @property
    def address(self) -> str:
        """The `HOST:PORT` that the server listens on, inside `async with`."""
        return format_address(*self._address)

    async def __aenter__(self) -> Self:
        listening = self._cleanup.enter_context(self._listening or listen_on(self._settings.listen))
        self._address: Address = listening.getsockname()[:2]
        self._doorway = Doorway(listening, self._tls, self._capacity.strangers, self._serve_connection)
        parts = self._parts
        self._cleanup.callback(self._shares.threads.shutdown)
        self._cleanup.callback(parts.fleet.save)
        self._cleanup.push_async_callback(parts.chunk_lists.close)
        await self._cleanup.enter_async_context(answering_questions(self._state.path, self._status.answer))
        work = [
            self._doorway.run(),
            parts.library.run(),
            self._run_rounds(),
            self._seating.watch_tickets(),
            parts.watcher.run(parts.fleet.call_followers),
            parts.fleet.keep_saving(),
        ]
        self._tasks = list(map(asyncio.create_task, work))
        return self

    async def __aexit__(self, *_: object) -> None:
        async with self._cleanup:
            if errors := await cancel_and_wait(self._tasks):
                raise errors[0]

    async def wait(self) -> None:
        """Return when `rounds` rounds are over and reported; without that option, never.

        It also returns if the server fails. Leaving `async with` then raises the error.
        """
        await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)

    async def _run_rounds(self) -> None:
        snapshot = await self._parts.library.rescan()
        files = len(snapshot.entries) + len(snapshot.unready)
        log.info("serving %s files on %s in %s mode", f"{files:,}", self.address, self._settings.mode)
        await self._parts.rounds.run()

    def _record_round(self, report: RoundReport) -> None:
        self._totals.add(report)
        if self._on_report:
            self._on_report(report)

    async def _serve_connection(self, channel: Channel, address: str) -> None:
        """Admit and serve one client. However that ends, the client is told why, and only it is affected."""
        ticket = ""
        try:
            admission, abilities = await self._admit(channel)
            ticket = admission.name
            await self._run_session(admission, abilities, channel, address)
        except UnreachableError as error:
            channel.post(Refusal(_told(error), retry=True, busy=isinstance(error, BusyError)))
        except HushcastError as error:
            if self._log_limit.allows(ticket):
                log.warning("refused %s: %s", ticket or address, printable(str(error)))
            channel.post(Refusal(_told(error)))
        except Exception as error:
            if self._log_limit.allows(ticket):
                log.error("cannot serve %s: %s", ticket or address, describe_fault(error))
            channel.post(Refusal("the server met an error; its log says which", retry=True))
        except asyncio.CancelledError:
            reason = (
                "the server is shutting down" if ticket else "the server cannot wait for a ticket any longer"
            )
            channel.post(Refusal(reason, retry=True))
            raise

    async def _admit(self, channel: Channel) -> tuple[Admission, Abilities]:
        """Secure a new connection and check its ticket. Raises `RefusedError` if it shows no valid one."""
        try:
            async with asyncio.timeout(limits.HELLO_SECONDS):
                await channel.handshake()
                hello = decode(await channel.receive_encoded())
        except TimeoutError:
            raise RefusedError(f"no ticket was shown within {limits.HELLO_SECONDS:g} s") from None
        if not isinstance(hello, Hello):
            raise unexpected(hello)
        if hello.version != VERSION:
            raise RefusedError(
                f"the server speaks protocol version {VERSION} and the client {hello.version}; "
                "upgrade the older"
            )
        admission = await asyncio.to_thread(look_up, self._state, hello.secret)
        channel.largest_message = limits.CLIENT_MESSAGE_BYTES
        return admission, hello.abilities

    async def _run_session(
        self, admission: Admission, abilities: Abilities, channel: Channel, address: str
    ) -> None:
        group, port = self._group_for(channel)
        interface = self._interface or interface_of(channel.local_address)
        route = Route(interface, group, port) if interface else None
        ours = (ALONE, SYNC, OMISSIONS, CHECK_IN, *([CHUNKS] if self._settings.mode == "sealed" else []))
        channel.post(Welcome(group, port, abilities=ours))
        await self._seating.wait_for_place(admission.name, 0 if self._doorway.is_crowded else _QUEUE_SECONDS)
        session = Session(admission, abilities, channel, address, route, self._parts)
        with self._seating.seat(session), self._doorway.seated():
            await session.run()

    def _group_for(self, channel: Channel) -> Address:
        """Where to multicast for a client: by default, in the address family that it connected with."""
        if self._settings.group:
            return parse_address(self._settings.group)
        is_ipv6 = ":" in channel.local_address[0].removeprefix(IPV4_MAPPED)
        return _IPV6_GROUP if is_ipv6 else _IPV4_GROUP, self._address[1]


def _told(error: HushcastError) -> str:
    return printable(str(error))[: limits.TEXT_CHARACTERS]
