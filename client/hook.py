"""Remembers that a hook is owed, until it has succeeded.

The record is msgpack: `[version, [name, ...]]`. Each folder and selection has one, in the cache folder. A run
holds a lock from the start of an update to the end of its hook, so that runs which overlap lose no name.
"""

import contextlib
import logging
import os
import shlex
import time
from collections.abc import Awaitable, Callable, Collection, Sequence
from pathlib import Path

import msgspec

from hushcast.client.listing import EMPTY
from hushcast.client.planning.plan import Plan
from hushcast.client.storage.folder import wait_for_lock
from hushcast.concurrency import call_in_thread
from hushcast.content.names import parents
from hushcast.content.safe_writes import write_private
from hushcast.content.scanning import ROOT
from hushcast.content.stamps import ctime_of
from hushcast.errors import HushcastError, describe, printable

log = logging.getLogger("hushcast")

VERSION = 1
_CLOCK_TICK_NS = 10**7  # by which the times of files may lag behind the clock

RunHook = Callable[[Sequence[str]], Awaitable[None]]  # is given the names, and raises `HushcastError`


class HookTimeoutError(HushcastError):
    """The hook has taken too long, and was ended."""


class OwedHook:
    """Keeps the changed names for which a hook has not yet succeeded. Its methods touch the disk."""

    def __init__(self, path: Path, run: RunHook) -> None:
        self._path = path
        self._run = run
        self._owed: frozenset[str] = frozenset()
        self._saved = self._owed  # these may be more, while an update is under way
        self._lock = contextlib.ExitStack()
        self._has_begun = False
        self._is_unrecorded = False
        self._last_run = range(0)  # the times of the files that it may have changed
        self._last_listing = EMPTY

    async def begin(self) -> None:
        """Call before an update. It waits until any other run has ended its update and its hook."""
        if self._has_begun:
            return
        with contextlib.suppress(OSError):  # then no record can be written either, which `_save` reports
            self._path.parent.mkdir(0o700, parents=True, exist_ok=True)
            lock = self._lock.enter_context(self._path.with_suffix(".lock").open("ab"))
            await wait_for_lock(lock.fileno(), "another `hushcast sync` with the same arguments")
        self._has_begun = True
        self._saved = await call_in_thread(self._load)
        self._owed = self._saved | (self._owed if self._is_unrecorded else frozenset())

    def before_changing(self, names: Collection[str]) -> None:
        """Record these names first, so that they are owed even if the process is killed right after."""
        self._save(self._saved.union(names))

    def after_changing(self, changed: Collection[str]) -> None:
        """Of the names that were about to be changed, only these were."""
        self._owed = self._owed.union(changed)
        self._save(self._owed)

    async def run_if_owed(self, on_start: Callable[[], None] = lambda: None) -> None:
        await self.begin()
        with self._lock:
            self._has_begun = False
            if self._owed:
                on_start()
                started = time.time_ns()
                try:
                    await self._run(sorted(self._owed))
                finally:
                    self._last_run = range(started - _CLOCK_TICK_NS, time.time_ns())
                self._owed = frozenset()
                await call_in_thread(self._save, self._owed)

    def loop_warnings(self, plan: Plan, changed: Collection[str]) -> list[str]:
        """Call after each update. One that undoes the hook's work makes the hook run again, without end."""
        before, self._last_listing = self._last_listing, plan.target.listing
        undone = [
            name
            for name in (changed if self._last_run else ())
            if _changed_here_at(name, plan) in self._last_run and before.agrees_with(self._last_listing, name)
        ]
        return [
            f"the command of --exec has changed {name}, which sync has now undone, so the two run in a loop; "
            f"pass --exclude {shlex.quote(f'/{name}')}"
            for name in sorted(undone)[:1]
        ]

    def _load(self) -> frozenset[str]:
        try:
            version, names = msgspec.msgpack.decode(self._path.read_bytes(), type=tuple[int, list[bytes]])
        except (FileNotFoundError, NotADirectoryError):
            return frozenset()
        except (OSError, ValueError, RecursionError, msgspec.MsgspecError):
            version, names = None, []
        # A record that cannot be read still shows that the hook is owed for something in the folder.
        return frozenset(map(os.fsdecode, names) if version == VERSION else [ROOT])

    def _save(self, names: frozenset[str]) -> None:
        if names == self._saved:
            return
        self._saved = names
        try:
            if names:
                write_private(self._path, msgspec.msgpack.encode((VERSION, sorted(map(os.fsencode, names)))))
            else:
                self._path.unlink(missing_ok=True)
            self._is_unrecorded = False
        except OSError as error:
            self._is_unrecorded = True
            log.warning(
                "cannot record whether --exec is owed, for a later run: %s", printable(describe(error))
            )


def _changed_here_at(name: str, plan: Plan) -> int:
    """As the scan found it. For a name that was missing, it is when its folder last changed."""
    found = plan.local.scan
    if name in found.files:
        return ctime_of(found.files[name].stamp)
    return next(found.nodes[each] for each in (name, *parents(name), ROOT) if each in found.nodes).mtime_ns
