"""Makes sure that what has been written is on the disk, and so outlasts a power cut."""

import contextlib
import errno
import fcntl
import os
import sys
from collections.abc import Collection, Iterator
from pathlib import Path

from hushcast.content.descriptors import closing_descriptor

CAN_FLUSH_DISKS = sys.platform == "linux"  # elsewhere each file must be flushed by itself
_MOST_SINGLE_FILES = 32  # for more, flushing the whole disk is quicker
_UNSUPPORTED = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.ENOTTY, errno.EROFS)


def flush(descriptor: int) -> None:
    """Flush one file or folder. On macOS, `fsync` alone leaves the bytes in the drive's own cache."""
    with _unless_unsupported():
        os.fsync(descriptor)
    if full_fsync := getattr(fcntl, "F_FULLFSYNC", None):
        with _unless_unsupported():
            fcntl.fcntl(descriptor, full_fsync)


def flush_path(path: Path) -> None:
    with _opened(path) as descriptor:
        flush(descriptor)


def flush_disk(folder: Path) -> None:
    """Flush all of the file system that a folder is on."""
    with _opened(folder) as descriptor:
        if CAN_FLUSH_DISKS:
            import ctypes

            if ctypes.CDLL(None, use_errno=True).syncfs(descriptor):
                raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
        else:
            os.sync()
        flush(descriptor)  # FUSE hands this on to its daemon, and not `syncfs`


def flush_files(root: Path, names: Collection[str]) -> None:
    """Flush the bytes of some files below a folder. A file that is gone needs no flush."""
    if len(names) <= _MOST_SINGLE_FILES or not CAN_FLUSH_DISKS:
        for name in names:
            with contextlib.suppress(FileNotFoundError):
                flush_path(root / name)
        return
    folders = {}  # by device
    for parent in {name.rpartition("/")[0] for name in names}:
        with contextlib.suppress(FileNotFoundError):
            folders[(root / parent).stat().st_dev] = root / parent
    for folder in folders.values():
        flush_disk(folder)


def _opened(path: Path) -> contextlib.AbstractContextManager[int]:
    return closing_descriptor(os.open(path, os.O_RDONLY | os.O_NONBLOCK))


@contextlib.contextmanager
def _unless_unsupported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise
