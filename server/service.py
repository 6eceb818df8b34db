"""A running server: it admits connections, and keeps the library and the rounds going."""

import asyncio
import contextlib
import logging
import os
import random
import shlex
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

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
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.features import ClientFeatures, ServerFeatures
from hushcast.protocol.messages import VERSION, Hello, Refusal, Welcome, decode
from hushcast.server import legacy
from hushcast.server.access.quotas import Quotas
from hushcast.server.access.state import StateFolder
from hushcast.server.access.tickets import TicketRecord, all_records, look_up
from hushcast.server.connections.acceptor import IPV4_MAPPED, Acceptor, LogLimit
from hushcast.server.connections.listening import listen_on
from hushcast.server.connections.message_reader import MessageReader
from hushcast.server.connections.request_decoder import RequestDecoder
from hushcast.server.connections.session import ServerParts, Session
from hushcast.server.connections.slots import Capacity, ConnectionSlots
from hushcast.server.delivery.private import PrivateDelivery
from hushcast.server.delivery.sender import Route
from hushcast.server.fleet.followers import Fleet
from hushcast.server.fleet.status import Status
from hushcast.server.fleet.status_socket import Question, answering_questions
from hushcast.server.library.library import Library
from hushcast.server.library.watcher import Watcher
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.planner import Planner
from hushcast.server.planning.strict import StrictPlanner
from hushcast.server.rounds.context import RoundContext
from hushcast.server.rounds.report import RoundReport
from hushcast.server.rounds.runner import RoundRunner
from hushcast.server.settings import Settings
from hushcast.xdg import state_home

log = logging.getLogger("hushcast")

# In the ranges that are set aside for use within one site. The port is the one that we listen on.
_IPV4_GROUP = "239.255.74.77"
_IPV6_GROUP = "ff15::7477"
_LOGGED_REFUSALS = 20  # a minute, for each ticket name, and for all peers with no ticket together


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
        may_stream: bool = True,
        listening: socket.socket | None = None,
    ) -> None:
        """`listening` is the socket for `settings.listen`, if the caller has opened it already."""
        if not os.path.isdir(library):
            raise InputError(f"the library {os.fspath(library)} is not a folder; name the folder to serve")
        excludes = Excludes.from_options(settings.exclude, settings.exclude_from)
        excludes.warn_of_paths_into(library)
        self._settings = settings
        self._listening = listening
        self._interface = interface_named(settings.interface) if settings.interface else None
        self._state = StateFolder(state)
        self._tls = self._state.tls_context()
        self._on_report = on_report
        self._capacity = Capacity.of_this_process()
        folder = self._state.path
        self._slots = ConnectionSlots(self._capacity)
        self._quotas = Quotas(self._capacity.request_bytes)
        self._log_limit = LogLimit(_LOGGED_REFUSALS)

        served = Library(Path(library), folder, excludes, archive=settings.archive)
        planner = (StrictPlanner if settings.strict_privacy else Planner)(
            settings, random.SystemRandom(), coder
        )
        context = RoundContext(served, planner, self._quotas, observer or Observer(), may_stream=may_stream)
        rounds = RoundRunner(context, self._capacity.clients, self._record_round)
        fleet = Fleet(folder / "fleet.json", rounds)
        watcher = Watcher(served)
        self._parts = ServerParts(
            library=served,
            reader=MessageReader(self._quotas.incoming),
            quotas=self._quotas,
            decoder=RequestDecoder(self._quotas),
            rounds=rounds,
            private=PrivateDelivery(settings.bytes_per_second, context.link, self._quotas),
            fleet=fleet,
            watcher=watcher,
            settings=settings,
            features=ServerFeatures(
                chunks=settings.is_sealed and not settings.hides_lengths,
                sections=not settings.strict_privacy,
                archive=settings.archive,
                strict_privacy=settings.strict_privacy,
            ),
        )
        self._link = context.link
        self._status = Status(served, watcher, fleet, rounds)
        self._cleanup = contextlib.AsyncExitStack()

    @property
    def address(self) -> str:
        """The `HOST:PORT` that the server listens on, inside `async with`."""
        return format_address(*self._address)

    async def __aenter__(self) -> Self:
        listening = self._cleanup.enter_context(self._listening or listen_on(self._settings.listen))
        self._metrics_url = self._settings.metrics and await self._serve_metrics(self._settings.metrics)
        self._address: Address = listening.getsockname()[:2]
        self._acceptor = Acceptor(listening, self._tls, self._capacity.pending, self._serve_connection)
        parts = self._parts
        self._cleanup.callback(self._quotas.threads.shutdown)
        self._cleanup.callback(parts.fleet.save)
        await self._cleanup.enter_async_context(answering_questions(self._state.path, self._answer))
        work = [
            self._acceptor.run(),
            parts.library.run(),
            self._run_rounds(),
            self._slots.watch_tickets(),
            parts.watcher.run(parts.fleet.call_followers),
            parts.fleet.keep_saving(),
            parts.fleet.keep_tidying(),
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

    async def _serve_metrics(self, address: str) -> str:
        from hushcast.server.metrics import Metrics  # a server with no metrics starts sooner without it

        metrics = Metrics(self._status, self._parts.fleet, self._link)
        try:
            return await self._cleanup.enter_async_context(metrics.served_on(address))
        except InputError:
            await self._cleanup.aclose()
            raise

    async def _run_rounds(self) -> None:
        snapshot = await self._parts.library.update()
        files = len(snapshot.entries) + len(snapshot.named("unready"))
        manner = "with strict privacy" if self._settings.strict_privacy else f"in {self._settings.mode} mode"
        log.info("serving %s files on %s %s", f"{files:,}", self.address, manner)
        if self._metrics_url:
            log.info("the metrics are at %s", self._metrics_url)
        await asyncio.to_thread(self._advise_on_first_use)
        await self._parts.rounds.run()

    def _advise_on_first_use(self) -> None:
        folder = self._state.path
        shown = printable(shlex.quote(str(folder)))
        if self._state.is_new:
            log.info("made a new server key in %s; tickets from another --state will not work", shown)
        if not all_records(folder):
            flag = "" if folder == state_home() else f" --state {shown}"
            log.info("no client has a ticket yet; make one with: hushcast invite NAME%s > ticket", flag)

    async def _answer(self, question: Question) -> dict[str, Any]:
        return await self._status.answer(question) | {"listen": self.address}

    def _record_round(self, report: RoundReport) -> None:
        self._status.on_report(report)
        if self._on_report:
            self._on_report(report)

    async def _serve_connection(self, channel: Channel, address: str) -> None:
        """Admit and serve one client. However that ends, the client is told why, and only it is affected."""
        ticket = ""
        try:
            record, features = await self._admit(channel)
            ticket = record.name
            await self._run_session(record, features, channel, address)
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

    async def _admit(self, channel: Channel) -> tuple[TicketRecord, ClientFeatures]:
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
        record = await asyncio.to_thread(look_up, self._state, hello.secret)
        channel.largest_message = limits.CLIENT_MESSAGE_BYTES
        return record, ClientFeatures.from_abilities(hello.abilities)

    async def _run_session(
        self, record: TicketRecord, features: ClientFeatures, channel: Channel, address: str
    ) -> None:
        group, port = self._group_for(channel)
        interface = self._interface or interface_of(channel.local_address)
        route = Route(interface, group, port) if interface else None
        if self._settings.strict_privacy and not features.strict_privacy:
            raise RefusedError(
                "this server keeps strict privacy, and a client before 0.4.0 would show others what it "
                "fetches; upgrade the client"
            )
        channel.post(Welcome(group, port, abilities=self._parts.features.as_abilities()))
        view = await self._parts.library.index.view(record.scope)
        await self._slots.wait_for_slot(record.name, 0 if self._acceptor.is_crowded else legacy.QUEUE_SECONDS)
        session = Session(
            record, view, features, channel, address, route, self._acceptor.accepted_at(), self._parts
        )
        with self._slots.occupy(session), self._acceptor.admitted():
            await session.run()

    def _group_for(self, channel: Channel) -> Address:
        """Where to multicast for a client: by default, in the address family that it connected with."""
        if self._settings.group:
            return parse_address(self._settings.group, default_port=self._address[1])
        is_ipv6 = ":" in channel.local_address[0].removeprefix(IPV4_MAPPED)
        return _IPV6_GROUP if is_ipv6 else _IPV4_GROUP, self._address[1]


def _told(error: HushcastError) -> str:
    return printable(str(error))[: limits.TEXT_CHARACTERS]
