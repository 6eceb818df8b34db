"""Decides when the library is updated with nobody asking: after each burst of changes, and now and then."""

import asyncio
import logging
import time
from collections.abc import Awaitable, Callable

from hushcast.errors import InputError, printable
from hushcast.server.library.library import Library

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


class Watcher:
    """Keeps the library's snapshot current."""

    def __init__(self, library: Library) -> None:
        self._library = library
        self._scanner = library.scanner
        self._has_followers = False
        self.calm = asyncio.Event()  # no burst is under way
        self.calm.set()

    def on_follower(self) -> None:
        """Polling is of use only to followers, since anyone else gets a scan of its own."""
        if not self._has_followers:
            self._has_followers = True
            self._library.news.set()

    async def run(self, on_updated: Callable[[], Awaitable[None]]) -> None:
        told = 0  # the number of a snapshot
        logged = ""
        while True:
            if self._has_followers and logged != self._scanner.why_polled:
                logged = self._scanner.why_polled
                log.warning("cannot watch the library, so it is polled: %s", logged)
            await self._wait_for_change()
            has_client_updated = told != self._library.snapshot.number
            if not (self.calm.is_set() and has_client_updated):
                await self._update()
            self._library.news.clear()
            self.calm.set()
            if told != self._library.snapshot.number:
                told = self._library.snapshot.number
                await on_updated()

    async def _wait_for_change(self) -> None:
        news = self._library.news
        is_blind = self._scanner.is_polled or self._library.has_failed
        seconds = self._next_scan_at() - time.monotonic()
        deadline = time.monotonic() + (max(seconds, _POLL_SECONDS) if is_blind else _UPDATE_SECONDS)
        while not (names := await self._recent_names()):
            if news.is_set() or time.monotonic() >= deadline:
                return
            await self._scanner.events.wait(news, deadline - time.monotonic())
            await asyncio.sleep(_READ_SECONDS)
        self.calm.clear()
        await self._wait_for_quiet(names)

    async def _wait_for_quiet(self, names: set[str]) -> None:
        began_at = changed_at = time.monotonic()
        while time.monotonic() < began_at + _LONGEST_BURST_SECONDS:
            await asyncio.sleep(_READ_SECONDS)
            if recent := await self._recent_names():
                names |= recent
                changed_at = time.monotonic()
            if time.monotonic() - changed_at >= (_QUIET_SECONDS if len(names) > 1 else _LONE_CHANGE_SECONDS):
                return

    async def _recent_names(self) -> set[str]:
        """Without the files that are being written, or a log that never rests would hold up all others."""
        recent = await asyncio.to_thread(self._scanner.events.take_recent)
        return recent - self._library.snapshot.named("unready")

    def _next_scan_at(self) -> float:
        scanner = self._scanner
        if self._has_followers and (scanner.is_polled or self._library.has_failed):
            return scanner.scanned_at + max(_POLL_SECONDS, _POLL_FACTOR * scanner.scan_seconds)
        return scanner.scanned_at + max(_CHECK_SECONDS, _CHECK_FACTOR * scanner.scan_seconds)

    async def _update(self) -> None:
        had_failed = self._library.has_failed
        try:
            await self._library.update(
                everything=time.monotonic() >= self._next_scan_at(), in_background=True
            )
            await self._library.wait_for_writers()
        except (OSError, InputError) as error:
            if not had_failed:
                log.error("cannot scan the library: %s", printable(str(error)))
