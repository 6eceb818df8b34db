"""The folder that a client fetches into, and the lock that keeps two processes from working on it at once."""

import asyncio
import contextlib
import errno
import fcntl
import logging
import os
from collections.abc import AsyncIterator
from pathlib import Path

from hushcast.client.planning.plan import DIFFERENT_FILE, NO_FOLDER
from hushcast.client.results import Failure, StuckError
from hushcast.content.scanning import STAGING
from hushcast.protocol.causes import Cause

log = logging.getLogger("hushcast")

_POLL_SECONDS = 0.1


class Folder:
    """An open folder, which is made if need be."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.mkdir(parents=True, exist_ok=True)
        self.descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)

    def close(self) -> None:
        os.close(self.descriptor)

    def remove_empty_staging(self) -> None:
        with contextlib.suppress(OSError):
            os.rmdir(STAGING, dir_fd=self.descriptor)

    def free_bytes(self) -> int | None:
        """The space left on the disk, or None where the file system does not say."""
        status = os.fstatvfs(self.descriptor)
        blocks = status.f_bfree if os.geteuid() == 0 else status.f_bavail
        return blocks * status.f_frsize if status.f_blocks else None


@contextlib.asynccontextmanager
async def locked_folder(path: Path) -> AsyncIterator[Folder]:
    """The folder, for this process alone. An `OSError` meanwhile is raised as a `StuckError`."""
    try:
        with contextlib.closing(Folder(path)) as folder:
            await wait_for_lock(folder.descriptor, "another `hushcast get` or `sync` into the same folder")
            yield folder
    except OSError as error:
        cause, message = failure_of(error)
        if isinstance(error, FileExistsError):
            message = "it is not a folder"
        raise StuckError(cause, f"cannot write to {path}: {message}") from None


async def wait_for_lock(descriptor: int, holder: str) -> None:
    """Lock an open file or folder until it is closed. `holder` tells the user whom we may be waiting for."""
    if not _try_lock(descriptor):
        log.warning("waiting for %s to end", holder)
        while not _try_lock(descriptor):
            await asyncio.sleep(_POLL_SECONDS)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # this file system has no locks
    return True


def failure_of(error: OSError) -> Failure:
    """The cause of a failed write, and its cure."""
    match error.errno:
        case errno.EEXIST:
            return DIFFERENT_FILE
        case errno.ENOTDIR | errno.ELOOP:
            return NO_FOLDER
        case errno.ENOSPC | errno.EDQUOT:
            return Failure(
                Cause.DISK_FULL, "the disk is full; free some space and run the same command to resume"
            )
        case errno.EACCES | errno.EPERM | errno.EROFS:
            cure = "make the folder writable, or choose another with --into"
            return Failure(Cause.NOT_WRITABLE, f"{error.strerror}; {cure}")
        case errno.EIO:
            return Failure(Cause.OTHER, f"{error.strerror}; check the disk, and run the same command again")
        case _:
            return Failure(Cause.OTHER, error.strerror or str(error))
