"""The server's side of one client's connection, from its ticket on.

A connection is always in one of three states, and may go round them any number of times.

    State       The client                   May send, besides `browse`    Which leads to
    Idle        is in no round               request                       Waiting
    Waiting     has asked for its rows       probe                         (the grant leads to Receiving)
    Receiving   has a grant                  report, leave, probe, fetch
                                             request, to try again         Receiving, with a direct grant
                                             confirm                       Idle

It may also send `compare` at any time. Anything else is out of turn, and ends the connection.
"""

import asyncio
import logging
import time
from collections.abc import Sequence
from dataclasses import dataclass

from hushcast.concurrency import supervise
from hushcast.errors import InputError, ProtocolError, RefusedError, UnreachableError, printable
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel, unexpected
from hushcast.protocol.messages import (
    COMPACT_GRANTS,
    VERSION,
    Abilities,
    Browse,
    Compare,
    Confirm,
    Fetch,
    Grant,
    Hello,
    Leave,
    Message,
    Probe,
    Report,
    Request,
)
from hushcast.server.chunk_lists import ChunkLists
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.private import Share
from hushcast.server.delivery.sender import Route
from hushcast.server.library import Library
from hushcast.server.planning.demands import check_request
from hushcast.server.rounds import Rounds
from hushcast.server.state import StateFolder
from hushcast.server.tickets import Admission, look_up

log = logging.getLogger("hushcast")

_WATCH_SECONDS = 1.0  # between two looks at the ticket and at the client's activity


@dataclass(frozen=True)
class Idle:
    """The client is in no round."""


@dataclass(frozen=True)
class Waiting:
    """The client has asked, and its round is being gathered or planned."""

    participant: Participant


@dataclass(frozen=True)
class Receiving:
    """The client has a grant, and has not yet confirmed."""

    participant: Participant
    share: Share


async def admit(channel: Channel, state: StateFolder) -> tuple[Admission, Abilities]:
    """Secure a new connection and check its ticket. Raises `RefusedError` if it shows no valid one."""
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
    admission = look_up(state, hello.secret)
    channel.largest_message = limits.CLIENT_MESSAGE_BYTES
    return admission, hello.abilities


class Session:
    """Answers one admitted client: sends it the catalogue, puts it into rounds, and serves its fetches."""

    def __init__(
        self,
        admission: Admission,
        abilities: Abilities,
        channel: Channel,
        route: Route | None,
        library: Library,
        chunk_lists: ChunkLists,
        rounds: Rounds,
        log_requests: bool,
    ) -> None:
        self._admission, self._channel, self._route = admission, channel, route
        self._reads_compact_grants = COMPACT_GRANTS in abilities
        self._library, self._rounds, self._log_requests = library, rounds, log_requests
        self._chunk_lists = chunk_lists
        self._state: Idle | Waiting | Receiving = Idle()
        self._fetches: asyncio.Queue[tuple[Share, list[int]]] = asyncio.Queue()
        self._browses = self._retries = 0  # since the last round ended
        self._bytes_reported = 0  # of the channel's, those that are in an earlier round's report
        self._answering = False
        self._active_at = time.monotonic()

    async def run(self) -> None:
        """Ends by raising: `UnreachableError` when the client goes, or the reason to refuse it."""
        try:
            await supervise(self._answer_messages(), self._serve_fetches(), self._watch())
        except UnreachableError as error:
            if not isinstance(self._state, Idle):
                name, cause = self._admission.name, printable(str(error))
                log.warning("client %s disconnected before confirming delivery: %s", name, cause)
            raise
        finally:
            self._leave_round()

    async def _answer_messages(self) -> None:
        while True:
            message = await self._channel.receive()
            self._answering = True
            await self._answer(message)
            self._answering, self._active_at = False, time.monotonic()

    async def _answer(self, message: Message) -> None:
        match self._state, message:
            case _, Browse() as browse:
                await self._send_catalogue(browse)
            case _, Compare(contents):
                await self._send_chunk_lists(contents)
            case Idle(), Request() as request:
                await self._join_round(request)
            case Receiving() as state, Request() as request:
                await self._try_again(state, request)
            case Receiving(_, share), Report() as report:
                if share.schedule:
                    share.schedule.on_report(share.client, report)
            case Receiving(_, share), Leave():
                share.leave_multicast()
            case Waiting(participant) | Receiving(participant), Probe():
                participant.probe_answered.set()
            case Receiving(participant, share), Fetch() as fetch:
                participant.fetched_privately = True
                self._fetches.put_nowait((share, share.accept_fetch(fetch)))
            case Receiving(participant), Confirm(intact):
                participant.delivered = intact
                self._leave_round()
            case _:
                raise unexpected(message)

    async def _send_catalogue(self, browse: Browse) -> None:
        self._count_browse("the catalogue was")
        try:
            snapshot = await self._library.rescan(fresh=browse.fresh)
        except (OSError, InputError) as error:
            log.error("cannot scan the library: %s", printable(str(error)))
            raise RefusedError("the server cannot read its library; its log says why") from None
        visible = await snapshot.within(self._admission.scope)
        for page in await visible.pages_for(browse.cached):
            await self._channel.send(page)

    async def _send_chunk_lists(self, contents: Sequence[int]) -> None:
        self._count_browse("chunk lists were")
        if len(set(contents)) < len(contents):
            raise ProtocolError("a chunk list was asked for twice at once")
        visible = await self._library.snapshot.within(self._admission.scope)
        for content in contents:
            for page in await self._chunk_lists.pages_of(content, visible.sources.get(content)):
                await self._channel.send(page)

    def _count_browse(self, subject: str) -> None:
        self._browses += 1
        if self._browses > limits.BROWSES:
            raise ProtocolError(f"{subject} asked for over {limits.BROWSES} times for one round")

    async def _join_round(self, request: Request) -> None:
        await self._accept_request(request)
        name, scope = self._admission.name, self._admission.scope
        participant = Participant(
            name, scope, self._channel, self._route, self._reads_compact_grants, request, self._on_granted
        )
        self._state = Waiting(participant)
        self._rounds.gathering.join(participant)

    async def _try_again(self, state: Receiving, request: Request) -> None:
        """Some of what the client was granted has changed or was forged, so it is served anew, alone."""
        await self._accept_request(request)
        self._retries += 1
        if self._retries > limits.RETRIES:
            raise ProtocolError(f"the client asked again over {limits.RETRIES} times in one round")
        state.share.close()
        state.participant.request = request
        await self._rounds.grant_directly(state.participant)

    async def _accept_request(self, request: Request) -> None:
        snapshot = await self._library.snapshot.within(self._admission.scope)
        check_request(request, snapshot.sizes)
        if self._log_requests:
            wanted = {want.content for want in request.wants}
            names = [printable(entry.name) for entry in snapshot.entries if entry.id in wanted]
            log.info("%s wants %s", self._admission.name, ", ".join(names))

    def _on_granted(self, participant: Participant, share: Share, grant: Grant) -> None:
        self._state = Receiving(participant, share)
        self._channel.post(grant)

    def _leave_round(self) -> None:
        state, self._state = self._state, Idle()
        if isinstance(state, Idle):
            return
        if isinstance(state, Receiving):
            state.share.close()
        self._rounds.gathering.leave(state.participant)
        state.participant.private_bytes = self._channel.bytes_moved - self._bytes_reported
        state.participant.finished.set()
        self._bytes_reported = self._channel.bytes_moved
        self._browses = self._retries = 0

    async def _serve_fetches(self) -> None:
        while True:
            share, blocks = await self._fetches.get()
            for block in blocks:
                await share.send_block(block, self._channel, self._rounds.private_pacer)
                self._active_at = time.monotonic()

    async def _watch(self) -> None:
        """End the connection if its ticket ends, or if the client does nothing for too long."""
        while True:
            self._admission.check_still_valid()
            await asyncio.sleep(_WATCH_SECONDS)
            now = time.monotonic()
            if self._answering or isinstance(self._state, Waiting):  # it is we who keep the client waiting
                self._active_at = now
            if now - self._active_at > limits.STALL_SECONDS:
                raise UnreachableError(f"the client did nothing for {limits.STALL_SECONDS:g} s")
