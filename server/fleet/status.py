"""Works out what `hushcast status` shows. It holds no file's name, size or id."""

import asyncio
import contextlib
import enum
import time
from collections import Counter, defaultdict
from typing import Any

from hushcast.concurrency import wait_for_event
from hushcast.errors import InputError
from hushcast.protocol.causes import Cause
from hushcast.server import legacy
from hushcast.server.access.tickets import TicketRecord, all_records
from hushcast.server.fleet.followers import Fleet, Member
from hushcast.server.fleet.identity import Follower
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


class Status:
    """Answers an operator's questions about a running server."""

    def __init__(self, library: Library, watcher: Watcher, fleet: Fleet, rounds: RoundRunner) -> None:
        self._library = library
        self._watcher = watcher
        self._fleet = fleet
        self._rounds = rounds
        self._totals = Counter[str]()  # of all rounds since the server's start

    def on_report(self, report: RoundReport) -> None:
        self._totals["rounds"] += 1
        self._totals["sent_bytes"] += sum(report.measured_bytes.values())
        self._totals["whole_bytes"] += report.baseline_bytes["unicast"] + report.saved_bytes["reused"]

    async def answer(self, wait: float | None, forget: str | None) -> Json:
        """The status. With `wait`, once all followers have the library as it is now, or after that long."""
        if forget is not None:
            await self._forget(forget)
        if wait is None:
            return await self._now(is_scanned=self._watcher.calm.is_set())
        is_scanned = False
        with contextlib.suppress(TimeoutError):
            # Even `--wait 0` needs a scan, to know what the library is now.
            async with asyncio.timeout(max(wait, _SCAN_SECONDS)):
                await self._watcher.calm.wait()
                await self._scan_once_readable()
                is_scanned = True
                await self._watcher.calm.wait()
                await self._fleet.call_followers()
                return await self._once_in_step()
        return await self._now(is_scanned=is_scanned)

    async def _scan_once_readable(self) -> None:
        while True:
            with contextlib.suppress(OSError, InputError):  # the answer says that the library is unreadable
                await self._library.check_everything()
                return
            await asyncio.sleep(_LONGEST_PAUSE_SECONDS)

    async def _once_in_step(self) -> Json:
        while True:
            self._fleet.changed.clear()
            if (status := await self._now(is_scanned=True))["in_step"]:
                return status
            await asyncio.sleep(_SHORTEST_PAUSE_SECONDS)
            await wait_for_event(self._fleet.changed, _LONGEST_PAUSE_SECONDS)

    async def _forget(self, name: str) -> None:
        records = await asyncio.to_thread(all_records, self._library.state)
        files = {file for file, record in records.items() if _name_of(record) == name}
        meant = [
            each
            for each in self._fleet.followers
            if each.record in files or name in (each.host, each.address)
        ]
        if not meant:
            raise InputError(f"no follower has {name!r} as its ticket name, host name or address")
        self._fleet.forget(meant)

    async def _now(self, is_scanned: bool) -> Json:
        fleet = self._fleet
        records = await asyncio.to_thread(all_records, self._library.state)
        is_readable = await asyncio.to_thread(self._library.is_readable)
        connected = {follower: member for member, follower in fleet.members.items() if follower}
        others = [member for member, follower in fleet.members.items() if not follower]
        machines = defaultdict(list)
        for follower in list(fleet.followers):
            if follower.record in records:
                record = records[follower.record]
                state, cause = await self._state_of(follower, record, is_readable)
                machines[_name_of(record)].append(_machine(follower, connected.get(follower), state, cause))
        for member in others:
            machines[member.ticket.name].append(_machine(None, member))
        states = {machine["state"] for each in machines.values() for machine in each}
        names = {record.name for record in records.values() if record and not record.has_expired}
        return {
            "in_step": is_scanned and is_readable and states <= {None, State.UP_TO_DATE},
            "library_readable": is_readable,
            "tickets": [
                _ticket(name, machines[name], fleet.last_seen.get(name))
                for name in sorted({*names, *machines})
            ],
            "round": self._rounds.running[0].as_dict() if self._rounds.running else None,
            "rounds": self._totals["rounds"],
            "sent_bytes": self._totals["sent_bytes"],
            "saved_bytes": max(0, self._totals["whole_bytes"] - self._totals["sent_bytes"]),
        }

    async def _state_of(
        self, follower: Follower, record: TicketRecord | None, is_library_readable: bool
    ) -> tuple[State, Cause | None]:
        if record is None:
            return State.BEHIND, Cause.TICKET_UNREADABLE
        if record.has_expired:
            return State.BEHIND, Cause.TICKET_EXPIRED
        if not is_library_readable:
            return State.BEHIND, Cause.LIBRARY_UNREADABLE
        cause = Cause.from_wire(follower.cause) if follower.cause else None
        visible = await self._library.snapshot.within(record.scope)
        is_current = follower.digest == await visible.digest()
        if not (is_current or await legacy.has_older_digest(visible, follower.digest, self._library.sha256s)):
            return State.BEHIND, cause
        return (State.UP_TO_DATE, None) if follower.intact else (State.FAILED, cause)


def _name_of(record: TicketRecord | None) -> str:
    return record.name if record else _UNREADABLE_TICKET


def _machine(
    follower: Follower | None, member: Member | None, state: State | None = None, cause: Cause | None = None
) -> Json:
    activity, progress = member.activity() if member else (None, None)
    return {
        "host": follower and follower.host,
        "address": member.address if member else follower and follower.address,
        "id": follower and follower.machine,
        "connected": member is not None,
        "state": state,
        "cause": cause and cause.value,
        "activity": activity,
        "progress": progress,
        "last_seen": follower.last_seen if follower and not member else time.time(),
    }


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
