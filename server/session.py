"""The server's side of one client's connection, from its ticket on.

A connection is always in one of four states, and may go round them any number of times.

    State       The client                   May send                      Which leads to
    Idle        is in no round               request                       Waiting
                                             confirm, if it lacks nothing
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
import contextlib
import itertools
import logging
import math
import time
from dataclasses import dataclass
from typing import NamedTuple

from hushcast.concurrency import supervise
from hushcast.errors import HushcastError, ProtocolError, UnreachableError, printable
from hushcast.protocol import limits
from hushcast.protocol.channel import Channel, unexpected
from hushcast.protocol.messages import (
    NOTICES,
    Abilities,
    Browse,
    Changed,
    Compare,
    Confirm,
    Enrol,
    Fetch,
    Follow,
    Leave,
    Message,
    Notice,
    Ping,
    Probe,
    Report,
)
from hushcast.server.browsing import Browsing
from hushcast.server.chunk_lists import ChunkLists
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.private import PrivateDelivery, Share
from hushcast.server.delivery.sender import Route
from hushcast.server.fair_shares import Pool
from hushcast.server.fleet import Activity, Fleet
from hushcast.server.inbox import EncodedRequest, Inbox
from hushcast.server.intake import Application, Intake
from hushcast.server.library import Library
from hushcast.server.rounds import Rounds
from hushcast.server.tickets import Admission
from hushcast.server.watching import Watcher

log = logging.getLogger("hushcast")

_WATCH_SECONDS = 1.0  # between two looks at what the client is doing
_FOLLOWING_WATCH_SECONDS = 10.0
_NOTICE_SECONDS = 0.5  # so a wait is explained at its second look, and the usual gathering is not
_RETRY_SECONDS = 30.0  # before a follower whose update has failed is told to try again
_NO_ROOM = "the server is busy with other large requests of this ticket"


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
    inbox: Inbox
    outbox: Pool
    intake: Intake
    rounds: Rounds
    private: PrivateDelivery
    fleet: Fleet
    watcher: Watcher
    log_requests: bool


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
        self._abilities, self._parts = abilities, parts
        self._browsing = Browsing(channel, admission, parts.library, parts.chunk_lists, parts.outbox)
        self._state: Idle | Following | Waiting | Receiving = Idle()
        self._has_enrolled = False
        self._has_only_browsed = False  # since it connected, or last followed
        self._memory = contextlib.ExitStack()  # of its requests in this round
        self._fetches: asyncio.Queue[tuple[Share, list[range]]] = asyncio.Queue()
        self._retries = 0  # since the last round ended
        self._bytes_reported = 0  # of the channel's, those that are in an earlier round's report
        self._is_answering = self._is_fetching = False
        self._delay: str | None = None  # why its last message is not answered yet, if that is worth telling
        self._active_at = time.monotonic()
        self._reasons_to_end: asyncio.Queue[HushcastError] = asyncio.Queue()

    @property
    def sent_digest(self) -> str | None:
        return self._browsing.sent_digest

    def activity(self) -> tuple[Activity, float | None]:
        match self._state:
            case Receiving(participant, share):
                is_private = (participant.fetched_privately and not share.is_listening) or not share.schedule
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

    def end(self, reason: HushcastError) -> None:
        """Make `run` raise this."""
        self._reasons_to_end.put_nowait(reason)

    async def run(self) -> None:
        """Ends by raising: `UnreachableError` when the client goes, or the reason to refuse it."""
        self._parts.fleet.on_connected(self)
        try:
            await supervise(self._answer_messages(), self._serve_fetches(), self._watch(), self._await_end())
        except UnreachableError as error:
            if isinstance(self._state, Waiting | Receiving):
                name, cause = self.admission.name, printable(str(error))
                log.warning("client %s disconnected before confirming delivery: %s", name, cause)
            elif self._has_only_browsed and NOTICES not in self._abilities:
                self._check_in(self._machine)  # version 0.1.0 just leaves if it lacks nothing
            raise
        finally:
            self._leave_round()
            self._parts.fleet.on_disconnected(self)

    @property
    def _machine(self) -> tuple[str, str]:
        """So that an `ls` of version 0.1.0, and the `get` that follows it, do not count as two arrivals."""
        return self.admission.name, self.address

    async def _await_end(self) -> None:
        raise await self._reasons_to_end.get()

    async def _answer_messages(self) -> None:
        inbox, name = self._parts.inbox, self.admission.name
        while True:
            length = await self._channel.next_length()
            self._delay = _NO_ROOM
            with await inbox.make_room(length, name, is_in_round=isinstance(self._state, Receiving)):
                self._delay = None
                new_datagrams = await self._take(await inbox.read(self._channel, name))
            await inbox.on_answered(name, new_datagrams)

    async def _take(self, message: Message | EncodedRequest) -> int:
        """Returns the datagrams that the message is the first to report."""
        match self._state, message:
            case _, Ping():
                pass
            case Receiving(_, share), Report() as report:
                return share.schedule.on_report(share.seat, report) if share.schedule else 0
            case Receiving(_, share), Leave():
                share.leave_multicast()
            case Waiting(participant) | Receiving(participant), Probe():
                participant.probe_answered.set()
            case Receiving(participant, share), Fetch() as fetch:
                participant.fetched_privately = True
                self._fetches.put_nowait((share, share.accept_fetch(fetch)))
            case _:  # each of the others may come only a few times in a round, so it counts as activity
                self._is_answering, self._active_at = True, time.monotonic()
                await self._answer(message)
                self._is_answering, self._delay, self._active_at = False, None, time.monotonic()
        return 0

    async def _answer(self, message: Message | EncodedRequest) -> None:
        match self._state, message:
            case Idle(), EncodedRequest(data):
                self._join_round(await self._accept_request(data))
            case Receiving() as state, EncodedRequest(data):
                await self._try_again(state, data)
            case _, EncodedRequest():
                raise ProtocolError("a request message came out of turn")
            case Idle() | Waiting() | Receiving(), Browse() as browse:
                self._delay = "the server is reading its library"
                await asyncio.to_thread(self.admission.check_still_valid)
                await self._browsing.send_catalogue(browse)
                self._has_only_browsed = isinstance(self._state, Idle)
            case Idle() | Waiting() | Receiving(), Compare(contents):
                await self._browsing.send_chunk_lists(contents)
            case Idle(), Enrol() as enrol if not self._has_enrolled:
                self._has_enrolled = True
                self._parts.fleet.on_enrolled(self, enrol)
                self._parts.watcher.needed.set()
            case Idle(), Follow(intact) if self._has_enrolled:
                await self._follow(intact)
            case Idle(), Confirm() if self._has_only_browsed and NOTICES in self._abilities:
                self._check_in(self)
            case Receiving(participant), Confirm(intact):
                participant.delivered = intact
                self._leave_round()
            case _, other if not isinstance(other, EncodedRequest):
                raise unexpected(other)

    def _check_in(self, machine: object) -> None:
        self._has_only_browsed = False
        self._parts.rounds.gathering.check_in(machine, self._parts.library.snapshot.number)

    async def _follow(self, intact: bool) -> None:
        parts = self._parts
        self._state = Following(retry_at=math.inf if intact else time.monotonic() + _RETRY_SECONDS)
        self._browsing.start_next_round()
        self._bytes_reported = self._channel.bytes_moved
        parts.fleet.on_updated(self, intact)
        if await parts.fleet.is_outdated(self) and parts.watcher.calm.is_set():
            await parts.fleet.call_followers()

    def _join_round(self, application: Application) -> None:
        name, scope = self.admission.name, self.admission.scope
        participant = Participant(
            name, scope, self._channel, self._route, self._abilities, application, self._on_granted, self.end
        )
        self._state = Waiting(participant)
        self._parts.rounds.join(participant, self, self._machine)

    async def _try_again(self, state: Receiving, data: bytes) -> None:
        """Some of what the client was granted has changed or was forged, so it is served anew, alone."""
        self._retries += 1
        if self._retries > limits.RETRIES:
            raise ProtocolError(f"the client asked again over {limits.RETRIES} times in one round")
        state.share.close()
        self._memory.close()
        try:
            # The memory may be held by the very round that waits for this client.
            async with asyncio.timeout(limits.CONFIRM_SECONDS):
                state.participant.application = await self._accept_request(data)
        except TimeoutError:
            raise UnreachableError(_NO_ROOM) from None
        await self._parts.rounds.preparer.serve_directly([state.participant], self._parts.library.snapshot)

    async def _accept_request(self, data: bytes) -> Application:
        name, scope = self.admission.name, self.admission.scope
        self._delay, self._has_only_browsed = _NO_ROOM, False
        snapshot = await self._parts.library.snapshot.within(scope)
        application = await self._parts.intake.accept(
            data, name, scope, snapshot.sizes, snapshot.id_limit, is_shared=isinstance(self._state, Idle)
        )
        self._memory.enter_context(application.memory)
        self._delay = None
        if application.wants_stand_in:
            await self._browsing.on_stand_in_wanted()
        if self._parts.log_requests:
            wanted = {want.content for want in application.request.wants}
            names = [printable(entry.name) for entry in snapshot.entries if entry.id in wanted]
            log.info("%s wants %s", name, ", ".join(names))
        return application

    def _on_granted(self, participant: Participant, share: Share, grant: bytes) -> None:
        self._state, self._active_at = Receiving(participant, share), time.monotonic()
        self._channel.post_encoded(grant)

    def _leave_round(self) -> None:
        state, self._state = self._state, Idle()
        self._memory.close()
        if isinstance(state, Idle | Following):
            return
        if isinstance(state, Receiving):
            state.share.close()
        self._parts.rounds.leave(state.participant)
        state.participant.private_bytes = self._channel.bytes_moved - self._bytes_reported
        state.participant.finished.set()
        self._bytes_reported = self._channel.bytes_moved
        self._retries = 0
        self._browsing.start_next_round()

    async def _serve_fetches(self) -> None:
        while True:
            await self._serve_fetch(*await self._fetches.get())

    async def _serve_fetch(self, share: Share, runs: list[range]) -> None:
        self._is_fetching = True
        for block in itertools.chain(*runs):
            if share.is_open:
                await self._parts.private.send_block(share, block, self.admission.name)
        self._is_fetching, self._active_at = False, time.monotonic()

    async def _watch(self) -> None:
        """Tell the client why it waits, and end the connection if it keeps us waiting for too long."""
        told, waiting_since = None, math.inf
        while True:
            is_following = isinstance(self._state, Following)
            await asyncio.sleep(_FOLLOWING_WATCH_SECONDS if is_following else _WATCH_SECONDS)
            now, reason = time.monotonic(), self._reason_for_waiting()
            waiting_since = min(waiting_since, now) if reason else math.inf
            if reason is None or (reason != told and now - waiting_since >= _NOTICE_SECONDS):
                told = reason
                if reason and NOTICES in self._abilities:
                    self._channel.post(Notice(reason))
            if isinstance(self._state, Following) and now >= self._state.retry_at:
                self.announce_change()
            self._check_deadline(now)

    def _reason_for_waiting(self) -> str | None:
        if isinstance(self._state, Waiting):
            return self._parts.rounds.why_waiting(self._state.participant)
        return self._delay if isinstance(self._state, Idle) else None

    def _check_deadline(self, now: float) -> None:
        state = self._state
        is_listening = isinstance(state, Receiving) and state.share.is_listening
        is_being_served = self._is_answering or self._is_fetching or self._delay or is_listening
        if is_being_served or isinstance(state, Waiting | Following):
            self._active_at = now
        if isinstance(state, Receiving):
            content_bytes = state.participant.application.content_bytes
            seconds = limits.CONFIRM_SECONDS + content_bytes / limits.CONFIRM_BYTES_PER_SECOND
            if now - self._active_at > seconds:
                raise UnreachableError(f"the client did not confirm within {seconds:.0f} s")
        elif now - self._active_at > limits.STALL_SECONDS:
            raise UnreachableError(f"the client did nothing for {limits.STALL_SECONDS:g} s")
