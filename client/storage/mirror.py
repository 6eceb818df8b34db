"""Makes a folder like the library, around a download job that brings the files' bytes.

`prepare` compares the two. The job then installs files through the mirror, which clears their way only once
they are verified. `complete` makes the folders and links, sets modes and times, and deletes last of all.
"""

import contextlib
import os
import stat
import threading
from collections.abc import Callable, Collection, Iterable
from functools import partial
from itertools import accumulate

from hushcast.client.results import UNAVAILABLE_CAUSES, Outcome
from hushcast.client.storage.differences import Target, find_differences, find_extras, folded
from hushcast.client.storage.editing import Editor
from hushcast.client.storage.folder import Folder, explain
from hushcast.client.storage.installing import Installer
from hushcast.client.storage.partial import Partial
from hushcast.client.storage.staging import Staging
from hushcast.client.sync_results import Change, Kind
from hushcast.content.scanning import ROOT, Scan, scan
from hushcast.content.sources import Stamp
from hushcast.protocol.catalogue import Entry

_NOT_EMPTY = "a folder that is not empty has that name; move it away, or pass --delete"
_EMPTY_LIBRARY = "the library is empty there, as when a disk is not mounted, so nothing is deleted"


def plan_changes(target: Target, local: Scan, delete: bool) -> tuple[dict[str, Change], list[Change]]:
    """The differences, with failures that are certain already, and what to delete."""
    differences, extras = find_differences(target, local), find_extras(target, local) if delete else []
    for kind, cause in UNAVAILABLE_CAUSES.items():
        differences |= {name: Change(name, "file", "failed", cause) for name in target.named(kind)}
    if extras and target.is_empty:
        return {ROOT: Change(ROOT, "folder", "failed", _EMPTY_LIBRARY)}, []
    return differences, extras


class Mirror(Installer):
    """One update of a folder. It adds all that it does to `changes`, by name, and touches the disk."""

    def __init__(self, folder: Folder, changes: dict[str, Change], *, delete: bool) -> None:
        super().__init__(folder, overwrite=True, sync=False)
        self._editor = Editor(folder)
        self._changes = changes
        self._delete = delete
        self._target = Target({}, {}, ())
        self._differences: dict[str, Change] = {}
        self._extras: list[Change] = []
        self._ready_folders: set[str] = set()
        self._failures: dict[str, Change] = {}

    def prepare(self, target: Target, stop: threading.Event) -> None:
        self._target = target
        self._ready_folders = set()
        self._differences, self._extras = plan_changes(target, scan(self._folder.path, stop), self._delete)
        self._failures = {name: change for name, change in self._differences.items() if change.error}
        if ROOT in self._failures:
            self._target = Target({}, {}, ())
        doomed = [each.name for each in reversed(self._extras) if each.kind == "folder"]
        for name in [*self._target.named("folder"), *doomed]:
            with contextlib.suppress(OSError):  # what it hinders will fail, and say why
                self._editor.unlock(name)

    def obstacle(self, name: str) -> str | None:
        try:
            parents = _parents(name)
            in_the_way = next((each for each in parents if not self._editor.is_folder(each)), None)
            if in_the_way is not None:
                return None if self._target.kind_of(in_the_way) == "folder" else super().obstacle(name)
            if self._editor.is_folder(name):
                return None if self._delete or self._editor.is_empty(name) else _NOT_EMPTY
        except OSError as error:
            return explain(error)
        return super().obstacle(name)

    def install(self, partial: Partial, entry: Entry, *, as_copy: bool) -> Stamp:
        self._clear_way(entry.name)
        stamp = super().install(partial, entry, as_copy=as_copy)
        self._note(self._differences.pop(entry.name, Change(entry.name, "file", "updated")))
        return stamp

    def refresh(self, entry: Entry, stamp: Stamp) -> Stamp:
        return stamp  # `complete` sets the whole mode

    def complete(self, outcomes: Iterable[Outcome], stop: threading.Event) -> list[Change]:
        """Do all that is left once the job has ended. Returns the failures."""
        self._failures |= {
            each.name: Change(each.name, "file", "failed", each.error) for each in outcomes if each.error
        }
        with contextlib.closing(Staging(self._folder)) as staging:
            for name in sorted(self._differences.keys() - self._failures.keys()):
                if stop.is_set():
                    return []
                before = None if name in self._changes else self._state_of(name)
                self._attempt(self._differences[name], partial(self._mend, name, staging))
                # A disk that cannot hold a time or a mode would otherwise be "updated" at every run.
                if before and before == self._state_of(name):
                    self._changes.pop(name, None)
            # What a run left for files that have since changed would stay for good.
            if ROOT in self._target.nodes and not self._failures:
                staging.clear()
        if all(failure.error in UNAVAILABLE_CAUSES.values() for failure in self._failures.values()):
            self._delete_extras(self._extras, stop)
        self._folder.remove_empty_staging()
        for name in reversed(self._target.named("folder")):
            self._finish_folder(name)
        return sorted(self._failures.values(), key=lambda failure: failure.name)

    def _mend(self, name: str, staging: Staging) -> None:
        target = self._target
        if entry := target.files.get(name):
            self._editor.set_mode_and_time(name, target.mode_of(entry), entry.mtime_ns, is_folder=False)
        elif (node := target.nodes[name]).kind == "link":
            self._clear_way(name)
            self._editor.make_link(name, node.target, node.mtime_ns, staging.descriptor())
        else:
            self._make_folders([*_parents(name), name])

    def _state_of(self, name: str) -> object:
        """All that `_mend` can change of a file or a link. None for a folder, or if nothing has the name."""
        with contextlib.suppress(OSError):
            if (status := self._editor.status_of(name)) and not stat.S_ISDIR(status.st_mode):
                target = os.readlink(self._folder.path / name) if stat.S_ISLNK(status.st_mode) else None
                return status.st_mode, status.st_mtime_ns, target
        return None

    def _finish_folder(self, name: str) -> None:
        node = self._target.nodes[name]
        try:
            self._editor.set_mode_and_time(name, node.mode, node.mtime_ns, is_folder=True)
        except OSError as error:
            if name == ROOT and isinstance(error, PermissionError):  # another's folder, which we may write to
                self._changes.pop(ROOT, None)
            else:
                self._fail(name, "folder", error)

    def _clear_way(self, name: str) -> None:
        """Make the folders that a file or link is in, and remove a folder that has its name."""
        self._make_folders(_parents(name))
        if self._editor.is_folder(name):
            self._delete_extras([each for each in self._extras if each.name.startswith(name + "/")])
            if not self._editor.is_empty(name):
                raise OSError(_NOT_EMPTY)
            self._editor.remove(name)

    def _make_folders(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self._ready_folders and self._target.kind_of(name) == "folder":
                self._editor.make_folder(name)
                self._ready_folders.add(name)
                if name in self._differences:
                    self._note(self._differences[name])

    def _delete_extras(self, extras: Collection[Change], stop: threading.Event | None = None) -> None:
        spellings = {folded(name): name for name in self._target.known} if extras else {}
        for extra in extras:
            if stop and stop.is_set():
                return
            if not self._is_other_spelling(extra.name, spellings.get(folded(extra.name))):
                self._attempt(extra, partial(self._editor.remove, extra.name))

    def _is_other_spelling(self, name: str, library_name: str | None) -> bool:
        """Where the file system ignores case, an extra name may be the library's own file."""
        if library_name is None:
            return False
        with contextlib.suppress(OSError):
            ours, theirs = self._editor.status_of(name), self._editor.status_of(library_name)
            return bool(ours and theirs and os.path.samestat(ours, theirs))
        return True

    def _attempt(self, change: Change, action: Callable[[], None]) -> None:
        try:
            action()
            self._note(change)
        except OSError as error:
            self._fail(change.name, change.kind, error)

    def _note(self, change: Change) -> None:
        earlier = self._changes.get(change.name)
        if not (earlier and earlier.action == "created" and change.action == "updated"):
            self._changes[change.name] = change

    def _fail(self, name: str, kind: Kind, error: OSError) -> None:
        self._changes.pop(name, None)
        self._failures.setdefault(name, Change(name, kind, "failed", explain(error)))

    def _set_mode(self, descriptor: int, entry: Entry, replaced: os.stat_result | None) -> None:
        os.fchmod(descriptor, self._target.mode_of(entry))


def _parents(name: str) -> list[str]:
    """The folders that a name is in, from the top down."""
    return list(accumulate(name.split("/")[:-1], lambda parent, part: f"{parent}/{part}"))
