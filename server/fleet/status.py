"""Works out what `hushcast status` shows. It holds no file's name, size or id."""

import asyncio
import contextlib
import enum
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hushcast.concurrency import wait_for_event
from hushcast.errors import InputError
from hushcast.protocol.causes import Cause
from hushcast.protocol.scopes import Scope
from hushcast.server import legacy
from hushcast.server.access.tickets import TicketRecord, all_records
from hushcast.server.fleet.followers import Fleet, Member
from hushcast.server.fleet.identity import Follower, count_machines
from hushcast.server.fleet.selections import Coverage, PathContents
from hushcast.server.fleet.status_socket import Question
from hushcast.server.library.library import Library
from hushcast.server.library.watcher import Watcher
from hushcast.server.rounds.report import RoundReport
from hushcast.server.rounds.runner import RoundRunner

Json = dict[str, Any]

_SHORTEST_PAUSE_SECONDS = 0.05  # between two looks at the followers, while waiting
_LONGEST_PAUSE_SECONDS = 1.0
_SCAN_SECONDS = 2.0  # enough for a file that has just been written to come to rest
_UNREADABLE_TICKET = "?"  # in place of its name


class State(enum.StrEnum):
    """How a follower's folder compares with the library. The value is what `status` shows."""

    UP_TO_DATE = "up to date"
    BEHIND = "behind"
    FAILED = "failed"  # at its update to the library as it is now


@dataclass
class _Row:
    """A follower, or a client that does not follow, as one answer sees it."""

    ticket: str
    follower: Follower | None
    member: Member | None
    state: State | None = None
    cause: Cause | None = None
    coverages: Sequence[Coverage] = ()  # of each path in the question
    is_awaited: bool = False

    @property
    def coverage(self) -> Coverage | None:
        """Of all the paths together."""
        kinds = set(self.coverages)
        if len(kinds) <= 1:
            return next(iter(kinds), None)
        return Coverage.UNKNOWN if Coverage.UNKNOWN in kinds else Coverage.PART

    def as_dict(self) -> Json:
        follower, member = self.follower, self.member
        activity, progress = member.activity() if member else (None, None)
        return {
            "host": follower and follower.host,
            "name": (follower and follower.name) or None,
            "address": member.address if member else follower and follower.address,
            "id": follower and follower.machine,
            "connected": member is not None,
            "state": self.state,
            "cause": self.cause and self.cause.value,
            "activity": activity,
            "progress": progress,
            "last_seen": follower.last_seen if follower and not member else time.time(),
            "awaited": self.is_awaited,
            "selected": self.coverage,
        }


class _Paths:
    """The paths of one question, with what the library has there."""

    def __init__(self, question: Question, library: Library) -> None:
        """Raises `InputError` if one is not a path within a library."""
        self.names = sorted(Scope.of(question.paths).paths) if question.paths else []
        self._library = library
        self._number: int | None = None  # of the snapshot that the contents are of
        self._contents: list[PathContents] = []

    async def contents(self) -> list[PathContents]:
        snapshot = self._library.snapshot
        if self.names and snapshot.number != self._number:
            self._contents = await asyncio.to_thread(
                lambda: [PathContents(snapshot, each) for each in self.names]
            )
            self._number = snapshot.number
        return self._contents

    async def require_all(self) -> None:
        for name, contents in zip(self.names, await self.contents(), strict=True):
            if not contents:
                raise InputError(f"the library has no {name!r}; write the path as `hushcast ls` lists it")


class Status:
    """Answers an operator's questions about a running server."""

    def __init__(self, library: Library, watcher: Watcher, fleet: Fleet, rounds: RoundRunner) -> None:
        self._library = library
        self._watcher = watcher
        self._fleet = fleet
        self._rounds = rounds
        self._totals = Counter[str]()  # of all rounds since the server's start

    def on_report(self, report: RoundReport) -> None:
        sent_bytes = sum(report.measured_bytes.values())
        whole_bytes = report.baseline_bytes["unicast"] + report.saved_bytes["reused"]
        self._totals.update(rounds=1, sent_bytes=sent_bytes, saved_bytes=max(0, whole_bytes - sent_bytes))

    async def answer(self, question: Question) -> Json:
        """The status. With `wait`, once the followers have the library as it is now, or after that long."""
        paths = _Paths(question, self._library)
        if question.forget is not None:
            await self._forget(question.forget)
        if question.names:
            await self._require_tickets(question.names)
        if question.wait is None:
            return await self._now(question, paths, is_scanned=self._watcher.calm.is_set())
        is_scanned = False
        with contextlib.suppress(TimeoutError):
            # Even `--wait 0` needs a scan, to know what the library is now.
            async with asyncio.timeout(max(question.wait, _SCAN_SECONDS)):
                await self._watcher.calm.wait()
                await self._scan_once_readable()
                is_scanned = True
                await self._watcher.calm.wait()
                await paths.require_all()
                await self._fleet.call_followers()
                return await self._once_decided(question, paths)
        return await self._now(question, paths, is_scanned=is_scanned)

    async def _scan_once_readable(self) -> None:
        while True:
            with contextlib.suppress(OSError, InputError):  # the answer says that the library is unreadable
                await self._library.check_everything()
                return
            await asyncio.sleep(_LONGEST_PAUSE_SECONDS)

    async def _once_decided(self, question: Question, paths: _Paths) -> Json:
        while True:
            self._fleet.changed.clear()
            status = await self._now(question, paths, is_scanned=True)
            if status["in_step"] and question.connected:
                await self._check_connections()
                status = await self._now(question, paths, is_scanned=True)
            if status["in_step"] or (question.fail_fast and status["has_failed"]):
                return status
            await asyncio.sleep(_SHORTEST_PAUSE_SECONDS)
            await wait_for_event(self._fleet.changed, _LONGEST_PAUSE_SECONDS)

    async def _check_connections(self) -> None:
        """A machine that has just been unplugged still seems connected. Wait until each answers or goes."""
        members = self._fleet.members
        answers = {member: member.channel.check_peer() for member, follower in members.items() if follower}
        while any(member in members and not answer.is_set() for member, answer in answers.items()):
            await asyncio.sleep(_SHORTEST_PAUSE_SECONDS)

    async def _require_tickets(self, names: Collection[str]) -> None:
        records = await asyncio.to_thread(all_records, self._library.state)
        if unknown := set(names).difference(map(_name_of, records.values())):
            raise InputError(f"no ticket has the name {min(unknown)!r}; `hushcast status` lists the names")

    async def _forget(self, name: str) -> None:
        records = await asyncio.to_thread(all_records, self._library.state)
        files = {file for file, record in records.items() if _name_of(record) == name}
        meant = [
            each
            for each in self._fleet.followers
            if each.record in files or name in (each.name, each.host, each.address)
        ]
        if not meant:
            raise InputError(f"no follower has {name!r} as its name, ticket name, host name or address")
        self._fleet.forget(meant)

    async def _now(self, question: Question, paths: _Paths, is_scanned: bool) -> Json:
        fleet = self._fleet
        number = self._library.snapshot.number
        records = await asyncio.to_thread(all_records, self._library.state)
        is_readable = await asyncio.to_thread(self._library.is_readable)
        contents = await paths.contents()
        has_doubts = bool(fleet.in_doubt())
        rows = await self._rows(records, is_readable, contents)
        for row in rows:
            row.is_awaited = _is_awaited(row, question)
        awaited = [row for row in rows if row.is_awaited]
        if question.connected:
            has_doubts |= any(row.member and row.member.channel.is_in_doubt for row in awaited)
        ready = _count_ready(awaited, len(contents))
        is_library_known = (
            is_scanned and is_readable and all(contents) and number == self._library.snapshot.number
        )
        are_ready = ready >= question.expect and all(row.state is State.UP_TO_DATE for row in awaited)
        machines = defaultdict(list)
        for row in rows:
            machines[row.ticket].append(row.as_dict())
        names = {record.name for record in records.values() if record and not record.has_expired}
        return {
            "in_step": is_library_known and are_ready and not has_doubts,
            "ready": ready,
            "has_failed": any(
                row.state is State.FAILED or row.cause is Cause.TICKET_EXPIRED for row in awaited
            ),
            "library_readable": is_readable,
            "save_error": fleet.save_error,
            "tickets": [
                _ticket(name, machines[name], fleet.last_seen.get(name))
                for name in sorted({*names, *machines})
            ],
            "round": self._rounds.running[0].as_dict() if self._rounds.running else None,
            "rounds": self._totals["rounds"],
            "sent_bytes": self._totals["sent_bytes"],
            "saved_bytes": self._totals["saved_bytes"],
        }

    async def _rows(
        self, records: Mapping[str, TicketRecord | None], is_readable: bool, contents: Sequence[PathContents]
    ) -> list[_Row]:
        listed = {each: member for each, member in self._fleet.listed().items() if each.record in records}
        others = [
            _Row(each.ticket.name, None, each) for each, known in self._fleet.members.items() if not known
        ]
        scopes = {file: record and record.scope for file, record in records.items()}

        def find_coverages() -> dict[Follower, list[Coverage]]:
            return {each: [path.coverage(each, scopes[each.record]) for path in contents] for each in listed}

        coverages = await asyncio.to_thread(find_coverages) if contents else {}
        rows = []
        for follower, member in listed.items():
            record = records[follower.record]
            state, cause = await self._state_of(follower, member, record, is_readable)
            rows.append(_Row(_name_of(record), follower, member, state, cause, coverages.get(follower, ())))
        return rows + others

    async def _state_of(
        self,
        follower: Follower,
        member: Member | None,
        record: TicketRecord | None,
        is_library_readable: bool,
    ) -> tuple[State, Cause | None]:
        if record is None:
            return State.BEHIND, Cause.TICKET_UNREADABLE
        if record.has_expired:
            return State.BEHIND, Cause.TICKET_EXPIRED
        if not is_library_readable:
            return State.BEHIND, Cause.LIBRARY_UNREADABLE
        cause = Cause.from_wire(follower.cause) if follower.cause else None
        view = await self._library.index.view(record.scope)
        await self._library.index.catch_up(view)
        visible = view.snapshot
        is_current = await self._fleet.is_current(follower, view, is_away=member is None)
        if not (is_current or await legacy.has_older_digest(visible, follower.digest, self._library.sha256s)):
            return State.BEHIND, cause
        return (State.UP_TO_DATE, None) if follower.intact else (State.FAILED, cause)


def _name_of(record: TicketRecord | None) -> str:
    return record.name if record else _UNREADABLE_TICKET


def _is_awaited(row: _Row, question: Question) -> bool:
    """One that may have selected any part of the paths is waited for, though it may not count."""
    return (
        row.follower is not None
        and row.coverage is not Coverage.NONE
        and (not question.names or row.ticket in question.names)
        and (not question.connected or row.member is not None)
    )


def _count_ready(rows: Sequence[_Row], paths: int) -> int:
    """The different machines that are up to date, and have all of each path."""
    current = {row.follower: row for row in rows if row.follower and row.state is State.UP_TO_DATE}
    by_path = [
        [follower for follower, row in current.items() if row.coverages[path] is Coverage.ALL]
        for path in range(paths)
    ]
    return count_machines(by_path or [current], {follower for follower, row in current.items() if row.member})


def _ticket(name: str, machines: list[Json], last_seen: float | None) -> Json:
    times = [machine["last_seen"] for machine in machines] + ([last_seen] if last_seen else [])
    return {
        "name": name,
        "connected": sum(machine["connected"] for machine in machines),
        "up_to_date": sum(machine["state"] is State.UP_TO_DATE for machine in machines),
        "behind": sum(machine["state"] in (State.BEHIND, State.FAILED) for machine in machines),
        "last_seen": max(times, default=None),
        "machines": machines,
    }
