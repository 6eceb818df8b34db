"""Notices when the library changes: by the system's events where those can be had, and else by scanning."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection

from hushcast.concurrency import wait_for_event
from hushcast.content.scanning import ROOT
from hushcast.errors import InputError, printable
from hushcast.server.library.events import CannotWatchError, FolderEvents
from hushcast.server.library.library import Library
from hushcast.server.library.looking import Hints

log = logging.getLogger("hushcast")

_QUIET_SECONDS, _LONGEST_BURST_SECONDS = 0.5, 30.0  # a burst of changes has settled after either
_LONE_CHANGE_SECONDS = 0.15  # for a second change to follow the first; events come in batches 0.1 s apart
# All of the library is scanned after so many seconds, or so many times what such a scan takes.
_POLL_SECONDS, _POLL_FACTOR = 2.0, 20
_CHECK_SECONDS, _CHECK_FACTOR = 60.0, 500
_REWATCH_SECONDS = 30.0  # after watching has failed
_MOST_HINTS = 10_000  # with events for more names, the system may have dropped some


class Watcher:
    """Scans what has changed, once each burst has settled. It does nothing until it is `needed`."""

    def __init__(self, library: Library) -> None:
        self._library = library
        self._events = FolderEvents(library.root, self._on_events)
        self.needed = asyncio.Event()
        self.calm = asyncio.Event()  # no burst is under way
        self.calm.set()
        self._changed = asyncio.Event()
        self._hinted: set[str] | None = None  # the names to scan next; None is all
        self._unwatched: frozenset[str] = frozenset()  # the folders to list next, as they were not watched
        self._folders: frozenset[str] = frozenset()  # those that our last scan found
        self._unready: frozenset[str] = frozenset()  # likewise, the files that were being written
        self._scanned_number = 0  # likewise, the snapshot
        self._recent: set[str] | None = None  # the names that differ from the snapshot of our scan before
        self._checked_at = -math.inf  # when we last scanned everything
        self._is_scan_failing = self._is_polling = False
        self._rewatch_at = -math.inf

    def note_change(self) -> None:
        """The library has changed in a way that may have caused no event."""
        self._changed.set()

    async def run(self, on_scanned: Callable[[], Awaitable[None]]) -> None:
        await self.needed.wait()
        try:
            while True:
                await self._scan_once_settled()
                self.calm.set()
                await on_scanned()
                if await wait_for_event(self._changed, self._seconds_until_next_scan()):
                    self.calm.clear()
        finally:
            await self._events.close()

    def _on_events(self, names: Collection[str]) -> None:
        """A file that is being written is polled, or a log that never rests would hold up all others."""
        self._add_hints(names)
        if any(name not in self._unready and not self._is_excluded(name) for name in names):
            self._changed.set()

    def _add_hints(self, names: Collection[str] | None) -> None:
        if (
            self._hinted is None
            or names is None
            or ROOT in names
            or len(self._hinted) + len(names) > _MOST_HINTS
        ):
            self._hinted = None
        else:
            self._hinted.update(names)

    def _is_excluded(self, name: str) -> bool:
        excludes = self._library.excludes
        return excludes.matches(name, is_folder=False) and excludes.matches(name, is_folder=True)

    @property
    def _sees_all(self) -> bool:
        return self._events.covers(self._folders) and not self._is_scan_failing

    def _next_check_at(self) -> float:
        least, factor = (_CHECK_SECONDS, _CHECK_FACTOR) if self._sees_all else (_POLL_SECONDS, _POLL_FACTOR)
        return self._checked_at + max(least, factor * self._library.listing_seconds)

    def _seconds_until_next_scan(self) -> float:
        seconds = self._next_check_at() - time.monotonic()
        return min(seconds, _POLL_SECONDS) if self._unready and self._sees_all else seconds

    async def _scan_once_settled(self) -> None:
        burst_ends = time.monotonic() + _LONGEST_BURST_SECONDS
        if self._changed.is_set() and self._hinted is not None and len(self._hinted) == 1:
            self._changed.clear()
            await wait_for_event(self._changed, _LONE_CHANGE_SECONDS)
        while True:
            while self._changed.is_set() and time.monotonic() < burst_ends:
                self._changed.clear()
                await wait_for_event(self._changed, _QUIET_SECONDS)
            self._changed.clear()
            await self._scan()
            if not await self._watch_new_folders():
                return
            self._changed.set()  # what happened in them before they were watched caused no event
            if time.monotonic() >= burst_ends:
                return

    async def _scan(self) -> None:
        hints = None
        if self._hinted is not None and self._sees_all and time.monotonic() < self._next_check_at():
            hints = Hints(frozenset(self._hinted), self._unwatched)
        self._hinted, self._unwatched = set(), frozenset()
        try:
            snapshot = await self._library.rescan(hints, settled=True, fresh=True)
        except (OSError, InputError) as error:
            if not self._is_scan_failing:
                log.error("cannot scan the library: %s", printable(str(error)))
            self._is_scan_failing = True
            return
        finally:
            if hints is None:
                self._checked_at = time.monotonic()
        self._is_scan_failing = False
        self._unready, self._folders = snapshot.named("unready"), snapshot.named("folder")
        self._recent = self._library.history.changed_between(self._scanned_number, snapshot.number)
        self._scanned_number = snapshot.number

    async def _watch_new_folders(self) -> bool:
        """Returns whether a new watch was set up."""
        if self._is_scan_failing or self._events.covers(self._folders) or time.monotonic() < self._rewatch_at:
            return False
        try:
            unwatched = await self._events.watch(self._folders)
        except CannotWatchError as error:
            if not self._is_polling:
                log.warning("cannot watch the library, so it is polled: %s", printable(str(error)))
            self._is_polling = True
            self._rewatch_at = time.monotonic() + _REWATCH_SECONDS
            return False
        self._is_polling = False
        if ROOT in unwatched or self._recent is None:
            self._hinted = None
        else:  # all that we know of the new folders is recent, and may be gone already
            self._unwatched = unwatched
            self._add_hints(self._recent - {ROOT})
        return True
