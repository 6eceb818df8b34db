"""Makes sure that what has been written is on the disk, and so outlasts a power cut. Two rules apply.

Bytes count as stored only after a flush that covered them has succeeded. When a write to the disk fails,
Linux marks the pages clean, keeps them in memory, and reports the error once. Reading the file back, or
flushing it again, then succeeds and proves nothing. The bytes must be written again.

`syncfs` flushes a whole file system in one call, but is used only where it is known to work. On most FUSE
file systems it does nothing, while `fsync` of each file works.
"""

import contextlib
import ctypes
import errno
import fcntl
import os
import re
import sys
from collections import defaultdict
from collections.abc import Collection, Iterator, Sized
from pathlib import Path

from hushcast.content.descriptors import FILE_FLAGS, closing_descriptor, open_below
from hushcast.content.mounts import mount_points
from hushcast.content.names import nearest_in
from hushcast.content.scanning import ROOT

_SYSTEMS_WITH_SYNCFS = {"bcachefs", "btrfs", "ext2", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs"}
_FIRST_LINUX_WITH_SYNCFS_ERRORS = (5, 8)
_MOST_SINGLE_FLUSHES = 32  # for more names, flushing the whole disk is quicker
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.ENOTTY)
_GONE = (errno.ENOENT, errno.ENOTDIR, errno.ELOOP)


class Disk:
    """The file system of a folder. Open it before writing, or a flush may not tell of a failed write.

    One that `is_well_known` is local, and has a working `syncfs`.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = os.fspath(folder)
        self._descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        self.is_well_known = _has_working_syncfs(folder)

    def would_flush_all(self, names: Sized) -> bool:
        """Whether flushing so many names flushes all of the disk."""
        return self.is_well_known and len(names) > _MOST_SINGLE_FLUSHES

    def flush(self, names: Collection[str]) -> None:
        """Flush these files and folders, by their names below the folder. One that is gone needs no flush."""
        if self.would_flush_all(names):
            _syncfs(self._descriptor)
            return
        for name in names:
            try:
                descriptor = open_below(self._folder, name, FILE_FLAGS)
            except OSError as error:
                if error.errno == errno.EACCES:  # its mode shuts us out, so this is the best that we can do
                    _syncfs(self._descriptor)
                elif error.errno not in _GONE:
                    raise
            else:
                with closing_descriptor(descriptor):
                    flush(descriptor)

    def close(self) -> None:
        os.close(self._descriptor)


def flush(descriptor: int) -> None:
    """Flush one file or folder. On macOS, `fsync` alone leaves the bytes in the drive's own cache."""
    with _unless_unsupported():
        os.fsync(descriptor)
    if full_fsync := getattr(fcntl, "F_FULLFSYNC", None):
        with _unless_unsupported():
            fcntl.fcntl(descriptor, full_fsync)


def flush_path(path: Path) -> None:
    with closing_descriptor(os.open(path, os.O_RDONLY | os.O_NONBLOCK)) as descriptor:
        flush(descriptor)


def flush_files(root: Path, names: Collection[str]) -> None:
    """Flush files that others have written below a folder, on whichever disks they are."""
    top, by_mount = root.resolve(), defaultdict(list)
    mounts = {str(place.relative_to(top)) for place in mount_points() if top in place.parents}
    for name in names:
        mount = nearest_in(name.rpartition("/")[0], mounts) if mounts else None
        by_mount[mount or ROOT].append(name.removeprefix(f"{mount}/") if mount else name)
    for mount, on_mount in by_mount.items():
        with contextlib.closing(Disk(top / mount)) as disk:
            disk.flush(on_mount)


def drop_cached_bytes(root: Path, name: str) -> None:
    """Have the next read of a file show what is on the disk, and not what a failed write left in memory."""
    with contextlib.suppress(OSError), closing_descriptor(open_below(str(root), name, FILE_FLAGS)) as file:
        if sys.platform == "linux":
            os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)


def _has_working_syncfs(folder: Path) -> bool:
    version = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2]))
    if sys.platform != "linux" or version < _FIRST_LINUX_WITH_SYNCFS_ERRORS:
        return False
    top, systems = folder.resolve(), mount_points()
    return (
        next((systems[each] for each in (top, *top.parents) if each in systems), "") in _SYSTEMS_WITH_SYNCFS
    )


def _syncfs(descriptor: int) -> None:
    if sys.platform != "linux":
        os.sync()
    elif ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))


@contextlib.contextmanager
def _unless_unsupported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
