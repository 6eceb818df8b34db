"""The server's side of one client's connection, from its ticket on.

A connection is always in one of four states, and may go round them any number of times.

    State       The client                   May send                      Which leads to
    Idle        is in no round               request                       Waiting
                                             confirm, if it lacks nothing
                                             enrol, once
                                             follow, once enrolled         Following
    Following   waits for a change           browse                        Idle, as does being told
    Waiting     has asked for its rows       probe                         (the grant leads to Receiving)
    Receiving   has a grant                  report, leave, probe, fetch
                                             request, to try again         Waiting
                                             confirm                       Idle

In the other three states it may also send `browse`, `compare` and `digest`. Anything else is out of turn, and
ends the connection.
"""

import asyncio
import contextlib
import itertools
import logging
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from hushcast.concurrency import hide_time_since, supervise
from hushcast.errors import HushcastError, InputError, ProtocolError, UnreachableError, printable
from hushcast.protocol import limits
from hushcast.protocol.causes import Cause
from hushcast.protocol.channel import Channel, unexpected
from hushcast.protocol.features import ClientFeatures, ServerFeatures
from hushcast.protocol.messages import (
    Browse,
    Changed,
    Compare,
    Confirm,
    Digest,
    Enrol,
    Fetch,
    Follow,
    Leave,
    Message,
    Notice,
    Ping,
    Probe,
    Report,
    Want,
)
from hushcast.server import legacy
from hushcast.server.access.quotas import Quotas
from hushcast.server.access.tickets import TicketRecord
from hushcast.server.connections.acceptor import IPV4_MAPPED
from hushcast.server.connections.catalogue_requests import CatalogueResponder
from hushcast.server.connections.message_reader import EncodedRequest, MessageReader
from hushcast.server.connections.request_decoder import RequestDecoder
from hushcast.server.delivery.participant import ActiveGrant, Participant, ValidatedRequest
from hushcast.server.delivery.private import PrivateDelivery
from hushcast.server.delivery.sender import Route
from hushcast.server.fleet.followers import Activity, Fleet
from hushcast.server.library.library import Library
from hushcast.server.library.views import View
from hushcast.server.library.watcher import Watcher
from hushcast.server.planning.id_spaces import catalogue_id, wants_as_told
from hushcast.server.rounds.runner import RoundRunner
from hushcast.server.rounds.scheduler import WaitCause
from hushcast.server.settings import Settings

log = logging.getLogger("hushcast")

_WATCH_SECONDS = 1.0  # between two looks at what the client is doing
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
    """The client has asked, and its round is being batched or planned."""

    participant: Participant


@dataclass(frozen=True)
class Receiving:
    """The client has a grant, and has not yet confirmed."""

    participant: Participant
    grant: ActiveGrant


class ServerParts(NamedTuple):
    """What all sessions of a server share."""

    library: Library
    reader: MessageReader
    quotas: Quotas
    decoder: RequestDecoder
    rounds: RoundRunner
    private: PrivateDelivery
    fleet: Fleet
    watcher: Watcher
    settings: Settings
    features: ServerFeatures


class Session:
    """Answers one admitted client: sends it the catalogue, puts it into rounds, and serves its fetches."""

    def __init__(
        self,
        ticket: TicketRecord,
        view: View,
        features: ClientFeatures,
        channel: Channel,
        address: str,
        route: Route | None,
        accepted_at: float,
        parts: ServerParts,
    ) -> None:
        self.ticket = ticket
        self.view = view
        self.address = address
        self.channel = channel
        self._route = route
        self._accepted_at = accepted_at
        self._features = features
        self._parts = parts
        self._catalogue = CatalogueResponder(
            channel, ticket, features, parts.library, view, parts.quotas.outgoing
        )
        self._state: Idle | Following | Waiting | Receiving = Idle()
        self._has_enrolled = False
        self._runs_hook = False  # from when a follower says so, until it follows
        self._awaits_hashes = False
        self._has_only_browsed = False  # since it connected, or last followed
        self._is_rechecking = False  # a follower has browsed unasked, so it does not count as an arrival
        self._memory = contextlib.ExitStack()  # of its requests in this round
        self._fetches: asyncio.Queue[tuple[ActiveGrant, list[range]]] = asyncio.Queue()
        self._bytes_reported = 0  # of the channel's, those that are in an earlier round's report
        self._is_answering = self._is_fetching = False
        self._delay: WaitCause | None = None  # why its last message has no answer yet, if worth telling
        self._active_at = self._heard_at = time.monotonic()
        self._reasons_to_end: asyncio.Queue[HushcastError] = asyncio.Queue()

    @property
    def sent_digest(self) -> str | None:
        return self._catalogue.sent_digest

    @property
    def sent_number(self) -> int | None:
        return self._catalogue.sent_number

    @property
    def is_local(self) -> bool:
        return self.address == self.channel.local_address[0].removeprefix(
            IPV4_MAPPED
        ) or self.address.startswith("127.")

    def activity(self) -> tuple[Activity, float | None]:
        match self._state:
            case Receiving(participant, grant):
                is_private = (participant.fetched_privately and not grant.is_listening) or not grant.schedule
                return "private" if is_private else "multicast", round(grant.progress, 3)
            case Waiting():
                return "waiting", None
            case Following():
                return "idle", None
            case Idle() if self._runs_hook:
                return "hook", None
            case Idle():
                return "waiting" if self._awaits_hashes else "comparing", None

    def announce_change(self) -> None:
        if isinstance(self._state, Following):
            self._state = Idle()
            self._active_at = time.monotonic()
            self.channel.post(Changed())

    def end(self, reason: HushcastError) -> None:
        """Make `run` raise this."""
        self._reasons_to_end.put_nowait(reason)

    async def run(self) -> None:
        """Ends by raising: `UnreachableError` when the client goes, or the reason to refuse it."""
        self._parts.fleet.on_connected(self)
        self.channel.watch_peer()
        try:
            with self._parts.watcher.watching(self.view):
                await supervise(
                    self._answer_messages(), self._serve_fetches(), self._watch(), self._await_end()
                )
        except UnreachableError as error:
            client, cause = self._parts.fleet.describe(self), printable(str(error))
            if isinstance(self._state, Waiting | Receiving):
                log.warning("client %s disconnected before confirming delivery: %s", client, cause)
            elif self._has_enrolled and self.channel.is_in_doubt:
                log.warning("client %s is gone: %s", client, cause)
            elif self._has_only_browsed and legacy.leaves_without_confirming(self._features):
                self._check_in(self._machine)
            raise
        finally:
            self._leave_round()
            self._catalogue.release_ids()
            self._parts.fleet.on_disconnected(self)

    @property
    def _machine(self) -> tuple[str, str]:
        """So that an `ls` of version 0.1.0, and the `get` that follows it, do not count as two arrivals."""
        return self.ticket.name, self.address

    async def _await_end(self) -> None:
        raise await self._reasons_to_end.get()

    async def _answer_messages(self) -> None:
        name = self.ticket.name
        while True:
            length = await self.channel.next_length()
            self._heard_at = time.monotonic()
            self._delay = WaitCause.MEMORY
            with await self._parts.reader.make_room(
                length, name, is_in_round=isinstance(self._state, Receiving)
            ):
                self._delay = None
                new_datagrams = await self._take(await self._parts.reader.read(self.channel, name))
            await self._parts.reader.on_answered(name, new_datagrams)

    async def _take(self, message: Message | EncodedRequest) -> int:
        """Returns the datagrams that the message is the first to report."""
        match self._state, message:
            case Idle(), Ping(hook=True) if self._has_enrolled and not self._runs_hook:
                self._runs_hook = True
                self._parts.fleet.on_hook_started(self)
            case _, Ping():
                pass
            case Receiving(_, grant), Report() as report:
                return grant.schedule.on_report(grant.receiver_id, report) if grant.schedule else 0
            case Receiving(_, grant), Leave():
                grant.leave_multicast()
            case Waiting(participant) | Receiving(participant), Probe():
                participant.probe_answered.set()
            case Receiving(participant, grant), Fetch() as fetch:
                participant.fetched_privately = True
                self._fetches.put_nowait((grant, grant.accept_fetch(fetch)))
            case _:  # each of the others may come only a few times in a round, so it counts as activity
                self._is_answering = True
                self._active_at = time.monotonic()
                await self._answer(message)
                self._is_answering = False
                self._delay = None
                self._active_at = time.monotonic()
        return 0

    async def _answer(self, message: Message | EncodedRequest) -> None:
        match self._state, message:
            case Idle(), EncodedRequest(data):
                self._join_round(await self._accept_request(data))
            case Receiving() as state, EncodedRequest(data):
                await self._try_again(state, data)
            case _, EncodedRequest():
                raise ProtocolError("a request message came out of turn")
            case _, Browse() as browse:
                await self._browse(browse)
            case _, Compare() if not self._parts.features.sections:
                raise ProtocolError("there are no chunk lists with strict privacy")
            case Idle() | Waiting() | Receiving(), Compare(contents, sections):
                await self._catalogue.send_chunk_lists(contents, of_sections=sections)
            case Idle() | Waiting() | Receiving(), Digest() as question:
                self._delay = WaitCause.LIBRARY
                await self._catalogue.send_digests(question)
            case Idle(), Enrol() as enrol if not self._has_enrolled:
                self._has_enrolled = True
                self._parts.fleet.on_enrolled(self, enrol)
                self._parts.watcher.on_follower()
            case Idle(), Follow(intact, cause) if self._has_enrolled:
                await self._follow(None if intact else Cause.from_wire(cause))
            case Idle(), Confirm() if self._has_only_browsed and self._features.notices:
                self._check_in(self)
            case Receiving(participant), Confirm(intact):
                participant.delivered = intact
                self._leave_round()
            case _, other if not isinstance(other, EncodedRequest):
                raise unexpected(other)

    async def _browse(self, browse: Browse) -> None:
        if isinstance(self._state, Following):
            self._state = Idle()
            self._is_rechecking = True
        self._delay = WaitCause.LIBRARY
        self._parts.rounds.on_at_work(self)
        await asyncio.to_thread(self.ticket.check_still_valid)
        if isinstance(self._state, Idle):  # else its request still uses the earlier ids
            self._catalogue.release_ids()
        self._awaits_hashes = (browse.settled or browse.fresh) and self._parts.library.is_hashing(self.view)
        if self._awaits_hashes:  # which may take long, so no round waits for it meanwhile
            self._parts.rounds.stop_expecting(self)
        try:
            await self._catalogue.send_catalogue(browse, is_in_round=isinstance(self._state, Receiving))
        finally:
            self._parts.fleet.on_browsed(self)
        if self._awaits_hashes and self._has_enrolled and isinstance(self._state, Idle):
            self._announce_request()
        self._awaits_hashes = False
        self._has_only_browsed = isinstance(self._state, Idle)

    def _check_in(self, machine: object) -> None:
        self._has_only_browsed = False
        if not self._is_rechecking:
            self._parts.rounds.check_in(machine)

    async def _follow(self, stuck_on: Cause | None) -> None:
        parts = self._parts
        self._is_rechecking = False
        self._runs_hook = False
        self._state = Following(retry_at=time.monotonic() + _RETRY_SECONDS if stuck_on else math.inf)
        self._catalogue.start_next_round()
        self._catalogue.release_ids()  # it browses again before it asks for anything
        self._bytes_reported = self.channel.bytes_moved
        parts.fleet.on_updated(self, stuck_on)
        if await parts.fleet.is_outdated(self) and parts.watcher.is_calm(self.view):
            await parts.fleet.call_followers(self.view)

    def _join_round(self, validated: ValidatedRequest) -> None:
        participant = Participant(
            self.ticket,
            self._parts.fleet.describe(self),
            self.channel,
            self._route,
            self._features,
            validated,
            self._on_granted,
            self.end,
        )
        self._state = Waiting(participant)
        alone_since = self._accepted_at if self._parts.fleet.is_only_one_at_work(self) else math.inf
        self._parts.rounds.join(participant, self, self._machine, alone_since)

    async def _try_again(self, state: Receiving, data: bytes) -> None:
        """Some of what the client was granted has changed or was forged, so its round serves it anew."""
        participant = state.participant
        participant.retries += 1
        if participant.retries > limits.RETRIES:
            raise ProtocolError(f"the client asked again over {limits.RETRIES} times in one round")
        state.grant.close()
        self._memory.close()
        try:
            # The memory may be held by the very round that waits for this client.
            async with asyncio.timeout(limits.CONFIRM_SECONDS):
                participant.validated = await self._accept_request(data)
        except TimeoutError:
            raise UnreachableError(WaitCause.MEMORY.value) from None
        await self._check_hashes(wants_as_told(participant.validated.request.wants))
        self._state = Waiting(participant)
        participant.ask_again(participant)

    async def _check_hashes(self, wants: Sequence[Want]) -> None:
        """A client that asks again for all of a file may have found that its hash is wrong."""
        library = self._parts.library
        snapshot = self.view.snapshot
        whole = {content for content, start, end in wants if end - start == snapshot.sizes.get(content)}
        if not whole:
            return
        correct = partial(library.correct_hashes, snapshot, whole)
        if await self._parts.quotas.in_thread(self.ticket.name, correct):
            with contextlib.suppress(OSError, InputError):  # the client is told when it next browses
                await library.update(self.view)

    async def _accept_request(self, data: bytes) -> ValidatedRequest:
        name = self.ticket.name
        started = time.monotonic()
        self._delay = WaitCause.MEMORY
        self._has_only_browsed = False
        snapshot = self.view.snapshot
        validated = await self._parts.decoder.decode(
            data,
            name,
            self.view.first_id,
            snapshot.sizes,
            snapshot.id_limit,
            is_shared=isinstance(self._state, Idle),
        )
        self._memory.enter_context(validated.memory)
        self._delay = None
        if validated.wants_stand_in:
            await self._catalogue.on_stand_in_wanted()
        if self._parts.settings.log_requests:
            wanted = {catalogue_id(want.content) for want in validated.request.wants}
            names = sorted(printable(name) for content in wanted for name in snapshot.names.of(content))
            log.info("%s wants %s", name, ", ".join(names))
        if self._parts.settings.strict_privacy:
            await hide_time_since(started, limits.STRICT_SERVER_SECONDS)
        return validated

    def _on_granted(self, participant: Participant, grant: ActiveGrant) -> None:
        self._state = Receiving(participant, grant)
        self._active_at = time.monotonic()
        if participant.validated.request.more:  # so that the clients of this round stay together
            self._announce_request()

    def _announce_request(self) -> None:
        """Have the next round wait for this client, which is sure to ask."""
        self._parts.rounds.expect(self)
        self._parts.rounds.on_at_work(self)

    def _leave_round(self) -> None:
        state = self._state
        self._state = Idle()
        self._memory.close()
        if isinstance(state, Idle | Following):
            return
        if isinstance(state, Receiving):
            state.grant.close()
        self._parts.rounds.leave(state.participant)
        state.participant.private_bytes = self.channel.bytes_moved - self._bytes_reported
        state.participant.finished.set()
        self._bytes_reported = self.channel.bytes_moved
        self._catalogue.start_next_round()

    async def _serve_fetches(self) -> None:
        while True:
            await self._serve_fetch(*await self._fetches.get())

    async def _serve_fetch(self, grant: ActiveGrant, runs: list[range]) -> None:
        self._is_fetching = True
        for block in itertools.chain(*runs):
            if grant.is_open:
                await self._parts.private.send_block(grant, block, self.ticket.name)
        self._is_fetching = False
        self._active_at = time.monotonic()

    async def _watch(self) -> None:
        """Tell the client why it waits, and end the connection if it keeps us waiting for too long.

        A cause is told at the second look that finds it, so the usual batching is not explained.
        """
        told = seen = None
        while True:
            is_following = isinstance(self._state, Following)
            await asyncio.sleep(_FOLLOWING_WATCH_SECONDS if is_following else _WATCH_SECONDS)
            now = time.monotonic()
            cause = self._wait_cause()
            if cause is None or (cause is seen and cause is not told):
                told = cause
                if cause and self._features.notices:
                    self.channel.post(Notice(self._parts.rounds.describe(cause)))
            seen = cause
            if isinstance(self._state, Following) and now >= self._state.retry_at:
                self.announce_change()
            self._check_deadline(now)

    def _wait_cause(self) -> WaitCause | None:
        if isinstance(self._state, Waiting):
            return self._parts.rounds.wait_cause(self._state.participant)
        return self._delay if isinstance(self._state, Idle) else None

    def _check_deadline(self, now: float) -> None:
        state = self._state
        waits_for_rows = isinstance(state, Receiving) and state.grant.waits_for_server
        is_being_served = self._is_answering or self._is_fetching or self._delay or waits_for_rows
        if is_being_served or isinstance(state, Waiting | Following) or self.activity()[0] == "hook":
            self._active_at = now
        if isinstance(state, Receiving):
            # A client pings while it installs its files. One that is frozen does not.
            validated = state.participant.validated
            for_bytes = validated.content_bytes / limits.CONFIRM_BYTES_PER_SECOND
            for_files = len(validated.request.wants) / limits.CONFIRM_WANTS_PER_SECOND
            is_silent = now - self._heard_at > limits.CONFIRM_SECONDS
            seconds = for_bytes + (limits.CONFIRM_SECONDS if is_silent else limits.STALL_SECONDS + for_files)
            if now - self._active_at > seconds:
                raise UnreachableError(f"the client did not confirm within {seconds:.0f} s")
        elif now - self._active_at > limits.STALL_SECONDS:
            raise UnreachableError(f"the client did nothing for {limits.STALL_SECONDS:g} s")
