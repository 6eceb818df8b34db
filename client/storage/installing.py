"""Gives verified content its names.

A file gets its name only when it is whole. It takes no other file's place unless that is asked for, or the
other was put there earlier in the same run.
"""

import contextlib
import errno
import os
import stat
import threading
import time
from collections.abc import Collection, Mapping, Sequence

from hushcast.client.storage.folder import Folder, failure_of, staging_within
from hushcast.client.storage.partial import Partial
from hushcast.content.descriptors import FILE_FLAGS
from hushcast.content.flushing import flush
from hushcast.content.hashes import HashCache
from hushcast.content.scanning import MODE_BITS, scan
from hushcast.content.sources import Source
from hushcast.content.stamps import Stamp, is_executable, stamp_of
from hushcast.protocol.catalogue import Entry

_READ_BITS = stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH
_READ_TO_EXECUTE_SHIFT = 2
_EXECUTE_BITS = _READ_BITS >> _READ_TO_EXECUTE_SHIFT
_NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)


class Installer:
    """The `Destination` of `get`, which gives each file its name as soon as the file is verified.

    With `sync`, each file is flushed to the disk first.
    """

    stage_whole = None

    def __init__(self, folder: Folder, *, overwrite: bool, sync: bool) -> None:
        self._folder = folder
        self.overwrite = overwrite
        self._sync = sync
        self._replaceable: dict[str, Stamp] = {}  # by name: files that may go even without `overwrite`

    def list_files(self, cache: HashCache, stop: threading.Event) -> dict[str, Source]:
        files = scan(self._folder.path, stop).files
        if not stop.is_set():
            cache.forget_all_but(files)
        return files

    def take_renamed(self, missing: Sequence[Entry], hashes: Mapping[str, str]) -> Collection[str]:
        return ()  # `get` takes no name away

    def make_room(self, lacking: Collection[str], stop: threading.Event) -> Collection[str]:
        return ()

    def obstacle(self, name: str) -> str | None:
        *parts, leaf = name.split("/")
        try:
            with self._folder.open_subfolder(parts, create=False) as parent:
                if not os.access(".", os.W_OK, dir_fd=parent, effective_ids=True):
                    return "its folder is read-only; make it writable, or choose another with --into"
                status = os.stat(leaf, dir_fd=parent, follow_symlinks=False)
        except FileNotFoundError:
            return None
        except OSError as error:
            return failure_of(error).message
        if stat.S_ISDIR(status.st_mode):
            return "a folder has that name; move it away"
        return (
            None if self._may_replace(name, status) else failure_of(FileExistsError(errno.EEXIST, "")).message
        )

    def install(self, partial: Partial, entry: Entry, *, as_copy: bool) -> Stamp:
        """Make a verified partial, or a copy of it, the entry's file. Returns the stamp that it then has."""
        with self._folder.open_subfolder(entry.name.split("/")[:-1], create=True) as parent:
            try:
                stamp = self._install_from(partial.staging, partial, entry, parent, as_copy)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                with staging_within(parent) as staging:  # of another disk, which is mounted there
                    stamp = self._install_from(staging, partial, entry, parent, as_copy=True)
            if self._sync:
                flush(parent)
        self._replaceable[entry.name] = stamp
        return stamp

    def keep_in_place(self, entry: Entry, stamp: Stamp) -> Stamp | None:
        """Give the file the entry's executable bit. One that has other names must be replaced for that."""
        if is_executable(stamp) == entry.executable:
            return stamp
        *parts, leaf = entry.name.split("/")
        with contextlib.suppress(OSError):  # it is another's file, or this disk keeps no modes
            with self._folder.open_subfolder(parts, create=False) as parent:
                descriptor = os.open(leaf, FILE_FLAGS, dir_fd=parent)
            try:
                status = os.fstat(descriptor)
                if stamp_of(status) != stamp:
                    return stamp
                if status.st_nlink > 1:
                    self._replaceable[entry.name] = stamp
                    return None
                os.fchmod(descriptor, _with_executable_bit(stat.S_IMODE(status.st_mode), entry.executable))
                return stamp_of(os.fstat(descriptor))
            finally:
                os.close(descriptor)
        return stamp

    def _may_replace(self, name: str, status: os.stat_result) -> bool:
        return self.overwrite or self._replaceable.get(name) == stamp_of(status)

    def _install_from(
        self, staging: int, partial: Partial, entry: Entry, parent: int, as_copy: bool
    ) -> Stamp:
        leaf = entry.name.rpartition("/")[2]
        with partial.staged_in(staging, as_copy=as_copy) as (staged, descriptor):
            replaced = self._replaced_file(entry.name, parent, leaf)
            with contextlib.suppress(PermissionError):  # FAT and some shares keep neither
                os.utime(descriptor, ns=(time.time_ns(), entry.mtime_ns))
            with contextlib.suppress(PermissionError):
                self._set_mode(descriptor, entry, replaced)
            if self._sync:
                flush(descriptor)
            if self.overwrite or replaced:
                os.rename(staged, leaf, src_dir_fd=staging, dst_dir_fd=parent)
            else:
                _rename_without_replacing(staging, staged, parent, leaf)
            return stamp_of(os.fstat(descriptor))

    def _replaced_file(self, name: str, parent: int, leaf: str) -> os.stat_result | None:
        """The regular file that has this name, if it may be replaced."""
        if self.overwrite or name in self._replaceable:
            with contextlib.suppress(FileNotFoundError):
                status = os.stat(leaf, dir_fd=parent, follow_symlinks=False)
                if stat.S_ISREG(status.st_mode) and self._may_replace(name, status):
                    return status
        return None

    def _set_mode(self, descriptor: int, entry: Entry, replaced: os.stat_result | None) -> None:
        """A file that takes another's place keeps that one's mode, and its owner if we may set that."""
        if replaced or entry.executable:
            mode = (replaced or os.fstat(descriptor)).st_mode & MODE_BITS
            os.fchmod(descriptor, _with_executable_bit(mode, entry.executable))
        if replaced:
            with contextlib.suppress(OSError):
                os.fchown(descriptor, replaced.st_uid, replaced.st_gid)


def _with_executable_bit(mode: int, executable: bool) -> int:
    """If the bit has to be set, it is for all who may read the file."""
    if bool(mode & stat.S_IXUSR) == executable:
        return mode
    return mode | (mode & _READ_BITS) >> _READ_TO_EXECUTE_SHIFT if executable else mode & ~_EXECUTE_BITS


def _rename_without_replacing(old_folder: int, old_name: str, new_folder: int, new_name: str) -> None:
    """Raises `FileExistsError` if the name is taken. A hard link checks that in the same step."""
    try:
        os.link(old_name, new_name, src_dir_fd=old_folder, dst_dir_fd=new_folder, follow_symlinks=False)
    except OSError as error:
        if error.errno not in _NO_HARD_LINKS:
            raise
        try:
            os.stat(new_name, dir_fd=new_folder, follow_symlinks=False)
        except FileNotFoundError:
            os.rename(old_name, new_name, src_dir_fd=old_folder, dst_dir_fd=new_folder)
        else:
            raise FileExistsError(errno.EEXIST, "") from None
    else:
        os.unlink(old_name, dir_fd=old_folder)
