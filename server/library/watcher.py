"""Notices when the library changes: by the system's events where those can be had, and else by scanning."""

import asyncio
import contextlib
import logging
import os
import re
import time
from collections.abc import Awaitable, Callable
from pathlib import Path

from hushcast.concurrency import supervise, wait_for_event
from hushcast.errors import InputError, printable
from hushcast.server.library.library import Library
from hushcast.server.library.snapshot import Snapshot

log = logging.getLogger("hushcast")

_QUIET_SECONDS, _LONGEST_BURST_SECONDS = 0.5, 30.0  # a burst of changes has settled after either
# With no event, the library is still scanned: after so many seconds, or so many times what a scan takes.
_POLL_SECONDS, _POLL_FACTOR = 2.0, 100
_CHECK_SECONDS, _CHECK_FACTOR = 60.0, 500
_EVENT_STEP_MS, _ROOT_CHECK_MS = 100, 2000
_REWATCH_SECONDS = 30.0
# On these, another machine's writes cause no event here.
_REMOTE_SYSTEMS = re.compile(r"nfs|cifs|smb|fuse\.|9p|ceph|afs|lustre|gpfs|virtiofs|vboxsf")


class Watcher:
    """Scans the library once each burst of changes has settled. It does nothing until it is `needed`."""

    def __init__(self, library: Library, state: Path) -> None:
        self._library = library
        self._state = str(state.resolve())
        self.needed = asyncio.Event()
        self.calm = asyncio.Event()
        self.calm.set()
        self._stirred = asyncio.Event()
        self._has_events = self._must_poll = False
        self._judged_number: int | None = None  # of the snapshot that `_must_poll` is for
        self._trouble: str | None = None
        self._unready: frozenset[str] = frozenset()  # the files that our last scan found being written

    async def run(self, on_scanned: Callable[[], Awaitable[None]]) -> None:
        await self.needed.wait()
        await self._scan()
        await supervise(self._scan_when_due(on_scanned), self._listen())

    async def _scan_when_due(self, on_scanned: Callable[[], Awaitable[None]]) -> None:
        while True:
            hears_all = self._has_events and not self._unready
            least, factor = (_CHECK_SECONDS, _CHECK_FACTOR) if hears_all else (_POLL_SECONDS, _POLL_FACTOR)
            if await self._is_stirred_within(max(least, factor * self._library.listing_seconds)):
                self.calm.clear()
                burst_ends = time.monotonic() + _LONGEST_BURST_SECONDS
                while time.monotonic() < burst_ends and await self._is_stirred_within(_QUIET_SECONDS):
                    pass
            await self._scan()
            self.calm.set()
            await on_scanned()

    async def _is_stirred_within(self, seconds: float) -> bool:
        was_stirred = await wait_for_event(self._stirred, seconds)
        self._stirred.clear()
        return was_stirred

    async def _scan(self) -> None:
        try:
            self._unready = (await self._library.rescan(settled=True, fresh=True)).unready
            self._trouble = None
        except (OSError, InputError) as error:
            if str(error) != self._trouble:
                log.error("cannot scan the library: %s", printable(str(error)))
            self._trouble = str(error)

    async def _listen(self) -> None:
        has_warned = False
        while True:
            pause = _REWATCH_SECONDS
            try:
                if root := await self._watchable_root():
                    await self._listen_to(root)
                    pause = 0
            except Exception as error:  # watchfiles raises many kinds, some in groups
                if self._has_events:  # one event has failed, as for a name that is not UTF-8
                    pause = _QUIET_SECONDS
                elif not has_warned:
                    log.warning("cannot watch the library, so it is polled: %s", printable(str(error)))
                    has_warned = True
            if self._has_events:
                self._has_events = False
                self._stirred.set()
            await asyncio.sleep(pause)

    async def _watchable_root(self) -> tuple[int, int] | None:
        """The identity of the library's folder, unless it is gone or must be polled."""
        root, snapshot = self._library.root, self._library.snapshot
        if snapshot.number != self._judged_number:
            self._must_poll = await asyncio.to_thread(
                lambda: _has_remote_part(root) or _has_link_out(root, snapshot)
            )
            self._judged_number = snapshot.number
        return None if self._must_poll else _identity(root)

    async def _listen_to(self, root: tuple[int, int]) -> None:
        """Returns when that is no longer the watchable root, as after a mount."""
        from watchfiles import awatch  # only a server with followers pays for this

        folder = self._library.root.resolve()
        events = awatch(
            folder,
            watch_filter=lambda _, path: not (path + os.sep).startswith(self._state + os.sep),
            debounce=_EVENT_STEP_MS,
            step=_EVENT_STEP_MS,
            rust_timeout=_ROOT_CHECK_MS,
            yield_on_timeout=True,
            ignore_permission_denied=True,
        )
        async with contextlib.aclosing(events):
            async for changes in events:
                # A file that is being written is polled, or a log that never rests would hold up all others.
                names = {os.path.relpath(path, folder) for _, path in changes} - self._unready
                if names or not self._has_events:  # what changed before the watch began caused no event
                    self._stirred.set()
                self._has_events = True
                if await self._watchable_root() != root:
                    return


def _has_link_out(root: Path, snapshot: Snapshot) -> bool:
    """watchfiles follows links, so one to a folder elsewhere could have it watch the whole machine."""
    inside = os.path.join(os.path.realpath(root), "")
    links = (os.path.join(root, name) for name, node in snapshot.nodes.items() if node.kind == "link")
    return any(
        os.path.isdir(link) and not os.path.join(os.path.realpath(link), "").startswith(inside)
        for link in links
    )


def _identity(folder: Path) -> tuple[int, int] | None:
    try:
        status = folder.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def _has_remote_part(root: Path) -> bool:
    """Whether the folder is on a network file system, or has one mounted below it. Only Linux tells."""
    try:
        lines = os.fsdecode(Path("/proc/self/mounts").read_bytes()).split("\n")
    except OSError:
        return False
    root, systems = root.resolve(), {}
    for _, place, system, *_ in (line.split(" ") for line in lines if line):
        systems[Path(re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), place))] = system
    own = next((systems[folder] for folder in (root, *root.parents) if folder in systems), "")
    below = [system for place, system in systems.items() if place.is_relative_to(root)]
    return any(map(_REMOTE_SYSTEMS.match, [own, *below]))
