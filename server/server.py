"""The server: accepts connections, and keeps the library and the rounds running."""

import asyncio
import contextlib
import logging
import os
import socket
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

from hushcast.errors import HushcastError, InputError, UnreachableError, describe, printable
from hushcast.protocol import limits
from hushcast.protocol.addresses import format_address, parse_address
from hushcast.protocol.channel import Channel
from hushcast.protocol.interfaces import interface_named, interface_of
from hushcast.protocol.messages import Refusal
from hushcast.server.library import Library
from hushcast.server.report import RoundReport
from hushcast.server.rounds import Rounds
from hushcast.server.sender import Route
from hushcast.server.session import Session, admit
from hushcast.server.settings import Settings
from hushcast.server.state import State

log = logging.getLogger("hushcast")

# In the ranges that are set aside for use within one site. The port is the one that we listen on.
_GROUP_V4, _GROUP_V6 = "239.255.74.77", "ff15::7477"


class Server:
    """Serves the files below `library` while it is open: `async with Server(...) as server`.

    The options are those of `hushcast serve`. `on_report` is called with the report of each round.
    """

    def __init__(
        self,
        library: str | os.PathLike[str],
        *,
        state: str | os.PathLike[str],
        on_report: Callable[[RoundReport], None] | None = None,
        **options: Any,
    ) -> None:
        self._settings = settings = Settings(**options)
        if not os.path.isdir(library):
            raise InputError(f"the library {os.fspath(library)} is not a folder; name the folder to serve")
        self._interface = interface_named(settings.interface) if settings.interface else None
        self._state = State(state)
        self._tls = self._state.tls_context()
        self._library = Library(Path(library), self._state.folder)
        self._rounds = Rounds(self._library, settings, on_report or (lambda report: None))
        self._connections: set[asyncio.Task[None]] = set()
        self._strangers: Counter[str] = Counter()
        self._clients = 0

    @property
    def address(self) -> str:
        """HOST:PORT that the server listens on."""
        return format_address(*self._listener.sockets[0].getsockname()[:2])

    async def __aenter__(self) -> Self:
        sock = _listen(*parse_address(self._settings.listen, listening=True))
        self._port = sock.getsockname()[1]
        self._listener = await asyncio.start_server(self._accept, sock=sock, backlog=limits.CONNECTIONS)
        self._scanning = asyncio.create_task(self._library.run())
        self._running = asyncio.create_task(self._run())
        return self

    async def __aexit__(self, *_: object) -> None:
        self._listener.close()
        tasks = [self._running, self._scanning, *self._connections]
        for task in tasks:
            task.cancel()
        for result in await asyncio.gather(*tasks, return_exceptions=True):
            if isinstance(result, Exception):
                raise result

    async def wait(self) -> None:
        """Returns when `rounds` rounds are over and reported; without that option, never."""
        await asyncio.wait([self._running, self._scanning], return_when=asyncio.FIRST_COMPLETED)

    async def _run(self) -> None:
        files = len((await self._library.current(fresh=True)).entries)
        log.info("serving %s files on %s in %s mode", f"{files:,}", self.address, self._settings.mode)
        await self._rounds.run()

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if not peer or self._strangers[peer[0]] >= limits.STRANGERS:
            writer.transport.abort()  # before any TLS, which is what a flood would cost us
            return
        self._strangers[peer[0]] += 1
        task = asyncio.create_task(self._serve(Channel(reader, writer, self._tls), peer[0]))
        self._connections.add(task)
        task.add_done_callback(self._connections.discard)

    async def _serve(self, channel: Channel, host: str) -> None:
        name = host.removeprefix("::ffff:")
        try:
            try:
                name, ticket = await admit(channel, self._state)
            finally:
                self._strangers -= Counter([host])
            if self._clients >= limits.CONNECTIONS:
                raise UnreachableError(f"the server is at its limit of {limits.CONNECTIONS} clients")
            self._clients += 1
            try:
                session = Session(
                    name, ticket, channel, self._library, self._rounds, self._settings.log_requests
                )
                await session.run(*self._route(channel))
            finally:
                self._clients -= 1
        except UnreachableError as error:
            channel.post(Refusal(str(error)[:1000], retry=True))
        except HushcastError as error:
            log.warning("refused %s: %s", name, printable(str(error)))
            channel.post(Refusal(printable(str(error))[:1000]))
        except OSError as error:
            log.error("cannot serve %s: %s", name, printable(describe(error)))
            channel.post(Refusal("the server met an error; its log says which", retry=True))
        except asyncio.CancelledError:
            channel.post(Refusal("the server is shutting down", retry=True))
            raise
        finally:
            await channel.close()

    def _route(self, channel: Channel) -> tuple[str, int, Route | None]:
        host = channel.local_address[0].removeprefix("::ffff:")
        group, port = _GROUP_V6 if ":" in host else _GROUP_V4, self._port
        if self._settings.group:
            group, port = parse_address(self._settings.group)
        interface = self._interface or interface_of(channel.local_address)
        return group, port, interface and Route(interface, group, port)


def _listen(host: str, port: int) -> socket.socket:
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
