"""One client's connection: her ticket, the catalogue, her request, and her part in a round."""

import asyncio
import logging
import time
from pathlib import Path

from hushcast.errors import InputError, ProtocolError, RefusedError, UnreachableError, printable
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel, unexpected
from hushcast.protocol.messages import (
    VERSION,
    Browse,
    Confirm,
    Fetch,
    Hello,
    Leave,
    Probe,
    Report,
    Request,
    Welcome,
)
from hushcast.server import demands
from hushcast.server.library import Library
from hushcast.server.member import Member, Share
from hushcast.server.rounds import Rounds
from hushcast.server.sender import Route
from hushcast.server.state import State

log = logging.getLogger("hushcast")

_WATCH_SECONDS = 1.0


async def admit(channel: Channel, state: State) -> tuple[str, Path]:
    """Her name, and the file that exists while her ticket is valid."""
    try:
        async with asyncio.timeout(limits.HELLO_SECONDS):
            await channel.handshake()
            hello = await channel.expect(Hello)
    except TimeoutError:
        raise RefusedError(f"no ticket was shown within {limits.HELLO_SECONDS:g} s") from None
    if hello.version != VERSION:
        raise RefusedError(
            f"the server speaks protocol version {VERSION} and the client {hello.version}; upgrade the older"
        )
    name = state.holder(hello.secret)
    if name is None:
        raise RefusedError("the ticket's secret is wrong or was revoked; ask the operator for a new ticket")
    channel.limit = limits.CLIENT_MESSAGE_BYTES
    return printable(name), state.ticket_file(hello.secret)


class Session:
    def __init__(
        self, name: str, ticket: Path, channel: Channel, library: Library, rounds: Rounds, log_requests: bool
    ) -> None:
        self._name, self._ticket, self._channel = name, ticket, channel
        self._library, self._rounds, self._log_requests = library, rounds, log_requests
        self._member: Member | None = None
        self._fetches: asyncio.Queue[tuple[Share, list[int]]] = asyncio.Queue()
        self._browses = self._retries = 0
        self._active_at = time.monotonic()
        self._busy = False  # she is waiting for us

    async def run(self, group: str, port: int, route: Route | None) -> None:
        self._channel.post(Welcome(group, port))
        tasks = [asyncio.create_task(job) for job in (self._listen(route), self._deliver(), self._watch())]
        try:
            done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
            done.pop().result()
        except UnreachableError as error:
            if self._member:
                log.warning("%s left before she confirmed: %s", self._name, printable(str(error)))
            raise
        finally:
            if self._member:
                self._rounds.leave(self._member)
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

    async def _listen(self, route: Route | None) -> None:
        while True:
            message = await self._channel.receive()
            self._busy = True
            member = self._member
            share = member and member.share
            match message:
                case Browse():
                    await self._browse(message.fresh)
                case Request() if member is None or share:
                    await self._request(message, route)
                case Report() if share:
                    if share.schedule:
                        share.schedule.report(share.client, message)
                case Leave() if share:
                    share.leave()
                case Probe() if member:
                    member.probed.set()
                case Fetch() if member and share:
                    member.fell_back = True
                    self._fetches.put_nowait((share, share.blocks(message)))
                case Confirm() if member and share:
                    member.delivered = message.intact
                    return
                case _:
                    raise unexpected(message)
            self._busy, self._active_at = False, time.monotonic()

    async def _browse(self, fresh: bool) -> None:
        self._browses += 1
        if self._browses > limits.BROWSES:
            raise ProtocolError(f"the catalogue was asked for over {limits.BROWSES} times in one connection")
        try:
            snapshot = await self._library.current(fresh=fresh)
        except (OSError, InputError) as error:
            log.error("cannot scan the library: %s", printable(str(error)))
            raise RefusedError("the server cannot read its library; its log says why") from None
        for page in snapshot.pages:
            await self._channel.send(page)

    async def _request(self, request: Request, route: Route | None) -> None:
        snapshot = self._library.snapshot
        demands.check(request, snapshot.sizes)
        if self._log_requests:
            files = {want.file for want in request.wants}
            names = [printable(entry.name) for entry in snapshot.entries if entry.id in files]
            log.info("%s wants %s", self._name, ", ".join(names))
        if self._member is None:
            self._member = Member(self._name, self._channel, request, route)
            self._rounds.join(self._member)
            return
        self._retries += 1
        if self._retries > limits.RETRIES:
            raise ProtocolError(f"the client asked again over {limits.RETRIES} times in one round")
        self._member.request = request
        await self._rounds.serve_privately(self._member)

    async def _deliver(self) -> None:
        while True:
            share, blocks = await self._fetches.get()
            for block in blocks:
                if self._member and self._member.share is share:
                    await share.send(block, self._channel, self._rounds.pace_private)
                    self._active_at = time.monotonic()

    async def _watch(self) -> None:
        while self._ticket.exists():
            await asyncio.sleep(_WATCH_SECONDS)
            now = time.monotonic()
            if self._busy or (self._member and not self._member.share):
                self._active_at = now
            if now - self._active_at > limits.STALL_SECONDS:
                raise UnreachableError(f"the client did nothing for {limits.STALL_SECONDS:g} s")
        raise RefusedError("the ticket was revoked; ask the operator for a new one")
