"""The server's side of one client's connection, from its ticket on.

A connection is always in one of four states, and may go round them any number of times.

    State       The client                   May send                      Which leads to
    Idle        is in no round               request                       Waiting
                                             enrol, once
                                             follow, once enrolled         Following
    Following   waits for a change           nothing                       (being told leads to Idle)
    Waiting     has asked for its rows       probe                         (the grant leads to Receiving)
    Receiving   has a grant                  report, leave, probe, fetch
                                             request, to try again         Receiving, with a direct grant
                                             confirm                       Idle

Unless it is following, it may also send `browse` and `compare`. Anything else is out of turn, and ends the
connection.
"""

import asyncio
import logging
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

from hushcast.concurrency import supervise
from hushcast.errors import ProtocolError, RefusedError, UnreachableError, printable
from hushcast.protocol import limits
from hushcast.protocol.bitmaps import with_plain_bitmaps
from hushcast.protocol.channel import Channel, unexpected
from hushcast.protocol.messages import (
    COMPACT_GRANTS,
    VERSION,
    Abilities,
    Browse,
    Changed,
    Compare,
    Confirm,
    Enrol,
    Fetch,
    Follow,
    Grant,
    Hello,
    Leave,
    Message,
    Probe,
    Report,
    Request,
)
from hushcast.server.browsing import Browsing
from hushcast.server.chunk_lists import ChunkLists
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.private import Share
from hushcast.server.delivery.sender import Route
from hushcast.server.fleet import Activity, Fleet
from hushcast.server.library import Library
from hushcast.server.planning.demands import check_request
from hushcast.server.rounds import Rounds
from hushcast.server.state import StateFolder
from hushcast.server.tickets import Admission, look_up
from hushcast.server.watching import Watcher

log = logging.getLogger("hushcast")

_WATCH_SECONDS = 1.0  # between two looks at the ticket and at the client's activity
_FOLLOWING_WATCH_SECONDS = 10.0
_RETRY_SECONDS = 30.0  # before a follower whose update has failed is told to try again


@dataclass(frozen=True)
class Idle:
    """The client is in no round."""


@dataclass(frozen=True)
class Following:
    """The client waits to be told that the library has changed."""

    retry_at: float


@dataclass(frozen=True)
class Waiting:
    """The client has asked, and its round is being gathered or planned."""

    participant: Participant


@dataclass(frozen=True)
class Receiving:
    """The client has a grant, and has not yet confirmed."""

    participant: Participant
    share: Share


class ServerParts(NamedTuple):
    """What all sessions of a server share."""

    library: Library
    chunk_lists: ChunkLists
    rounds: Rounds
    fleet: Fleet
    watcher: Watcher
    log_requests: bool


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
        address: str,
        route: Route | None,
        parts: ServerParts,
    ) -> None:
        self.admission, self.address, self._channel, self._route = admission, address, channel, route
        self._reads_compact_grants, self._parts = COMPACT_GRANTS in abilities, parts
        self._browsing = Browsing(channel, admission.scope, parts.library, parts.chunk_lists)
        self._state: Idle | Following | Waiting | Receiving = Idle()
        self._has_enrolled = False
        self._fetches: asyncio.Queue[tuple[Share, list[int]]] = asyncio.Queue()
        self._retries = 0  # since the last round ended
        self._bytes_reported = 0  # of the channel's, those that are in an earlier round's report
        self._answering = False
        self._active_at = time.monotonic()

    @property
    def sent_digest(self) -> str | None:
        return self._browsing.sent_digest

    def activity(self) -> tuple[Activity, float | None]:
        match self._state:
            case Receiving(participant, share):
                is_private = participant.fetched_privately or share.schedule is None
                return "private" if is_private else "multicast", round(share.progress, 3)
            case Waiting():
                return "waiting", None
            case Following():
                return "idle", None
            case Idle():
                return "comparing", None

    def announce_change(self) -> None:
        if isinstance(self._state, Following):
            self._state, self._active_at = Idle(), time.monotonic()
            self._channel.post(Changed())

    async def run(self) -> None:
        """Ends by raising: `UnreachableError` when the client goes, or the reason to refuse it."""
        self._parts.fleet.on_connected(self)
        try:
            await supervise(self._answer_messages(), self._serve_fetches(), self._watch())
        except UnreachableError as error:
            if isinstance(self._state, Waiting | Receiving):
                name, cause = self.admission.name, printable(str(error))
                log.warning("client %s disconnected before confirming delivery: %s", name, cause)
            raise
        finally:
            self._leave_round()
            self._parts.fleet.on_disconnected(self)

    async def _answer_messages(self) -> None:
        while True:
            message = await self._channel.receive()
            self._answering = True
            await self._answer(message)
            self._answering, self._active_at = False, time.monotonic()

    async def _answer(self, message: Message) -> None:
        match self._state, message:
            case Following(), _:
                raise unexpected(message)
            case _, Browse() as browse:
                self.admission.check_still_valid()
                await self._browsing.send_catalogue(browse)
            case _, Compare(contents):
                await self._browsing.send_chunk_lists(contents)
            case Idle(), Enrol() as enrol if not self._has_enrolled:
                self._has_enrolled = True
                self._parts.fleet.on_enrolled(self, enrol)
                self._parts.watcher.needed.set()
            case Idle(), Follow(intact) if self._has_enrolled:
                await self._follow(intact)
            case Idle(), Request() as request:
                await self._join_round(with_plain_bitmaps(request))
            case Receiving() as state, Request() as request:
                await self._try_again(state, with_plain_bitmaps(request))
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

    async def _follow(self, intact: bool) -> None:
        parts = self._parts
        self._state = Following(retry_at=math.inf if intact else time.monotonic() + _RETRY_SECONDS)
        self._browsing.start_next_round()
        self._bytes_reported = self._channel.bytes_moved
        parts.fleet.on_updated(self, intact)
        if await parts.fleet.is_outdated(self) and parts.watcher.calm.is_set():
            await parts.fleet.call_followers()

    async def _join_round(self, request: Request) -> None:
        await self._accept_request(request)
        name, scope = self.admission.name, self.admission.scope
        participant = Participant(
            name, scope, self._channel, self._route, self._reads_compact_grants, request, self._on_granted
        )
        self._state = Waiting(participant)
        self._parts.rounds.gathering.join(participant, self)

    async def _try_again(self, state: Receiving, request: Request) -> None:
        """Some of what the client was granted has changed or was forged, so it is served anew, alone."""
        await self._accept_request(request)
        self._retries += 1
        if self._retries > limits.RETRIES:
            raise ProtocolError(f"the client asked again over {limits.RETRIES} times in one round")
        state.share.close()
        state.participant.request = request
        await self._parts.rounds.grant_directly(state.participant)

    async def _accept_request(self, request: Request) -> None:
        await self._browsing.check_wants_no_unhashed_file(request)
        snapshot = await self._parts.library.snapshot.within(self.admission.scope)
        check_request(request, snapshot.sizes)
        if self._parts.log_requests:
            wanted = {want.content for want in request.wants}
            names = [printable(entry.name) for entry in snapshot.entries if entry.id in wanted]
            log.info("%s wants %s", self.admission.name, ", ".join(names))

    def _on_granted(self, participant: Participant, share: Share, grant: Grant) -> None:
        self._state = Receiving(participant, share)
        self._channel.post(grant)

    def _leave_round(self) -> None:
        state, self._state = self._state, Idle()
        if isinstance(state, Idle | Following):
            return
        if isinstance(state, Receiving):
            state.share.close()
        self._parts.rounds.gathering.leave(state.participant)
        state.participant.private_bytes = self._channel.bytes_moved - self._bytes_reported
        state.participant.finished.set()
        self._bytes_reported = self._channel.bytes_moved
        self._retries = 0
        self._browsing.start_next_round()

    async def _serve_fetches(self) -> None:
        while True:
            share, blocks = await self._fetches.get()
            for block in blocks:
                await share.send_block(block, self._channel, self._parts.rounds.private_pacer)
                self._active_at = time.monotonic()

    async def _watch(self) -> None:
        """End the connection if its ticket ends, or if the client does nothing for too long."""
        while True:
            self.admission.check_still_valid()
            await asyncio.sleep(
                _FOLLOWING_WATCH_SECONDS if isinstance(self._state, Following) else _WATCH_SECONDS
            )
            now = time.monotonic()
            if isinstance(self._state, Following) and now >= self._state.retry_at:
                self.announce_change()
            if self._answering or isinstance(
                self._state, Waiting | Following
            ):  # it is we who keep it waiting
                self._active_at = now
            if now - self._active_at > limits.STALL_SECONDS:
                raise UnreachableError(f"the client did nothing for {limits.STALL_SECONDS:g} s")
