"""Gives verified content its names.

A file gets its name only when it is whole. It takes no other file's place unless that is asked for, or the
other was put there earlier in the same run.
"""

import contextlib
import errno
import os
import stat
import time

from hushcast.client.storage.folder import FILE_FLAGS, Folder, explain, staging_within
from hushcast.client.storage.partial import Partial
from hushcast.content.scanning import MODE_BITS
from hushcast.content.sources import Stamp
from hushcast.protocol.catalogue import Entry

_READ_BITS = stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH
_READ_TO_EXECUTE_SHIFT = 2
_EXECUTE_BITS = _READ_BITS >> _READ_TO_EXECUTE_SHIFT
_NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)


class Installer:
    """Moves files from the staging folder to their places. With `sync`, each is flushed to the disk first."""

    def __init__(self, folder: Folder, *, overwrite: bool, sync: bool) -> None:
        self._folder = folder
        self.overwrite = overwrite
        self._sync = sync
        self._installed: dict[str, Stamp] = {}  # by name

    def obstacle(self, name: str) -> str | None:
        """Why a file cannot be given this name, as far as can be told before it is fetched."""
        *parts, leaf = name.split("/")
        try:
            with self._folder.open_subfolder(parts, create=False) as parent:
                if not os.access(".", os.W_OK, dir_fd=parent, effective_ids=True):
                    return "its folder is read-only; make it writable, or choose another with --into"
                status = os.stat(leaf, dir_fd=parent, follow_symlinks=False)
        except FileNotFoundError:
            return None
        except OSError as error:
            return explain(error)
        if stat.S_ISDIR(status.st_mode):
            return "a folder has that name; move it away"
        return None if self._may_replace(name, status) else explain(FileExistsError(errno.EEXIST, ""))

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
                os.fsync(parent)
        self._installed[entry.name] = stamp
        return stamp

    def refresh(self, entry: Entry, stamp: Stamp) -> Stamp:
        """Give a file that has the right bytes the entry's executable bit. Returns its stamp after that."""
        *parts, leaf = entry.name.split("/")
        with self._folder.open_subfolder(parts, create=False) as parent:
            descriptor = os.open(leaf, FILE_FLAGS, dir_fd=parent)
        try:
            status = os.fstat(descriptor)
            if Stamp.of(status) != stamp:
                return stamp
            os.fchmod(descriptor, _with_executable_bit(stat.S_IMODE(status.st_mode), entry.executable))
            return Stamp.of(os.fstat(descriptor))
        finally:
            os.close(descriptor)

    def _may_replace(self, name: str, status: os.stat_result) -> bool:
        return self.overwrite or self._installed.get(name) == Stamp.of(status)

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
                os.fsync(descriptor)
            if self.overwrite or replaced:
                os.rename(staged, leaf, src_dir_fd=staging, dst_dir_fd=parent)
            else:
                _rename_without_replacing(staging, staged, parent, leaf)
            return Stamp.of(os.fstat(descriptor))

    def _replaced_file(self, name: str, parent: int, leaf: str) -> os.stat_result | None:
        """The regular file that has this name, if it may be replaced."""
        if self.overwrite or name in self._installed:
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
