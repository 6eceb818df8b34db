"""Gives verified content its names.

A file gets its name only when it is whole, and takes no other file's place unless that is asked for.
"""

import contextlib
import errno
import os
import stat
import time

from hushcast.client.storage.folder import Folder, explain
from hushcast.client.storage.partial import Partial
from hushcast.content.sources import Stamp
from hushcast.protocol.catalogue import Entry

_READ_BITS = stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH
_READ_TO_EXECUTE_SHIFT = 2
_NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)


class Installer:
    """Moves files from the staging folder to their places. With `sync`, each is flushed to the disk first."""

    def __init__(self, folder: Folder, *, overwrite: bool, sync: bool) -> None:
        self._folder, self.overwrite, self._sync = folder, overwrite, sync

    def obstacle(self, name: str) -> str | None:
        """Why a file cannot be given this name, as far as can be told before it is fetched."""
        *parts, leaf = name.split("/")
        try:
            with self._folder.open_subfolder(parts, create=False) as parent:
                if not os.access(".", os.W_OK, dir_fd=parent, effective_ids=True):
                    return "its folder is read-only; make it writable, or choose another with --into"
                if stat.S_ISDIR(os.stat(leaf, dir_fd=parent, follow_symlinks=False).st_mode):
                    return "a folder has that name; move it away"
        except FileNotFoundError:
            return None
        except OSError as error:
            return explain(error)
        return None if self.overwrite else explain(FileExistsError(errno.EEXIST, ""))

    def install(self, partial: Partial, entry: Entry, *, as_copy: bool) -> Stamp:
        """Make a verified partial, or a copy of it, the entry's file. Returns the stamp that it then has."""
        with (
            partial.temporary_copy() if as_copy else contextlib.nullcontext(partial.name) as staged,
            partial.opened(staged) as descriptor,
        ):
            self._set_mode_and_time(descriptor, entry)
            if self._sync:
                os.fsync(descriptor)
            self._move(partial.staging, staged, entry.name)
            return Stamp.of(os.fstat(descriptor))

    def _set_mode_and_time(self, descriptor: int, entry: Entry) -> None:
        with contextlib.suppress(PermissionError):  # FAT and some shares keep neither
            if entry.executable:  # for those whom the umask lets read it
                mode = stat.S_IMODE(os.fstat(descriptor).st_mode)
                os.fchmod(descriptor, mode | (mode & _READ_BITS) >> _READ_TO_EXECUTE_SHIFT)
            os.utime(descriptor, ns=(time.time_ns(), entry.mtime_ns))

    def _move(self, staging: int, staged: str, name: str) -> None:
        *parts, leaf = name.split("/")
        with self._folder.open_subfolder(parts, create=True) as parent:
            if self.overwrite:
                os.rename(staged, leaf, src_dir_fd=staging, dst_dir_fd=parent)
            else:
                _rename_without_replacing(staging, staged, parent, leaf)
            if self._sync:
                os.fsync(parent)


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
