"""The client's folder: where files are staged, and how they get their names.

Every path is walked from a descriptor of the folder, never through a link. A file gets its name only
when it is whole and verified, and takes no other file's place unless that is asked for.
"""

import contextlib
import errno
import fcntl
import os
import stat
import time
from collections.abc import Iterator
from pathlib import Path

from hushcast.client.partial import Partial
from hushcast.protocol.catalogue import STAGING, Entry
from hushcast.protocol.folders import Stamp

_FOLDER = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
_COPY = "copy"  # in the staging folder: the file for a second name of the same content


class Store:
    def __init__(self, folder: Path, *, overwrite: bool, sync: bool) -> None:
        self.folder, self._overwrite, self._sync = folder, overwrite, sync
        folder.mkdir(parents=True, exist_ok=True)
        self._root = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        self._staging: int | None = None
        self._left: set[str] = set()  # the hashes of partials from before
        self._locked = False

    def lock(self) -> bool:
        """False while another process is fetching into this folder."""
        try:
            fcntl.flock(self._root, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError:
            pass  # this file system has no locks
        self._locked = True
        return True

    def close(self) -> None:
        if self._staging is not None:
            os.close(self._staging)
        if self._locked:
            with contextlib.suppress(OSError):  # it stays if it holds anything
                os.rmdir(STAGING, dir_fd=self._root)
        os.close(self._root)

    def free_bytes(self) -> int | None:
        status = os.fstatvfs(self._root)
        blocks = status.f_bfree if os.geteuid() == 0 else status.f_bavail
        return blocks * status.f_frsize if status.f_blocks else None

    def staged_bytes(self) -> int:
        """The room that partials have taken already, though not all their bytes may be final."""
        with os.scandir(self.folder / STAGING) as entries:
            return sum(512 * entry.stat(follow_symlinks=False).st_blocks for entry in entries)

    def partial(self, entry: Entry) -> Partial:
        if self._staging is None:
            with contextlib.suppress(FileExistsError):
                os.mkdir(STAGING, 0o700, dir_fd=self._root)
            self._staging = os.open(STAGING, _FOLDER, dir_fd=self._root)
            self._left = {name.partition(".")[0] for name in os.listdir(self._staging)}
        return Partial(self._staging, entry.sha256, entry.size, entry.sha256 in self._left)

    def obstacle(self, name: str) -> str | None:
        """Why a file cannot be given this name, as far as can be told before it is fetched."""
        *folders, leaf = name.split("/")
        try:
            with self._walk(folders, create=False) as parent:
                if not os.access(".", os.W_OK, dir_fd=parent, effective_ids=True):
                    return "its folder is read-only; make it writable, or choose another with --into"
                if stat.S_ISDIR(os.stat(leaf, dir_fd=parent, follow_symlinks=False).st_mode):
                    return "a folder has that name; move it away"
        except FileNotFoundError:
            return None
        except OSError as error:
            return explain(error)
        return None if self._overwrite else explain(FileExistsError(errno.EEXIST, ""))

    def place(self, partial: Partial, entry: Entry, *, keep: bool) -> Stamp:
        """Give a verified partial the entry's name. With `keep` it gets a copy, as more names follow."""
        assert self._staging is not None
        source = _COPY if keep else partial.name
        try:
            if keep:
                self._remove_copy()
                partial.copy_to(_COPY)
            with partial.opened(source) as descriptor:
                self._finish(descriptor, entry)
                self._name(source, entry.name)
                return Stamp.of(os.fstat(descriptor))
        finally:
            if keep:
                self._remove_copy()

    def _finish(self, descriptor: int, entry: Entry) -> None:
        with contextlib.suppress(PermissionError):  # FAT and some shares keep neither
            if entry.executable:
                mode = stat.S_IMODE(os.fstat(descriptor).st_mode)
                os.fchmod(descriptor, mode | (mode & 0o444) >> 2)
            os.utime(descriptor, ns=(time.time_ns(), entry.mtime_ns))
        if self._sync:
            os.fsync(descriptor)

    def _name(self, source: str, name: str) -> None:
        *folders, leaf = name.split("/")
        with self._walk(folders, create=True) as parent:
            if self._overwrite or not self._link(source, leaf, parent):
                os.rename(source, leaf, src_dir_fd=self._staging, dst_dir_fd=parent)
            if self._sync:
                os.fsync(parent)

    def _link(self, source: str, leaf: str, parent: int) -> bool:
        """Renames without replacing. False if the name is free, but this file system has no hard links."""
        try:
            os.link(source, leaf, src_dir_fd=self._staging, dst_dir_fd=parent, follow_symlinks=False)
        except OSError as error:
            if error.errno not in (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS):
                raise
            try:
                os.stat(leaf, dir_fd=parent, follow_symlinks=False)
            except FileNotFoundError:
                return False
            raise FileExistsError(errno.EEXIST, "") from None
        os.unlink(source, dir_fd=self._staging)
        return True

    def _remove_copy(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(_COPY, dir_fd=self._staging)

    @contextlib.contextmanager
    def _walk(self, folders: list[str], *, create: bool) -> Iterator[int]:
        parent = os.dup(self._root)
        try:
            for folder in folders:
                if create:
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(folder, dir_fd=parent)
                child = os.open(folder, _FOLDER, dir_fd=parent)
                os.close(parent)
                parent = child
            yield parent
        finally:
            os.close(parent)


def explain(error: OSError) -> str:
    """The cause of a failed write, and its cure."""
    match error.errno:
        case errno.EEXIST:
            return "a different file has that name; move it away, or pass --overwrite"
        case errno.ENOTDIR | errno.ELOOP:
            return "a file or a link stands where a folder is needed; move it away"
        case errno.ENOSPC | errno.EDQUOT:
            return "the disk is full; free some space and run the same command to resume"
        case errno.EACCES | errno.EPERM | errno.EROFS:
            return f"{error.strerror}; make the folder writable, or choose another with --into"
        case errno.EXDEV:
            return "its folder is on another file system than --into; fetch it with a separate --into"
        case _:
            return error.strerror or str(error)
