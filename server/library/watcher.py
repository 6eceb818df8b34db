"""Decides when the library is updated with nobody asking: after each burst of changes, and now and then.

Each view that is in use has bursts of its own. So a change outside a scope does not delay its followers.
"""

import asyncio
import contextlib
import logging
import time
from collections.abc import Awaitable, Callable, Iterator
from dataclasses import dataclass, field

from hushcast.concurrency import wait_for_event
from hushcast.errors import InputError, printable
from hushcast.server.library.library import Library
from hushcast.server.library.views import View, names_by_view

log = logging.getLogger("hushcast")

_QUIET_SECONDS = 0.5  # a burst of changes is over after this
_LONE_CHANGE_SECONDS = 0.05  # or after this, if only one name has changed
_LONGEST_BURST_SECONDS = 10.0
_READ_SECONDS = 0.025  # between two reads of the events, while they keep coming
_UPDATE_SECONDS = 2.0  # finds a disk that has come or gone, and a file that has come to rest
# All of the library is scanned after so many seconds, or so many times what such a scan takes.
_POLL_SECONDS = 2.0
_POLL_FACTOR = 20
_CHECK_SECONDS = 60.0
_CHECK_FACTOR = 500


_OnUpdated = Callable[[View], Awaitable[None]]


@dataclass(eq=False)
class _Watch:
    """What the watcher knows of one view."""

    view: View
    connections: int = 0
    recent: set[str] = field(default_factory=set)  # the names with events that it has yet to look at
    calm: asyncio.Event = field(default_factory=asyncio.Event)  # no burst is under way

    def __post_init__(self) -> None:
        self.calm.set()

    @property
    def is_over(self) -> bool:
        return self.view.scope is not None and not self.connections


class Watcher:
    """Keeps the library's snapshots current."""

    def __init__(self, library: Library) -> None:
        self._library = library
        self._scanner = library.scanner
        self._has_followers = False
        self._logged_cause = ""  # of polling
        self._whole = _Watch(library.index.whole)
        self._watches = {self._whole.view: self._whole}
        self._unstarted: asyncio.Queue[_Watch] = asyncio.Queue()
        self._unstarted.put_nowait(self._whole)
        self.calm = self._whole.calm

    def is_calm(self, view: View) -> bool:
        """Whether no burst is under way in a view that is in use."""
        return self._watches[view].calm.is_set()

    def on_follower(self) -> None:
        """Polling is of use only to followers, since anyone else gets a scan of its own."""
        if not self._has_followers:
            self._has_followers = True
            self._whole.view.news.set()

    @contextlib.contextmanager
    def watching(self, view: View) -> Iterator[None]:
        """Keep a view current while a connection uses it."""
        if view not in self._watches:
            self._watches[view] = _Watch(view)
            self._unstarted.put_nowait(self._watches[view])
        watch = self._watches[view]
        watch.connections += 1
        try:
            yield
        finally:
            watch.connections -= 1
            if watch.is_over:
                view.news.set()

    async def run(self, on_updated: _OnUpdated) -> None:
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._keep_reading_events())
            while True:
                tasks.create_task(self._keep_current(await self._unstarted.get(), on_updated))

    async def _keep_reading_events(self) -> None:
        scanned = self._library.scanned  # a scan takes events too
        while True:
            await self._scanner.events.wait(scanned, _UPDATE_SECONDS)
            scanned.clear()
            await asyncio.sleep(_READ_SECONDS)
            await self._hand_out_events()

    async def _hand_out_events(self) -> None:
        """Without the files that are being written, or a log that never rests would hold up all others."""
        recent = await asyncio.to_thread(self._scanner.events.take_recent) - self._whole.view.unready
        if not recent:
            return
        by_view = await asyncio.to_thread(names_by_view, recent, list(self._watches))
        for view, names in (by_view | {self._whole.view: recent}).items():
            if watch := self._watches.get(view):
                watch.recent |= names
                view.news.set()

    async def _keep_current(self, watch: _Watch, on_updated: _OnUpdated) -> None:
        view = watch.view
        told = 0  # the number of a snapshot
        while not watch.is_over:
            self._log_polling()
            await self._wait_for_change(watch)
            if watch.is_over:
                break
            has_client_updated = told != view.snapshot.number and not view.is_behind
            if not (watch.calm.is_set() and has_client_updated):
                await self._update(view)
            view.news.clear()
            watch.calm.set()
            if told != view.snapshot.number:
                told = view.snapshot.number
                await on_updated(view)
        del self._watches[view]

    def _log_polling(self) -> None:
        if self._has_followers and self._logged_cause != self._scanner.why_polled:
            self._logged_cause = self._scanner.why_polled
            log.warning("cannot watch the library, so it is polled: %s", self._logged_cause)

    async def _wait_for_change(self, watch: _Watch) -> None:
        if not ((names := await self._recent_names(watch)) or watch.view.is_behind):
            await wait_for_event(watch.view.news, self._seconds_until_update(watch.view))
            names = await self._recent_names(watch)
        if names:
            watch.calm.clear()
            await self._wait_for_quiet(watch, names)

    async def _wait_for_quiet(self, watch: _Watch, names: set[str]) -> None:
        began_at = changed_at = time.monotonic()
        while time.monotonic() < began_at + _LONGEST_BURST_SECONDS:
            await asyncio.sleep(_READ_SECONDS)
            if recent := await self._recent_names(watch):
                names |= recent
                changed_at = time.monotonic()
            if time.monotonic() - changed_at >= (_QUIET_SECONDS if len(names) > 1 else _LONE_CHANGE_SECONDS):
                return

    async def _recent_names(self, watch: _Watch) -> set[str]:
        await self._hand_out_events()
        recent = watch.recent - watch.view.unready
        watch.recent = set()
        return recent

    def _seconds_until_update(self, view: View) -> float | None:
        """If nothing happens. What causes no event is found for all views by the whole library's updates."""
        if view.scope:
            return _UPDATE_SECONDS if view.unready else None
        if self._scanner.is_polled or self._library.has_failed:
            return max(self._next_scan_at() - time.monotonic(), _POLL_SECONDS)
        return _UPDATE_SECONDS

    def _next_scan_at(self) -> float:
        scanner = self._scanner
        if self._has_followers and (scanner.is_polled or self._library.has_failed):
            return scanner.scanned_at + max(_POLL_SECONDS, _POLL_FACTOR * scanner.scan_seconds)
        return scanner.scanned_at + max(_CHECK_SECONDS, _CHECK_FACTOR * scanner.scan_seconds)

    async def _update(self, view: View) -> None:
        had_failed = self._library.has_failed
        everything = not view.scope and time.monotonic() >= self._next_scan_at()
        try:
            await self._library.update(view, everything=everything, in_background=True)
            await self._library.wait_for_writers(view)
        except (OSError, InputError) as error:
            if not had_failed:
                log.error("cannot scan the library: %s", printable(str(error)))
            await self._library.index.catch_up(view)
