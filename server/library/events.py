"""Listens for the system's events about some folders.

Each folder is watched by itself. A recursive watch would follow links, which may lead out of the library or
to a folder that is watched already, and it could not pass over a folder that is unreadable or excluded. A
listener's folders are fixed, so new folders get a listener of their own.
"""

import asyncio
import contextlib
import os
import re
from collections.abc import Callable, Collection
from pathlib import Path

from hushcast.concurrency import cancel_and_wait
from hushcast.content.mounts import mount_points, mounts_below
from hushcast.content.scanning import ROOT

_STEP_MS, _ROOT_CHECK_MS = 50, 2000
_MOST_LISTENERS = 8  # each takes a thread and an inotify instance, of which a user may have 128
# On these, another machine's writes cause no event here.
_REMOTE_SYSTEMS = re.compile(r"nfs|cifs|smb|fuse\.|9p|ceph|afs|lustre|gpfs|virtiofs|vboxsf")


class CannotWatchError(Exception):
    """The folders give no events, and must be polled."""


class FolderEvents:
    """Calls `on_changed` with the names that events have come for, or with `ROOT` when the watch is lost."""

    def __init__(self, root: Path, on_changed: Callable[[Collection[str]], None]) -> None:
        self._root = root
        self._on_changed = on_changed
        self._folders: frozenset[str] = frozenset()
        self._listeners: list[asyncio.Task[None]] = []  # each for some of the folders

    def covers(self, folders: frozenset[str]) -> bool:
        """Whether just these folders are being watched."""
        return self._is_intact and (folders is self._folders or folders == self._folders)

    async def watch(self, folders: frozenset[str]) -> frozenset[str]:
        """Watch these folders from now on. Returns those whose events may have been missed until now.

        If one of them is gone or replaced, now or later, the watch is lost, and must be set up again. Raises
        `CannotWatchError` if the folders cannot be watched.
        """
        if not (self._is_intact and self._folders <= folders and len(self._listeners) < _MOST_LISTENERS):
            await self.close()
        if await asyncio.to_thread(_has_remote_part, self._root):
            raise CannotWatchError("it is on a network file system")
        top, new = str(self._root.resolve()), folders - self._folders
        paths = [os.path.normpath(os.path.join(top, name)) for name in new]
        if not all(map(_is_utf_8, paths)):
            raise CannotWatchError("the name of one of its folders is not UTF-8")
        self._folders = folders
        self._listeners.append(listening := asyncio.create_task(self._listen(top, paths)))
        await asyncio.sleep(0)  # the watches are set up in the task's first step
        if listening.done() and (error := listening.exception()):
            raise CannotWatchError(_explain(error))
        return new

    async def close(self) -> None:
        await cancel_and_wait(self._listeners)
        self._folders, self._listeners = frozenset(), []

    @property
    def _is_intact(self) -> bool:
        return bool(self._listeners) and not any(each.done() for each in self._listeners)

    async def _listen(self, top: str, paths: list[str]) -> None:
        from watchfiles import Change, awatch  # only a server with followers pays for this

        identity = _identity(self._root)
        events = awatch(
            *paths,
            watch_filter=None,
            debounce=_STEP_MS,
            step=_STEP_MS,
            rust_timeout=_ROOT_CHECK_MS,
            yield_on_timeout=True,
            recursive=False,
            ignore_permission_denied=False,  # which would hide every error of the set-up
        )
        # The first is a folder that is gone, and the second an event that failed, as for a name not in UTF-8.
        with contextlib.suppress(FileNotFoundError, ExceptionGroup):
            async with contextlib.aclosing(events):
                async for changes in events:
                    self._on_changed({os.path.relpath(path, top) for _, path in changes})
                    replaced = {
                        os.path.relpath(path, top) for kind, path in changes if kind != Change.modified
                    }
                    if not replaced.isdisjoint(self._folders) or _identity(self._root) != identity:
                        break
        self._on_changed([ROOT])


def _explain(error: BaseException) -> str:
    if "watch limit" in str(error):
        return "the system's limit on watches is reached; raise fs.inotify.max_user_watches"
    return str(error)


def _is_utf_8(path: str) -> bool:
    return not any("\ud800" <= character <= "\udfff" for character in path)


def _identity(folder: Path) -> tuple[int, int, set[str]] | None:
    """It changes if the folder is replaced, or a disk is mounted on or below it. Neither causes an event."""
    try:
        status = folder.stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino, mounts_below(folder)


def _has_remote_part(root: Path) -> bool:
    """Whether the folder is on a network file system, or has one mounted below it."""
    root, systems = root.resolve(), mount_points()
    own = next((systems[folder] for folder in (root, *root.parents) if folder in systems), "")
    below = [system for place, system in systems.items() if place.is_relative_to(root)]
    return any(map(_REMOTE_SYSTEMS.match, [own, *below]))
