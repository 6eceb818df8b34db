"""The machines that the server knows: those that are connected, and those that follow the library.

A follower is remembered while it is away, also across restarts, since it is then falling behind.
`fleet.json` in the state folder is `{"version": 1, "followers": [...], "last_seen": {NAME: TIME}}`.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Container
from pathlib import Path
from typing import Literal, Protocol

import msgspec

from hushcast.concurrency import in_thread
from hushcast.content.safe_writes import write_private
from hushcast.errors import describe, printable
from hushcast.protocol import limits
from hushcast.protocol.causes import Cause
from hushcast.protocol.channel import Channel
from hushcast.protocol.messages import Enrol
from hushcast.protocol.selections import without_padding
from hushcast.server.access.tickets import TicketRecord, drop_ended_caches
from hushcast.server.fleet.identity import Follower, earlier_selves, without_doubles
from hushcast.server.fleet.selections import is_unaffected
from hushcast.server.library.views import View
from hushcast.server.rounds.runner import RoundRunner

log = logging.getLogger("hushcast")

_SAVE_SECONDS = 2.0  # at least, between two writes
_TIDY_SECONDS = 60.0  # between two looks for tickets that have ended

Activity = Literal["idle", "comparing", "waiting", "multicast", "private", "hook"]


class Member(Protocol):
    """A connection, as the fleet sees it."""

    ticket: TicketRecord
    address: str
    channel: Channel
    view: View

    @property
    def sent_digest(self) -> str | None:
        """That of the library as this client was last sent it."""

    @property
    def sent_number(self) -> int | None:
        """That of the snapshot which this client was last sent."""

    @property
    def is_local(self) -> bool:
        """Whether the client runs on the server's machine."""

    def activity(self) -> tuple[Activity, float | None]:
        """What the client is doing, and in a round the share of it that is done."""

    def announce_change(self) -> None:
        """Tell the client, if it waits for that."""


class _Stored(msgspec.Struct):
    """The file. Losing it costs only the knowledge of followers that are away."""

    version: Literal[1]
    followers: list[Follower]
    last_seen: dict[str, float]


class Fleet:
    """Tells the followers when the library has changed, and has the next round wait for them."""

    def __init__(self, path: Path, rounds: RoundRunner) -> None:
        self._path = path
        self._rounds = rounds
        self.members: dict[Member, Follower | None] = {}
        self.followers: list[Follower] = []
        self.last_seen: dict[str, float] = {}  # by ticket name
        self.changed = asyncio.Event()
        self.save_error: str | None = None  # why the last write of the file has failed, if it has
        self._unsaved = asyncio.Event()
        # These were connected when they seemed to enrol again. If one answers, there are two after all.
        self._answers: dict[Follower, asyncio.Event] = {}
        # Of a snapshot that has the follower's digest: its view's first id, and its number there
        self._snapshot_numbers: dict[Follower, tuple[int, int]] = {}
        self._bytes_sent_to_gone = 0
        try:
            stored = msgspec.json.decode(path.read_bytes(), type=_Stored)
            self.followers = without_doubles(stored.followers)
            self.last_seen = stored.last_seen
        except FileNotFoundError:
            pass
        except (OSError, ValueError, RecursionError, msgspec.MsgspecError) as error:
            cause = describe(error) if isinstance(error, OSError) else f"{path} is damaged"
            log.warning("no follower is known until it connects again: %s", printable(cause))

    @property
    def private_bytes(self) -> int:
        """All that has been sent on the private channels."""
        return self._bytes_sent_to_gone + sum(member.channel.bytes_sent for member in self.members)

    def in_doubt(self) -> set[Follower]:
        """Those that seem to have enrolled again, and whose old connections have not answered since."""
        return {follower for follower, answer in self._answers.copy().items() if not answer.is_set()}

    def listed(self) -> dict[Follower, Member | None]:
        """The followers, each once, with their connections."""
        connections = self._connections()
        latest = {each.job: each for each in self.followers if each in connections}
        # Version 0.2.0 sends no part, so two of its connections may be for different selections.
        hidden = self.in_doubt() | {
            each for each in connections if each.part and latest[each.job] is not each
        }
        return {each: connections.get(each) for each in self.followers if each not in hidden}

    def describe(self, member: Member) -> str:
        """A client's ticket name and machine, for the log."""
        follower = self.members[member]
        machine = f"{follower.name or follower.host} {member.address}" if follower else member.address
        return f"{member.ticket.name} ({machine})"

    async def keep_tidying(self) -> None:
        """Drop what the state folder has of tickets that have ended."""
        while True:
            with contextlib.suppress(OSError):
                records = await asyncio.to_thread(drop_ended_caches, self._path.parent)
                if records:  # else their folder may only be unreadable
                    self.forget([each for each in self.followers if each.record not in records])
                    for name in self.last_seen.keys() - {each.name for each in records.values() if each}:
                        del self.last_seen[name]
                        self._note_change()
            await asyncio.sleep(_TIDY_SECONDS)

    async def keep_saving(self) -> None:
        while True:
            await self._unsaved.wait()
            await asyncio.sleep(_SAVE_SECONDS)
            await in_thread(lambda _: self.save())

    def save(self) -> None:
        """What is not saved, or is not certain yet, is left for the next call."""
        if not self._unsaved.is_set():
            return
        self._unsaved.clear()
        in_doubt = self.in_doubt()
        followers = [each for each in self.followers if each not in in_doubt]
        try:
            write_private(self._path, msgspec.json.encode(_Stored(1, followers, self.last_seen)))
        except OSError as error:
            if not self.save_error:
                cause = printable(describe(error))
                log.warning(
                    "cannot save the followers, so a restart may forget those that are away: %s", cause
                )
            self.save_error = error.strerror
        else:
            if self.save_error:
                log.info("the followers are saved again")
            self.save_error = None
        if self.save_error or in_doubt:
            self._unsaved.set()

    def on_connected(self, member: Member) -> None:
        self.members[member] = None

    def on_disconnected(self, member: Member) -> None:
        self.last_seen[member.ticket.name] = time.time()
        self._bytes_sent_to_gone += member.channel.bytes_sent
        if follower := self.members.pop(member):
            follower.last_seen = time.time()
            in_doubt = self.in_doubt()
            self._answers.pop(follower, None)
            others = self._connections().keys() - in_doubt
            if follower in in_doubt or any(other.job == follower.job for other in others):
                self.forget([follower])
        self._rounds.stop_expecting(member)
        self._note_change()

    def on_enrolled(self, member: Member, enrol: Enrol) -> None:
        """Each connection is a follower of its own, which takes the place of its earlier selves."""
        follower = Follower(
            member.ticket.path.name,
            enrol.machine.hex(),
            printable(enrol.host),
            member.address,
            last_seen=time.time(),
            part=enrol.part.hex(),
            card=enrol.card.hex(),
            path=enrol.path.hex(),
            inode=enrol.inode.hex(),
            name=printable(enrol.name),
            unnamed=enrol.unnamed.hex(),
            selection=enrol.selection and without_padding(enrol.selection),
            is_local=member.is_local,
        )
        in_doubt = self.in_doubt()
        earlier = earlier_selves(follower, (each for each in self.followers if each not in in_doubt))
        connections = self._connections()
        for each in connections.keys() & earlier:  # a machine that has lost its power has closed nothing
            self._answers[each] = connections[each].channel.check_peer()
        self._pass_on_card(follower, {each.card for each in earlier}, connections)
        self.forget(earlier)
        self._make_room(follower.record)
        self.followers.append(follower)
        self.members[member] = follower
        self._note_change()

    def on_browsed(self, member: Member) -> None:
        """A follower that is sent another library begins to change, even if the first is then restored."""
        if (follower := self.members[member]) and follower.digest not in (None, member.sent_digest):
            follower.digest = None
            self._note_change()

    def on_hook_started(self, member: Member) -> None:
        """An update is finished only with its hook. That may take long, so no round waits for it."""
        if (follower := self.members[member]) and follower.intact:
            follower.digest = None
        self._rounds.stop_expecting(member)
        self._note_change()

    def on_updated(self, member: Member, stuck_on: Cause | None) -> None:
        if follower := self.members[member]:
            follower.digest = member.sent_digest
            follower.intact = stuck_on is None
            follower.cause = stuck_on.value if stuck_on else ""
            follower.last_seen = time.time()
            if member.sent_number is not None:
                self._snapshot_numbers[follower] = member.view.first_id, member.sent_number
        self._rounds.stop_expecting(member)
        self._note_change()

    def is_only_one_at_work(self, member: Member) -> bool:
        """Whether all other connections are of followers that wait for a change."""
        return all(each is member or each.activity()[0] == "idle" for each in self.members)

    async def is_outdated(self, member: Member) -> bool:
        return member.sent_digest not in (None, await member.view.snapshot.digest())

    async def is_current(self, follower: Follower, view: View, *, is_away: bool) -> bool:
        """Whether its last update was to the library as it is now.

        One that is away stays current until something changes that it has selected.
        """
        snapshot = view.snapshot
        digest = await snapshot.digest()
        if is_away and follower.intact and follower.digest not in (None, digest):
            first_id, earlier = self._snapshot_numbers.pop(follower, (None, 0))
            is_same_view = first_id == view.first_id
            changed = view.history.changed_between(earlier, snapshot.number) if is_same_view else None
            if changed is not None and await asyncio.to_thread(is_unaffected, follower.selection, changed):
                follower.digest = digest
                self._note_change()
        if is_away and follower.digest == digest:
            self._snapshot_numbers[follower] = view.first_id, snapshot.number
        return follower.digest == digest

    async def call_followers(self, view: View | None = None) -> None:
        """Expect all whose library has changed, or only those of one view.

        One that is still busy is told when it has finished.
        """
        following = [each for each, follower in self.members.items() if follower]
        outdated = [each for each in following if view in (None, each.view) and await self.is_outdated(each)]
        for member in outdated:
            if member in self.members and member.activity()[0] not in ("waiting", "hook"):
                self._rounds.expect(member)
                member.announce_change()

    def forget(self, followers: list[Follower]) -> None:
        """Forget the given followers, except those that are connected."""
        gone = set(followers) - set(self.members.values())
        if gone:
            self.followers = [each for each in self.followers if each not in gone]
            for each in gone:
                self._snapshot_numbers.pop(each, None)
            self._note_change()

    def _connections(self) -> dict[Follower, Member]:
        return {follower: member for member, follower in self.members.items() if follower}

    def _pass_on_card(self, follower: Follower, old_cards: set[str], connected: Container[Follower]) -> None:
        """If a machine has a new network card, so have those of its followers that are away."""
        if follower.card and (old_cards := old_cards - {"", follower.card}):
            for each in self.followers:
                if each.card in old_cards and each not in connected:
                    each.card = follower.card

    def _make_room(self, record: str) -> None:
        if len(self.followers) < limits.FOLLOWERS:
            return
        if away := set(self.followers) - set(self.members.values()):
            # A ticket that makes up machines pushes out its own first.
            self.forget([min(away, key=lambda each: (each.record != record, each.last_seen))])

    def _note_change(self) -> None:
        self.changed.set()
        self._unsaved.set()
