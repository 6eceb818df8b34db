"""A running server: it accepts connections, and keeps the library and the rounds going."""

import asyncio
import contextlib
import logging
import os
import random
import socket
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Self

from hushcast.concurrency import cancel_and_wait
from hushcast.errors import HushcastError, InputError, UnreachableError, describe, printable
from hushcast.interfaces import interface_named, interface_of
from hushcast.observer import Observer
from hushcast.protocol import limits
from hushcast.protocol.addresses import Address, format_address, parse_address
from hushcast.protocol.channel import Channel
from hushcast.protocol.messages import ALONE, CHUNKS, OMISSIONS, SYNC, Abilities, Refusal, Welcome
from hushcast.server.chunk_lists import ChunkLists
from hushcast.server.delivery.sender import Route
from hushcast.server.fleet import Fleet
from hushcast.server.library import Library
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.planner import Planner
from hushcast.server.report import RoundReport
from hushcast.server.rounds import Rounds
from hushcast.server.session import ServerParts, Session, admit
from hushcast.server.settings import Settings
from hushcast.server.state import StateFolder
from hushcast.server.status import Status, Totals
from hushcast.server.status_socket import answer_questions
from hushcast.server.tickets import Admission
from hushcast.server.watching import Watcher

log = logging.getLogger("hushcast")

# In the ranges that are set aside for use within one site. The port is the one that we listen on.
_IPV4_GROUP, _IPV6_GROUP = "239.255.74.77", "ff15::7477"
_IPV4_MAPPED = "::ffff:"  # how a socket for both families begins an IPv4 address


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
    ) -> None:
        if not os.path.isdir(library):
            raise InputError(f"the library {os.fspath(library)} is not a folder; name the folder to serve")
        self._settings = settings
        self._interface = interface_named(settings.interface) if settings.interface else None
        self._state = StateFolder(state)
        self._tls = self._state.tls_context()
        self._on_report, self._totals = on_report, Totals()
        folder = self._state.path
        served, planner = Library(Path(library), folder), Planner(settings, random.SystemRandom(), coder)
        rounds = Rounds(
            served,
            settings,
            planner,
            observer or Observer(),
            self._record_round,
            folder if compresses else None,
        )
        fleet, watcher = Fleet(folder / "fleet.json", served, rounds.gathering), Watcher(served, folder)
        self._parts = ServerParts(
            served, ChunkLists(folder / "chunks"), rounds, fleet, watcher, settings.log_requests
        )
        self._status = Status(self._state, served, watcher, fleet, rounds, self._totals)
        self._connections: set[asyncio.Task[None]] = set()
        self._strangers: Counter[str] = Counter()  # by address: connections that have shown no ticket yet
        self._clients = 0

    @property
    def address(self) -> str:
        """The `HOST:PORT` that the server listens on, inside `async with`."""
        return format_address(*self._listener.sockets[0].getsockname()[:2])

    async def __aenter__(self) -> Self:
        sock = _listening_socket(*parse_address(self._settings.listen, listening=True))
        self._port = sock.getsockname()[1]
        self._listener = await asyncio.start_server(self._accept, sock=sock, backlog=limits.CONNECTIONS)
        parts = self._parts
        work = [
            parts.library.run(),
            self._run_rounds(),
            parts.watcher.run(parts.fleet.call_followers),
            parts.fleet.keep_saving(),
            answer_questions(self._state.path, self._status.answer),
        ]
        self._tasks = list(map(asyncio.create_task, work))
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.close()
        errors = await cancel_and_wait([*self._tasks, *self._connections])
        await self._parts.chunk_lists.close()
        self._parts.fleet.save()
        if errors:
            raise errors[0]

    async def wait(self) -> None:
        """Return when `rounds` rounds are over and reported; without that option, never.

        It also returns if the server fails. Leaving `async with` then raises the error.
        """
        await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)

    async def _run_rounds(self) -> None:
        files = len((await self._parts.library.rescan(settled=True, fresh=True)).entries)
        log.info("serving %s files on %s in %s mode", f"{files:,}", self.address, self._settings.mode)
        await self._parts.rounds.run()

    def _record_round(self, report: RoundReport) -> None:
        self._totals.add(report)
        if self._on_report:
            self._on_report(report)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if not peer or self._strangers[peer[0]] >= limits.STRANGERS:
            writer.transport.abort()  # before any TLS, which is what a flood would cost us
            return
        self._strangers[peer[0]] += 1
        task = asyncio.create_task(self._serve_connection(Channel(reader, writer, self._tls), peer[0]))
        self._connections.add(task)
        task.add_done_callback(self._connections.discard)

    async def _serve_connection(self, channel: Channel, host: str) -> None:
        """Admit and serve one client. However that ends, the client is told why."""
        name = address = host.removeprefix(_IPV4_MAPPED)
        try:
            try:
                admission, abilities = await admit(channel, self._state)
            finally:
                self._strangers -= Counter([host])
            name = admission.name
            await self._run_session(admission, abilities, channel, address)
        except UnreachableError as error:
            channel.post(Refusal(str(error)[: limits.TEXT_CHARACTERS], retry=True))
        except HushcastError as error:
            log.warning("refused %s: %s", name, printable(str(error)))
            channel.post(Refusal(printable(str(error))[: limits.TEXT_CHARACTERS]))
        except OSError as error:
            log.error("cannot serve %s: %s", name, printable(describe(error)))
            channel.post(Refusal("the server met an error; its log says which", retry=True))
        except asyncio.CancelledError:
            channel.post(Refusal("the server is shutting down", retry=True))
            raise
        finally:
            await channel.close()

    async def _run_session(
        self, admission: Admission, abilities: Abilities, channel: Channel, address: str
    ) -> None:
        if self._clients >= limits.CONNECTIONS:
            raise UnreachableError(f"the server is at its limit of {limits.CONNECTIONS} clients")
        group, port = self._group_for(channel)
        interface = self._interface or interface_of(channel.local_address)
        route = Route(interface, group, port) if interface else None
        session = Session(admission, abilities, channel, address, route, self._parts)
        ours = (ALONE, SYNC, OMISSIONS, *([CHUNKS] if self._settings.mode == "sealed" else []))
        channel.post(Welcome(group, port, abilities=ours))
        self._clients += 1
        try:
            await session.run()
        finally:
            self._clients -= 1

    def _group_for(self, channel: Channel) -> Address:
        """Where to multicast for a client: by default, in the address family that it connected with."""
        if self._settings.group:
            return parse_address(self._settings.group)
        is_ipv6 = ":" in channel.local_address[0].removeprefix(_IPV4_MAPPED)
        return _IPV6_GROUP if is_ipv6 else _IPV4_GROUP, self._port


def _listening_socket(host: str, port: int) -> socket.socket:
    try:
        if not host:
            with contextlib.suppress(ValueError):  # raised where there is no IPv6
                return socket.create_server(("::", port), family=socket.AF_INET6, dualstack_ipv6=True)
        found = socket.getaddrinfo(host or "0.0.0.0", port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda each: each[0])  # IPv4 first
        return socket.create_server(address, family=family)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno and error.errno > 0 else describe(error)
        raise InputError(
            f"cannot listen on {format_address(host, port)}: {reason}; choose another with --listen"
        ) from None
