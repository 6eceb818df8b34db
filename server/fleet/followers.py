"""The machines that the server knows: those that are connected, and those that follow the library.

A follower is remembered while it is away, also across restarts, since it is then falling behind.
`fleet.json` in the state folder is `{"version": 1, "followers": [...], "last_seen": {NAME: TIME}}`.
"""

import asyncio
import contextlib
import logging
import time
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
from hushcast.server.access.tickets import TicketRecord, drop_ended_caches
from hushcast.server.library.library import Library
from hushcast.server.rounds.runner import RoundRunner

log = logging.getLogger("hushcast")

_SAVE_SECONDS = 2.0  # at least, between two writes
_TIDY_SECONDS = 60.0  # between two looks for tickets that have ended

Activity = Literal["idle", "comparing", "waiting", "multicast", "private"]


class Member(Protocol):
    """A connection, as the fleet sees it."""

    ticket: TicketRecord
    address: str
    channel: Channel

    @property
    def sent_digest(self) -> str | None:
        """That of the library as this client was last sent it."""

    def activity(self) -> tuple[Activity, float | None]:
        """What the client is doing, and in a round the share of it that is done."""

    def announce_change(self) -> None:
        """Tell the client, if it waits for that."""


class Follower(msgspec.Struct, eq=False):
    """One mirror of the library. `digest` is that of the library when the mirror last ended an update.

    It is None from when the mirror begins an update to another state of the library.
    """

    record: str  # the file name of its ticket's record
    machine: str
    host: str
    address: str
    last_seen: float
    digest: str | None = None
    intact: bool = False
    cause: str = ""  # why that update did not leave it intact
    part: str = ""  # tells it from other followers in the same folder; version 0.2.0 sends none


class _Stored(msgspec.Struct):
    """The file. Losing it costs only the knowledge of followers that are away."""

    version: Literal[1]
    followers: list[Follower]
    last_seen: dict[str, float]


class Fleet:
    """Tells the followers when the library has changed, and has the next round wait for them."""

    def __init__(self, path: Path, library: Library, rounds: RoundRunner) -> None:
        self._path = path
        self._library = library
        self._rounds = rounds
        self.members: dict[Member, Follower | None] = {}
        self.followers: list[Follower] = []
        self.last_seen: dict[str, float] = {}  # by ticket name
        self.changed = asyncio.Event()
        self._unsaved = asyncio.Event()
        with contextlib.suppress(OSError, ValueError, RecursionError, msgspec.MsgspecError):
            stored = msgspec.json.decode(path.read_bytes(), type=_Stored)
            self.followers = stored.followers
            self.last_seen = stored.last_seen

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
        if self._unsaved.is_set():
            self._unsaved.clear()
            try:
                stored = msgspec.json.encode(_Stored(1, self.followers, self.last_seen))
                write_private(self._path, stored, durable=False)
            except OSError as error:
                log.debug("the fleet is not saved: %s", describe(error))

    def on_connected(self, member: Member) -> None:
        self.members[member] = None

    def on_disconnected(self, member: Member) -> None:
        self.last_seen[member.ticket.name] = time.time()
        if follower := self.members.pop(member):
            follower.last_seen = time.time()
            is_same = _may_be_same if member.channel.is_in_doubt else _are_duplicates
            if any(other and is_same(follower, other) for other in self.members.values()):
                self.forget([follower])  # it has connected again, or another process does its work
        self._rounds.stop_expecting(member)
        self._note_change()

    def on_enrolled(self, member: Member, enrol: Enrol) -> None:
        """Each connection is a follower of its own. It takes the place of the most alike one that is away."""
        follower = Follower(
            member.ticket.path.name,
            enrol.machine.hex(),
            printable(enrol.host),
            member.address,
            last_seen=time.time(),
            part=enrol.part.hex(),
        )
        connected = set(self.members.values())
        away = [each for each in self.followers if each not in connected and _may_be_same(each, follower)]
        if away:
            # Clones that give the same machine id are told apart by their addresses.
            earlier = max(away, key=lambda each: (each.address == member.address, each.part == follower.part))
            self.followers.remove(earlier)
        else:  # it may have left a dead connection at another address, which would keep its round waiting
            for other, known in self.members.items():
                if known and known.address != follower.address and _may_be_same(known, follower):
                    other.channel.check_peer()
        self._make_room(follower.record)
        self.followers.append(follower)
        self.members[member] = follower
        self._note_change()

    def on_browsed(self, member: Member) -> None:
        """A follower that is sent another library begins to change, even if the first is then restored."""
        if (follower := self.members[member]) and follower.digest not in (None, member.sent_digest):
            follower.digest = None
            self._note_change()

    def on_updated(self, member: Member, stuck_on: Cause | None) -> None:
        if follower := self.members[member]:
            follower.digest = member.sent_digest
            follower.intact = stuck_on is None
            follower.cause = stuck_on.value if stuck_on else ""
            follower.last_seen = time.time()
        self._rounds.stop_expecting(member)
        self._note_change()

    def is_only_one_at_work(self, member: Member) -> bool:
        """Whether all other connections are of followers that wait for a change."""
        return all(each is member or each.activity()[0] == "idle" for each in self.members)

    async def is_outdated(self, member: Member) -> bool:
        visible = await self._library.snapshot.within(member.ticket.scope)
        return member.sent_digest not in (None, await visible.digest())

    async def call_followers(self) -> None:
        """Expect all whose library has changed. One that is still busy is told when it has finished."""
        outdated = [
            each for each, follower in list(self.members.items()) if follower and await self.is_outdated(each)
        ]
        for member in outdated:
            if member in self.members and member.activity()[0] != "waiting":
                self._rounds.expect(member)
                member.announce_change()

    def forget(self, followers: list[Follower]) -> None:
        """Forget the given followers, except those that are connected."""
        gone = set(followers) - set(self.members.values())
        if gone:
            self.followers = [each for each in self.followers if each not in gone]
            self._note_change()

    def _make_room(self, record: str) -> None:
        if len(self.followers) < limits.FOLLOWERS:
            return
        if away := set(self.followers) - set(self.members.values()):
            # A ticket that makes up machines pushes out its own first.
            self.forget([min(away, key=lambda each: (each.record != record, each.last_seen))])

    def _note_change(self) -> None:
        self.changed.set()
        self._unsaved.set()


def _may_be_same(one: Follower, other: Follower) -> bool:
    is_same_part = one.part == other.part or not (one.part and other.part)
    return (one.record, one.machine) == (other.record, other.machine) and is_same_part


def _are_duplicates(one: Follower, other: Follower) -> bool:
    return _may_be_same(one, other) and (one.address, one.part) == (other.address, other.part)
