"""Puts new files and folders together in the staging folder, flushes them, and then gives them their names.

A new folder is built there whole, with its files under their own names, and is moved in one step. Naming
100,000 small files one by one would take almost as long as writing them.

A rename cannot cross mounts, so each mount that is written to has a staging folder.
"""

import contextlib
import errno
import itertools
import os
import posixpath
import stat
import threading
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial

from hushcast import stages
from hushcast.client.planning.hard_links import SharedInode
from hushcast.client.planning.plan import SAME_NAME, Plan
from hushcast.client.planning.routes import FILE
from hushcast.client.results import Failure
from hushcast.client.storage.attributes import (
    Inheritance,
    has_mode_and_time,
    set_metadata,
    set_mode,
    set_time,
)
from hushcast.client.storage.ledger import FailedError, Ledger
from hushcast.client.storage.partial import partial_name, write_all
from hushcast.client.storage.staging import NEW_NAMES
from hushcast.client.storage.writer import FolderWriter
from hushcast.content.descriptors import FILE_FLAGS, FOLDER_FLAGS, closing_descriptor
from hushcast.content.names import nearest_in, parents
from hushcast.content.scanning import MODE_BITS, ROOT, STAGING
from hushcast.content.stamps import Stamp, clamped, differ_at_most_in_ctime, mtime_of, stamp_of
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.causes import Cause

_CHANGED_HERE = Failure(Cause.OTHER, "a file changed here during the update; run the same command again")


@dataclass
class _NewFolder:
    """A folder that is being built at `staged`, and the names that it holds by now, with its own."""

    name: str
    staged: str
    folders: list[str] = field(default_factory=list)  # each after its parent
    others: list[str] = field(default_factory=list)

    def place_of(self, name: str) -> str:
        return self.staged + name[len(self.name) :]


Staged = dict[str, str | _NewFolder]  # by the name that it is to get: a file's temporary name, or a folder


class Installer:
    """Installs the files, folders and links of one plan. Of a switch, it only prepares the replacement.

    One thread may add files while another is in `install`.
    """

    def __init__(self, plan: Plan, writer: FolderWriter, ledger: Ledger) -> None:
        self._plan = plan
        self._writer = writer
        self._ledger = ledger
        self._lock = threading.Lock()
        self._numbers = itertools.count()
        self._stagings: dict[str, Inheritance] = {}  # those that have been made, by name
        self._inheritances: dict[str, Inheritance] = {}  # by folder
        self._downloads: list[Sequence[Entry]] = []  # by verified partial: its files, until they are staged
        self._staged_files: dict[str, str] = {}  # their temporary names, outside new folders
        self._new_folders: dict[str, _NewFolder] = {}  # by each folder that has been made in one
        self._made_folders: set[str] = set()  # also those that have been moved since
        self._stamps: dict[str, Stamp] = {}  # of the files that are new, or have a new mode or time
        self._restamp: set[str] = set()  # those that a rename or a deletion gives another stamp
        self._link_sources = set(plan.hard_links.linked.values())
        self._anchors: dict[str, str] = {}  # by each of those: a name of its inode in the staging folder
        self._retouched_inodes: set[SharedInode] = set()
        self.replacements: dict[str, str] = {}  # by switch: the temporary name of what it puts in place

    @property
    def has_files(self) -> bool:
        """Whether any are waiting for their names."""
        return bool(self._downloads or self._staged_files or self._new_folders)

    def add_download(self, entries: Sequence[Entry]) -> None:
        """The content of these files is a verified partial download."""
        with self._lock:
            self._downloads.append(entries)

    def add_whole(self, entry: Entry, data: memoryview) -> bool:
        """Stage a small file that has come in one piece, and is verified. Opening it once saves much time.

        Returns False if that fails. As a partial download it will then arrive, or fail with its cause.
        """
        with self._lock:
            try:
                folder = self._new_folder_with(entry.name)
                place = folder.place_of(entry.name) if folder else self.temporary_name(entry.name)
                descriptor = self._writer.create_file(place)
            except (OSError, FailedError):
                return False
            try:
                write_all(descriptor, 0, data)
                if not folder:
                    self._inherit(descriptor, entry.name)
                self._finish_file(descriptor, entry)
            except (OSError, FailedError):
                self._writer.remove(place)
                return False
            finally:
                os.close(descriptor)
            if folder:
                folder.others.append(entry.name)
            else:
                self._staged_files[entry.name] = place
            if entry.name in self._link_sources:
                self._anchors[entry.name] = place
            return True

    def add_renamed(self) -> None:
        """Stage the files that the folder has under their old names."""
        renamed = self._plan.renamed
        self._ledger.try_each(renamed, lambda name: self._stage(renamed[name], name))

    def make_folder(self, name: str) -> None:
        """Or give the folder that is there its new mode. Either way its owner may write to it."""
        if not self._new_folder_with(f"{name}/") and self._writer.status_of(name):
            self._set_folder_mode(name, name)

    def install(self) -> None:
        """Give all that has been added its name, once it is on the disk."""
        self.give_names(self.take_staged())

    def take_staged(self) -> Staged:
        """Make all that has been added ready for its name, and flush it."""
        with self._lock:
            self._writer.forget_open_folders()
            downloads, self._downloads = self._downloads, []
            for entries in stages.counting("setting times", downloads):
                self._stage_download(entries)
            linked_files = filter(self._plan.target.files.__contains__, self._plan.hard_links.linked)
            self._ledger.try_each(linked_files, self._stage_hard_link)
            files, self._staged_files = self._staged_files, {}
            new_folders = {
                each.name: each for each in self._new_folders.values() if not self._is_switch(each)
            }
            self._new_folders = {
                name: each for name, each in self._new_folders.items() if self._is_switch(each)
            }
            unflushed = self._writer.take_unflushed()
        self._writer.flush(unflushed)
        return {name: new_folders[name] for name in sorted(new_folders)} | files

    def give_names(self, staged: Staged) -> None:
        """In the order in which they are listed."""

        def give_name(name: str) -> None:
            if isinstance(each := staged[name], _NewFolder):
                self._move_folder(each)
            else:
                self._put(each, name)

        with self._lock:
            self._ledger.try_each(stages.counting("installing", staged), give_name)

    def largest_first(self, staged: Staged) -> Staged:
        """A folder is as large as its largest file."""
        files = self._plan.target.files

        def size(name: str) -> int:
            held = each.others if isinstance(each := staged[name], _NewFolder) else [name]
            return max((files[file].size for file in held if file in files), default=0)

        return {name: staged[name] for name in sorted(staged, key=size, reverse=True)}

    def retouch(self, name: str) -> None:
        """Give a file that has the right bytes its mode and time. `get` only tries, and leaves the time."""
        local, entry = self._plan.local, self._plan.target.files[name]
        before = local.mode_of(name), mtime_of(local.scan.files[name].stamp)
        if self._plan.target.policy.is_mirror:
            if self._retouch(entry, entry.mtime_ns) != before or self._has_other_metadata(name):
                self._note(name)
            return
        try:
            self._retouch(entry, before[1])
        except (OSError, FailedError):
            self._ledger.is_inexact = True

    def _retouch(self, entry: Entry, mtime_ns: int) -> tuple[int, int]:
        """Returns the mode and time that the file then has."""
        inode = self._plan.local.inodes.get(entry.name)
        if inode not in self._retouched_inodes:  # or we have changed it ourselves, by another of its names
            self._check_unchanged(entry.name)
        if inode:
            self._retouched_inodes.add(inode)
        self._restamp.add(entry.name)
        with closing_descriptor(self._writer.open_to_change(entry.name, FILE_FLAGS)) as descriptor:
            status = self._set_mode_and_time(descriptor, entry, mtime_ns)
        return status.st_mode & MODE_BITS, clamped(status.st_mtime_ns)

    def _has_other_metadata(self, name: str) -> bool:
        return self._plan.local.scan.nodes.get(name, FILE).metadata != self._plan.target.metadata_of(name)

    def make_node(self, name: str) -> None:
        """A link or a special file."""
        if self._plan.hard_links.replaces(name):
            self._put(self._new_hard_link(name), name)
            return
        node, temporary = self._plan.target.nodes[name], self._new_node(name)
        status, ours = self._writer.status_of(temporary), self._plan.local.lookup(name)
        if status and ours == node._replace(mtime_ns=clamped(status.st_mtime_ns)):
            self._ledger.is_inexact = True
        else:
            self._put(temporary, name)

    def on_switched(self, name: str) -> None:
        del self.replacements[name]
        if folder := self._new_folders.get(name):
            self._note(*folder.folders, *folder.others)
        else:
            self._note(name)

    def take_stamps(self) -> Iterator[tuple[Entry, Stamp]]:
        """The files that have been installed or retouched, with the stamps that they have by now."""
        files, done = self._plan.target.files, self._ledger.done
        while self._stamps:
            name, stamp = self._stamps.popitem()
            if name not in self._restamp:
                if name in done:
                    yield files[name], stamp
                continue
            with contextlib.suppress(PermissionError):  # its folder has the library's mode, and shuts us out
                status = self._writer.status_of(name)
                if status and differ_at_most_in_ctime(stamp, now := stamp_of(status)):
                    yield files[name], now

    # Staging

    def _stage_download(self, entries: Sequence[Entry]) -> None:
        """The last of its files takes the partial itself, and the others get copies."""
        download, names = f"{STAGING}/{partial_name(entries[0].digest)}", [entry.name for entry in entries]
        self._ledger.try_each(names[:-1], partial(self._stage, download, as_copy=True))
        self._ledger.try_each(names[-1:], partial(self._stage, download))

    def _stage(self, source: str, name: str, *, as_copy: bool = False) -> None:
        """Make a download, or a file with an old name, ready to get this name."""
        as_copy |= self._staging_for(source) != self._staging_for(name)
        if is_renamed := name in self._plan.renamed:
            self._check_unchanged(source)
            if not self._plan.target.policy.archive:
                as_copy |= self._inheritance_for(source) != self._inheritance_for(name)
        is_link_source = name in self._link_sources
        temporary = self.temporary_name(name) if as_copy or is_renamed or is_link_source else source
        if as_copy:
            self._writer.copy(source, temporary)
        elif is_renamed:
            self._take_old_file(source, temporary)
        elif is_link_source:  # a partial that has other names must never be resumed
            self._writer.rename(source, temporary)
        with closing_descriptor(self._writer.open_to_change(temporary, FILE_FLAGS)) as descriptor:
            if as_copy or not is_renamed:
                self._inherit(descriptor, name)
            self._finish_file(descriptor, self._plan.target.files[name])
        place = self._add_staged(temporary, name)
        if is_link_source:
            self._anchors[name] = place

    def _add_staged(self, temporary: str, name: str) -> str:
        """Returns where the file waits for its name."""
        if folder := self._new_folder_with(name):
            self._put(temporary, name)
            self._writer.note_change(folder.place_of(name))
            return folder.place_of(name)
        self._staged_files[name] = temporary
        return temporary

    def _stage_hard_link(self, name: str) -> None:
        temporary, source = self._new_hard_link(name), self._plan.hard_links.linked[name]
        self._stamps[name] = self._stamps[source]
        self._restamp |= {name, source}
        self._add_staged(temporary, name)

    def _new_hard_link(self, name: str) -> str:
        """A temporary name for the inode that this name is to have."""
        source = self._plan.hard_links.linked.get(name, name)
        if source not in self._anchors:
            self._anchors[source] = self._new_anchor(source)
        temporary = self.temporary_name(name)
        self._writer.make_hard_link(self._anchors[source], temporary)
        return temporary

    def _new_anchor(self, source: str) -> str:
        is_file = source in self._plan.target.files
        if source in self._plan.changes:
            if is_file:  # it would have been staged by now
                raise FailedError(self._ledger.failure_at(source) or _CHANGED_HERE)
            return self._new_node(source)
        if is_file:
            self._check_unchanged(source)
            self._stamps[source] = self._plan.local.scan.files[source].stamp
        anchor = self.temporary_name(source)
        self._writer.make_hard_link(source, anchor)
        return anchor

    def _new_node(self, name: str) -> str:
        """Make a link or special file. Returns its temporary name."""
        temporary, inheritance = self.temporary_name(name), self._inheritance_for(name)
        self._writer.make_node(
            temporary, self._plan.target.nodes[name], inheritance and inheritance.new_group
        )
        return temporary

    def _take_old_file(self, old_name: str, temporary: str) -> None:
        """It keeps its old name until the end of the update, unless the user wants room to be made first."""
        try:
            self._writer.make_hard_link(old_name, temporary)
        except OSError:  # not every disk has hard links
            move_or_copy = (
                self._writer.rename if self._plan.target.policy.delete_before else self._writer.copy
            )
            move_or_copy(old_name, temporary)

    def _finish_file(self, descriptor: int, entry: Entry) -> None:
        """A file of `get` that takes another's place keeps that one's owner, if we may set that."""
        self._set_mode_and_time(descriptor, entry, entry.mtime_ns)
        if not self._plan.target.policy.is_mirror and entry.name in self._plan.local.scan.files:
            with contextlib.suppress(OSError):
                if replaced := self._writer.status_of(entry.name):
                    os.fchown(descriptor, replaced.st_uid, replaced.st_gid)

    def _set_mode_and_time(self, descriptor: int, entry: Entry, mtime_ns: int) -> os.stat_result:
        set_time(descriptor, mtime_ns)
        status = os.fstat(descriptor)
        mode = self._plan.mode_for(entry, status.st_mode & MODE_BITS)
        if metadata := self._plan.target.metadata_of(entry.name):
            set_metadata(descriptor, mode, metadata)
            status = os.fstat(descriptor)
        elif status.st_mode & MODE_BITS != mode:
            set_id_bits = (
                0 if self._plan.target.policy.is_mirror else stat.S_IMODE(status.st_mode) & ~MODE_BITS
            )
            set_mode(descriptor, status, mode | set_id_bits)
            status = os.fstat(descriptor)
        if not mode & stat.S_IRUSR:  # it cannot be opened again to be flushed
            self._writer.flush_open_file(descriptor)
        self._stamps[entry.name] = stamp_of(status)
        self._ledger.is_inexact |= not has_mode_and_time(status, mode, mtime_ns)
        return status

    def _new_folder_with(self, name: str) -> _NewFolder | None:
        """The new folder in which this name belongs, if any. The folders above the name are made there."""
        if folder := self._new_folders.get(name.rpartition("/")[0]):
            return folder
        for each in reversed(list(itertools.takewhile(self._is_to_be_made, parents(name)))):
            folder = self._new_folders.get(posixpath.dirname(each))
            folder = folder or _NewFolder(each, self.temporary_name(each))
            self._make_in(folder, each)
        return folder

    def _is_to_be_made(self, folder: str) -> bool:
        return folder not in self._made_folders and self._plan.local.kind_of(folder) != "folder"

    def _make_in(self, folder: _NewFolder, name: str) -> None:
        place = folder.place_of(name)
        try:
            self._writer.make_folder(place)
        except FileExistsError:  # `get` fills the folder that is there, however it is spelt
            if self._plan.target.policy.is_mirror:
                raise FailedError(SAME_NAME) from None
        if name == folder.name:
            with closing_descriptor(self._writer.open_to_change(place, FOLDER_FLAGS)) as descriptor:
                self._inherit(descriptor, name)
            if self._is_switch(folder):
                self.replacements[name] = place
        self._set_folder_mode(place, name)
        self._new_folders[name] = folder
        self._made_folders.add(name)
        folder.folders.append(name)

    def _set_folder_mode(self, place: str, name: str) -> None:
        if node := self._plan.target.nodes.get(name):
            # Setting its final mode will tell whether a refusal matters.
            with contextlib.suppress(PermissionError, FailedError):
                self._writer.set_folder_mode_and_time(place, node.mode | stat.S_IRWXU, None, node.metadata)

    def _inherit(self, descriptor: int, name: str) -> None:
        if inheritance := self._inheritance_for(name):
            inheritance.pass_to(descriptor)

    def _inheritance_for(self, name: str) -> Inheritance | None:
        """What a name would have inherited in its own place, if that differs from the staging folder."""
        if self._plan.target.metadata_of(name):
            return None
        folder = name.rpartition("/")[0]
        if folder not in self._inheritances:
            self._inheritances[folder] = self._writer.inheritance_of(folder)
        inheritance = self._inheritances[folder]
        return None if inheritance == self._stagings[self._made_staging_for(name)] else inheritance

    def temporary_name(self, name: str) -> str:
        """An unused name in the staging folder, from which a rename to this name is possible."""
        return f"{self._made_staging_for(name)}/{NEW_NAMES}/{next(self._numbers)}"

    def _made_staging_for(self, name: str) -> str:
        staging = self._staging_for(name)
        if staging not in self._stagings:
            if (mount := posixpath.dirname(staging) or ROOT) in self._plan.target:
                self._writer.unlock(mount)
            for folder in (staging, f"{staging}/{NEW_NAMES}"):
                with contextlib.suppress(FileExistsError):
                    self._writer.make_folder(folder, stat.S_IRWXU)
            self._stagings[staging] = self._writer.inheritance_of(staging)
        return staging

    def _staging_for(self, name: str) -> str:
        mounts = self._plan.local.entered_mounts
        mount = nearest_in(posixpath.dirname(name), mounts) if mounts else None
        return STAGING if mount is None else f"{mount}/{STAGING}"

    # Naming

    def _move_folder(self, folder: _NewFolder) -> None:
        """If the name has been taken meanwhile, or the disk moves no folders, its files are moved singly."""
        if self._plan.target.policy.is_mirror and self._writer.other_spelling(folder.name):
            raise FailedError(SAME_NAME)
        if self._writer.status_of(folder.name) is None:
            with contextlib.suppress(OSError):
                self._writer.rename_folder(folder.staged, folder.name)
                self._note(*folder.folders, *folder.others)
                return
        self._ledger.try_each(folder.folders, self._make_in_place)
        self._ledger.try_each(folder.others, lambda name: self._put(folder.place_of(name), name))

    def _make_in_place(self, folder: str) -> None:
        with contextlib.suppress(FileExistsError):
            self._writer.make_folder(folder)
        self._set_folder_mode(folder, folder)
        self._note(folder)

    def _put(self, temporary: str, name: str) -> None:
        """Give a file or link its name: in its own place, or in the new folder that is being built for it."""
        self._restamp.add(name)
        if name in self._plan.switches:
            self.replacements[name] = temporary
        elif folder := self._new_folders.get(posixpath.dirname(name)):
            self._rename(temporary, folder.place_of(name), name)
            folder.others.append(name)
        else:
            self._rename(temporary, name, name)
            self._note(name)

    def _rename(self, temporary: str, place: str, name: str) -> None:
        plan, writer = self._plan, self._writer
        is_new = plan.local.lookup(name) is None
        if is_new and (other := writer.other_spelling(place)):
            sibling = posixpath.join(posixpath.dirname(name), posixpath.basename(other))
            if plan.target.policy.is_mirror or sibling in plan.target:
                raise FailedError(SAME_NAME)
        rename = (
            writer.rename_without_replacing if is_new and not plan.target.policy.overwrite else writer.rename
        )
        try:
            rename(temporary, place)
        except OSError as error:
            if error.errno != errno.EXDEV or name not in plan.target.files:
                raise
            self._copy_across(temporary, name, rename)

    def _copy_across(self, temporary: str, name: str, rename: Callable[[str, str], None]) -> None:
        """A folder with a quota of its own takes no rename from outside, though it is no mount."""
        staging = posixpath.join(posixpath.dirname(name), STAGING)
        copy = f"{staging}/copy"
        with contextlib.suppress(FileExistsError):
            self._writer.make_folder(staging, stat.S_IRWXU)
        try:
            self._writer.remove(copy)
            self._writer.copy(temporary, copy)
            with closing_descriptor(self._writer.open_to_change(copy, FILE_FLAGS)) as descriptor:
                self._finish_file(descriptor, self._plan.target.files[name])
                self._writer.flush_open_file(descriptor)
            rename(copy, name)
        finally:
            self._writer.remove(copy)
            self._writer.remove(staging)

    def _is_switch(self, folder: _NewFolder) -> bool:
        return folder.name in self._plan.switches

    def _check_unchanged(self, file: str) -> None:
        status = self._writer.status_of(file)
        if status is None or stamp_of(status) != self._plan.local.scan.files[file].stamp:
            raise FailedError(_CHANGED_HERE)

    def _note(self, *names: str) -> None:
        """The folders above a selection are no part of the plan."""
        changes = self._plan.changes
        self._ledger.done.update((name, changes[name]) for name in names if name in changes)
