"""Carries out a plan, in the one order that loses nothing, wherever the power is cut.

1. New folders are made, and new files are put together in the staging folder. The disk is flushed.
2. The files get their names, and new links are made. The disk is flushed.
3. The switches are made, each in one step. The disk is flushed.
4. What the library lacks is deleted, but only if nothing has failed.
5. Folders get their modes and times. The disk is flushed.

What a switch puts in place is first built in the staging folder, with all that is below it. So are the small
files of a new top-level folder, as they arrive. Such a folder is flushed and gets its name before step 1.
"""

import contextlib
import itertools
import os
import posixpath
import stat
import threading
from collections.abc import Callable, Collection, Container, Iterable, Iterator, Mapping
from pathlib import Path

from hushcast import stages
from hushcast.client.mirroring.editing import Editor, has_mode_and_time
from hushcast.client.mirroring.new_folders import NewFolder
from hushcast.client.mirroring.plan import NOT_EMPTY, SAME_NAME, Plan, Step
from hushcast.client.mirroring.switches import order_switches
from hushcast.client.mirroring.unlocking import UnlockedFolders
from hushcast.client.mirroring.whole_files import WholeFiles
from hushcast.client.results import Failure
from hushcast.client.storage.folder import failure_of
from hushcast.client.storage.partial import partial_name
from hushcast.client.storage.staging import NEW_FOLDERS, take_apart_new_folders
from hushcast.client.sync_results import Change
from hushcast.content.flushing import CAN_FLUSH_DISKS, flush_disk
from hushcast.content.names import all_parents, nearest_in
from hushcast.content.scanning import MODE_BITS, ROOT, STAGING
from hushcast.content.stamps import clamped, mtime_of, stamp_of
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.causes import Cause

_CHANGED_HERE = Failure(Cause.OTHER, "a file changed here during the update; run the same command again")


# The files to put in place, by name. One that has been renamed in the library comes with its old name. The
# others are verified downloads in the staging folder.
NewFiles = Mapping[str, str | None]


class _FailedError(Exception):
    """Ends the work on one name."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class _StoppedError(Exception):
    """Ends the whole update between two steps."""


class Applier:
    """Applies one plan. It reports what it has done, by name, in `done`, `failures` and `stamps`."""

    def __init__(self, plan: Plan, root: Path, editor: Editor, unlocked: UnlockedFolders) -> None:
        self._plan = plan
        self._root = root
        self._editor = editor
        self._unlocked = unlocked
        self._stop = threading.Event()
        self._numbers = itertools.count()
        self._built_as: dict[str, str] = {}  # by switch that is not made yet: its name in a staging folder
        self._stagings: set[str] = set()  # those that have been made
        self._held: Collection[str] = ()
        self._is_flushed = True
        self.whole_files = WholeFiles(plan)
        self.moved_folders: list[NewFolder] = []  # their files are not in `stamps`
        self.done: dict[str, Change] = {}
        self.failures = dict(plan.failures)
        self.stamps = self.whole_files.stamps  # of the files that are new, or have a new mode or time
        self.is_inexact = False  # the disk could not hold some mode or time

    def delete_early(self, spared: Collection[str], stop: threading.Event) -> None:
        """For `--delete-before`. The `spared` files are needed for new ones, and go at the usual time.

        Nothing is deleted if the update is already known to fail.
        """
        if self.failures or order_switches(self._plan, ()).held:
            return
        self._stop, later = stop, {*spared, *all_parents(spared)}
        with contextlib.suppress(_StoppedError):
            self._delete([name for name in self._plan.deletions if name not in later])

    def apply(
        self,
        files: NewFiles,
        clear_staging: Callable[[], None],
        may_move: bool,
        stop: threading.Event,
    ) -> None:
        """With `may_move`, a renamed file may leave its old name before it has its new one."""
        self._stop = stop
        try:
            self._add(files, may_move)
            self._switch()
            if not self.failures:
                self._delete(self._plan.deletions)
            clear_staging()
            self._try_each(reversed(self._plan.target.named("folder")), self._finish_folder)
            self._unlocked.restore()
            self._is_flushed = False  # also for what an earlier run, or the user, has left unflushed
            self._flush()
        except _StoppedError:
            pass
        finally:
            for name in [name for name in self.done if self._built_as and nearest_in(name, self._built_as)]:
                del self.done[name]

    def _move_new_folders(self) -> NewFiles:
        """Returns the files of those that cannot be moved, which are then downloads like any other."""
        built = self.whole_files.new_folders.built
        if not built:
            return {}
        self.whole_files.new_folders.close()
        self._is_flushed = False
        self._flush()
        for name in self._each(sorted(built)):
            with contextlib.suppress(OSError):  # making it in the usual way will tell why
                if built[name].is_ready and self._editor.status_of(name) is None:
                    self._editor.rename(f"{STAGING}/{NEW_FOLDERS}/{name}", name)
                    self._note_moved(built.pop(name))
        take_apart_new_folders(self._root)
        return {entry.name: None for folder in built.values() for entry in folder.files}

    def _note_moved(self, folder: NewFolder) -> None:
        self.moved_folders.append(folder)
        for name in folder.folders:
            self._note(name)
        for entry in folder.files:
            self.done[entry.name] = Change(entry.name, "file", "created")

    def _add(self, files: NewFiles, may_move: bool) -> None:
        plan = self._plan
        self._hold_back()
        self._built_as = {name: self._temporary_name(name) for name in plan.switches.difference(self._held)}
        self._unlock_above([*plan.changes, *files])
        if unmoved := self._move_new_folders():
            files = {**files, **unmoved}
        self._try_each(self._changed("folder"), self._make_folder)
        with self._editor.keeping_folders_open():
            temporaries = self._stage_files(files, may_move)
            self._flush()
            self._try_each(
                stages.counting("installing", files),
                lambda name: self._give_name(temporaries.get(name) or self._download_of(name), name),
            )
            self._try_each(self._changed("file", besides=self.done), self._retouch)
        self._hold_back()
        self._try_each(reversed(self._changed("link")), self._make_link)
        self._flush()

    def _hold_back(self) -> list[str]:
        """Note what must wait, given all that has failed so far. Returns the other switches, in order."""
        switches, held = order_switches(self._plan, self.failures.keys() - set(self._held))
        held = {name: why for name, why in held.items() if name in self._built_as or name not in self.done}
        self._held = {*self._held, *held}
        self.failures = held | self.failures
        return [name for name in switches if name not in self._held]

    def _make_folder(self, name: str) -> None:
        place = self._place_of(name)
        if self._plan.changes[name].action == "created" and self._editor.is_alias(place):
            raise _FailedError(SAME_NAME)
        self._editor.make_folder(place, self._plan.target.nodes[name].mode)
        if self._plan.changes[name].action == "created" or name in self._plan.switches:
            self._note(name)  # a mere change of mode is noted once the mode is final

    def _stage_files(self, files: NewFiles, may_move: bool) -> dict[str, str]:
        """Give each new file a name of its own in a staging folder, and its mode and time.

        Returns those names, but not where a download has kept its own.
        """
        entries, temporaries = self._plan.target.files, {}
        names = [name for name in files if name not in self.stamps]  # the others have been prepared
        last_user = {files[name] or entries[name].digest: name for name in self._each(names)}
        if files:
            self._is_flushed = False

        def stage(name: str) -> None:
            entry, source = entries[name], files[name] or self._download_of(name)
            temporary = self._stage_file(
                source, name, last_user[files[name] or entry.digest] == name, may_move
            )
            self._set_mode_and_time(temporary, entry)
            if not CAN_FLUSH_DISKS:
                self._editor.flush_file(temporary)
            if temporary != source:
                temporaries[name] = temporary

        self._try_each(stages.counting("setting times", names), stage)
        return temporaries

    def _stage_file(self, source: str, name: str, is_last_user: bool, may_move: bool) -> str:
        may_reuse = is_last_user and self._staging_for(source) == self._staging_for(name)
        is_download = source not in self._plan.local.scan.files
        if is_download and may_reuse:
            return source
        temporary = self._temporary_name(name)
        if not is_download:
            self._check_unchanged(source)
        if may_reuse:
            with contextlib.suppress(OSError):  # not every disk has hard links
                self._editor.make_hard_link(source, temporary)
                return temporary
        if may_reuse and may_move:
            self._unlock_above([source])
            self._editor.rename(source, temporary)
        else:
            self._editor.copy(source, temporary)
        return temporary

    def _retouch(self, name: str) -> None:
        """Give a file that has the right bytes its mode and time."""
        local, entry = self._plan.local, self._plan.target.files[name]
        self._check_unchanged(entry.name)
        status = self._set_mode_and_time(entry.name, entry)
        before = local.mode_of(entry.name), mtime_of(local.scan.files[entry.name].stamp)
        if (status.st_mode & MODE_BITS, clamped(status.st_mtime_ns)) != before:
            self._note(entry.name)

    def _make_link(self, name: str) -> None:
        node, temporary = self._plan.target.nodes[name], self._temporary_name(name)
        self._editor.make_link(temporary, node.target, node.mtime_ns)
        status, ours = self._editor.status_of(temporary), self._plan.local.lookup(name)
        if status and ours == node._replace(mtime_ns=clamped(status.st_mtime_ns)):
            self.is_inexact = True
        else:
            self._give_name(temporary, name)

    def _give_name(self, temporary: str, name: str) -> None:
        place = self._place_of(name)
        if not self._plan.local.lookup(name) and self._editor.is_alias(place):
            raise _FailedError(SAME_NAME)
        self._editor.rename(temporary, place)
        self._note(name)

    def _switch(self) -> None:
        plan = self._plan
        for name in self._each(self._hold_back()):
            self._attempt(name, self._make_switch)
            if name in self.failures:  # the order of the others may rely on it
                self._hold_back()
        for name in plan.deletions:
            if (switch := nearest_in(name, plan.switches)) and switch not in self.failures:
                self.done[name] = Change(name, plan.local.kind_of(name), "deleted")
        self._flush()

    def _make_switch(self, name: str) -> None:
        plan, editor = self._plan, self._editor
        if plan.local.kind_of(name) == "folder":
            contents = [each for each in plan.deletions if each.startswith(f"{name}/")]
            for folder in [
                name,
                *(each for each in reversed(contents) if plan.local.kind_of(each) == "folder"),
            ]:
                self._unlocked.unlock(folder)
            if not {f"{name}/{each}" for each in editor.names_in(name)} <= set(contents):
                raise _FailedError(NOT_EMPTY)
        if "folder" in (plan.local.kind_of(name), plan.changes[name].kind):
            editor.exchange(self._built_as[name], name)  # what was there goes with the staging folder
        else:
            editor.rename(self._built_as[name], name)
        del self._built_as[name]
        self._is_flushed = False

    def _delete(self, names: Collection[str]) -> None:
        names = [name for name in names if name not in self.done]
        self._unlock_above(names)
        for name in self._stoppable(names):
            self._attempt(name, self._remove)

    def _remove(self, name: str) -> None:
        self._editor.remove(name)
        self.done[name] = Change(name, self._plan.local.kind_of(name), "deleted")

    def _finish_folder(self, name: str) -> None:
        plan = self._plan
        if name in plan.local.other_mounts:
            return
        node, ours = plan.target.nodes[name], plan.local.lookup(name)
        try:
            status = self._editor.set_mode_and_time(name, node.mode, node.mtime_ns, is_folder=True)
        except PermissionError:
            if name != ROOT:
                raise
            self.is_inexact = True  # the folder is another user's, and we may only write to it
            return
        self.is_inexact |= status.st_mode & MODE_BITS != node.mode
        mode_before = self._unlocked.modes.pop(name, ours.mode if ours else 0) & MODE_BITS
        if name not in self.done and status.st_mode & MODE_BITS != mode_before:
            self.done[name] = Change(name, "folder", "updated")

    def _set_mode_and_time(self, place: str, entry: Entry) -> os.stat_result:
        mode = self._plan.target.mode_of(entry)
        status = self._editor.set_mode_and_time(place, mode, entry.mtime_ns, is_folder=False)
        self.stamps[entry.name] = stamp_of(status)
        self.is_inexact |= not has_mode_and_time(status, mode, entry.mtime_ns)
        return status

    def _check_unchanged(self, file: str) -> None:
        status = self._editor.status_of(file)
        if status is None or stamp_of(status) != self._plan.local.scan.files[file].stamp:
            raise _FailedError(_CHANGED_HERE)

    def _changed(self, kind: str, besides: Container[str] = ()) -> list[str]:
        """Each comes after its parent."""
        changes = self._plan.changes
        return sorted(name for name, change in changes.items() if change.kind == kind and name not in besides)

    def _download_of(self, name: str) -> str:
        return f"{STAGING}/{partial_name(self._plan.target.files[name].digest)}"

    def _place_of(self, name: str) -> str:
        """Where a name is to be made: in its own place, unless it is part of a switch."""
        switch = nearest_in(name, self._built_as) if self._built_as else None
        return name if switch is None else self._built_as[switch] + name.removeprefix(switch)

    def _staging_for(self, name: str) -> str:
        """A rename cannot cross mounts, so each has a staging folder."""
        mounts = self._plan.local.named_mounts
        mount = nearest_in(posixpath.dirname(name), mounts) if mounts else None
        return STAGING if mount is None else f"{mount}/{STAGING}"

    def _temporary_name(self, name: str) -> str:
        staging, number = self._staging_for(name), next(self._numbers)
        if staging not in self._stagings:
            self._unlock_above([staging])
            self._editor.make_folder(staging, stat.S_IRWXU)
            self._stagings.add(staging)
        return f"{staging}/new-{number}"

    def _unlock_above(self, names: Collection[str]) -> None:
        """Of the folders above these names, unlock those that the update may change."""
        plan, deleted = self._plan, set(self._plan.deletions)
        for folder in [ROOT, *sorted(all_parents(names))] if names else ():
            if folder in plan.target or folder in deleted:
                self._unlocked.unlock(folder)

    def _note(self, name: str) -> None:
        self.done[name] = Change(name, *(self._plan.changes.get(name) or Step("file", "updated")))
        self._is_flushed = False

    def _flush(self) -> None:
        if not self._is_flushed:
            stages.announce("flushing the disk")
            for mount in (ROOT, *self._plan.local.named_mounts):
                flush_disk(self._root / mount)
            self._is_flushed = True

    def _each(self, names: Iterable[str]) -> Iterator[str]:
        """Those of the names that neither have failed, nor lie below one that has."""
        for name in self._stoppable(names):
            if not (self.failures and (ROOT in self.failures or nearest_in(name, self.failures))):
                yield name

    def _stoppable(self, names: Iterable[str]) -> Iterator[str]:
        for name in names:
            if self._stop.is_set():
                raise _StoppedError
            yield name

    def _try_each(self, names: Iterable[str], step: Callable[[str], None]) -> None:
        for name in self._each(names):
            self._attempt(name, step)

    def _attempt(self, name: str, step: Callable[[str], None]) -> None:
        try:
            step(name)
        except _FailedError as error:
            self.failures[name] = error.failure
        except OSError as error:
            self.failures[name] = failure_of(error)
