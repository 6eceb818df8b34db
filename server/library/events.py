"""Collects the names in the library that have changed, from one inotify instance."""

import asyncio
import errno
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress

from hushcast.concurrency import wait_for_event
from hushcast.content.scanning import ROOT
from hushcast.protocol.excludes import Excludes

if sys.platform == "linux":
    from inotify_simple import INotify, flags, masks

    # A write through `mmap` causes no event, but closing the file does.
    _WRITES = flags.MODIFY | flags.CLOSE_WRITE | flags.ATTRIB | flags.EXCL_UNLINK
    _MASK = _WRITES | flags.CREATE | flags.DELETE | masks.MOVE | flags.MOVE_SELF

_MOST_NAMES = 100_000  # beyond this, everything counts as changed
_EXPLANATIONS = {
    errno.ENOSPC: "the system's limit on watches is reached; raise fs.inotify.max_user_watches",
    errno.EMFILE: "the system's limit on inotify instances is reached; raise fs.inotify.max_user_instances",
    errno.ENOENT: "/proc is not mounted",
}


class CannotWatchError(Exception):
    """The library gives no events, and must be polled."""


class LibraryEvents:
    """Watches folders and files, and keeps the names that events have come for. Call it in threads.

    A name stands for all that is below it too. So when events have been lost, the name is `ROOT`.
    """

    def __init__(self, excludes: Excludes) -> None:
        self._excludes = excludes
        self._inotify: INotify | None = None
        self._lock = threading.Lock()
        self.watches: dict[str, int] = {}  # by name
        self._names: dict[int, tuple[str, ...]] = {}  # by watch; hard links and bind mounts share one
        self._changed: set[str] = set()
        self._excluded: set[str] = set()
        self._recent: set[str] = set()

    def watch(self, name: str, descriptor: int) -> None:
        """Watch the very file or folder that is open. Its path may by now lead elsewhere, through a link."""
        if sys.platform != "linux":
            raise CannotWatchError("only Linux gives events")
        with self._lock:
            self._read()  # or the system's queue would overflow during a long scan
            try:
                self._inotify = self._inotify or INotify()
                watch = self._inotify.add_watch(f"/proc/self/fd/{descriptor}", _MASK)
            except OSError as error:
                if error.errno == errno.EACCES:  # it has just got another mode, which is an event
                    return
                raise CannotWatchError(_EXPLANATIONS.get(error.errno or 0, error.strerror)) from None
            if self.watches.get(name) != watch:
                self._unwatch(name)
                self.watches[name] = watch
                self._names[watch] = (*self._names.get(watch, ()), name)

    def unwatch(self, names: Iterable[str]) -> None:
        with self._lock:
            for name in names:
                self._unwatch(name)

    def note(self, names: Iterable[str]) -> None:
        """Count these names as changed."""
        with self._lock:
            self._changed.update(names)

    def take_changed(self) -> set[str]:
        """The names that have changed since the last call, and are not excluded."""
        return self._take(self._changed)

    def take_excluded(self) -> set[str]:
        """Likewise, those that are excluded. They may have changed the times of their folders."""
        return self._take(self._excluded)

    def take_recent(self) -> set[str]:
        """As `take_changed`, for the one who waits for quiet."""
        return self._take(self._recent)

    async def wait(self, other: asyncio.Event, seconds: float) -> None:
        """Wait on the event loop until there are events or `other` is set, for at most this long."""
        if (inotify := self._inotify) is None:
            await wait_for_event(other, seconds)
            return
        loop = asyncio.get_running_loop()
        waiting = asyncio.create_task(wait_for_event(other, seconds))
        loop.add_reader(inotify, waiting.cancel)
        try:
            await asyncio.wait([waiting])
        finally:
            loop.remove_reader(inotify)
            waiting.cancel()

    def close(self) -> None:
        with self._lock:
            if self._inotify:
                self._inotify.close()
                self._inotify = None

    def _take(self, names: set[str]) -> set[str]:
        with self._lock:
            self._read()
            taken = names.copy()
            names.clear()
        return taken

    def _read(self) -> None:
        for watch, mask, _, leaf in self._inotify.read(timeout=0) if self._inotify else ():
            for watched in [ROOT] if mask & flags.Q_OVERFLOW else self._names.get(watch, ()):
                name = f"{watched}/{leaf}".removeprefix("./") if leaf else watched
                if leaf and self._excludes.matches(name, is_folder=bool(mask & flags.ISDIR)):
                    self._excluded.add(name)
                else:
                    self._changed.add(name)
                    self._recent.add(name)
        for names in (self._changed, self._excluded, self._recent):
            if len(names) > _MOST_NAMES:
                names.clear()
                names.add(ROOT)

    def _unwatch(self, name: str) -> None:
        if (watch := self.watches.pop(name, None)) is None:
            return
        if others := tuple(each for each in self._names.pop(watch) if each != name):
            self._names[watch] = others
        elif self._inotify:
            with suppress(OSError):  # the system has removed it, along with its file
                self._inotify.rm_watch(watch)
