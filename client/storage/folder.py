"""The folder that a client fetches into. Paths are walked from its descriptor, never through a link."""

import contextlib
import errno
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from hushcast.client.results import Failure
from hushcast.client.storage.locks import wait_for_lock
from hushcast.content.descriptors import FOLDER_FLAGS
from hushcast.content.scanning import STAGING
from hushcast.protocol.causes import Cause

NO_FOLDER = Failure(Cause.IN_THE_WAY, "a file or a link stands where a folder is needed; move it away")


class Folder:
    """An open folder, which is made if need be. One process at a time may hold its lock and write to it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        path.mkdir(parents=True, exist_ok=True)
        self.descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY)
        self._locked = False

    async def lock(self) -> None:
        await wait_for_lock(self.descriptor, "another `hushcast get` or `sync` into the same folder")
        self._locked = True

    def close(self) -> None:
        if self._locked:
            self.remove_empty_staging()
        os.close(self.descriptor)

    def remove_empty_staging(self) -> None:
        with contextlib.suppress(OSError):
            os.rmdir(STAGING, dir_fd=self.descriptor)

    def free_bytes(self) -> int | None:
        """The space left on the disk, or None where the file system does not say."""
        status = os.fstatvfs(self.descriptor)
        blocks = status.f_bfree if os.geteuid() == 0 else status.f_bavail
        return blocks * status.f_frsize if status.f_blocks else None

    @contextlib.contextmanager
    def open_subfolder(self, parts: Sequence[str], *, create: bool) -> Iterator[int]:
        """A descriptor of the folder whose path below this one has these parts."""
        parent = os.dup(self.descriptor)
        try:
            for part in parts:
                if create:
                    with contextlib.suppress(FileExistsError):
                        os.mkdir(part, dir_fd=parent)
                child = os.open(part, FOLDER_FLAGS, dir_fd=parent)
                os.close(parent)
                parent = child
            yield parent
        finally:
            os.close(parent)


@contextlib.contextmanager
def staging_within(parent: int) -> Iterator[int]:
    """A staging folder for the moment, in a folder to which nothing can be renamed from the usual one."""
    with contextlib.suppress(FileExistsError):
        os.mkdir(STAGING, 0o700, dir_fd=parent)
    descriptor = os.open(STAGING, FOLDER_FLAGS, dir_fd=parent)
    try:
        yield descriptor
    finally:
        os.close(descriptor)
        with contextlib.suppress(OSError):
            os.rmdir(STAGING, dir_fd=parent)


def failure_of(error: OSError) -> Failure:
    """The cause of a failed write, and its cure."""
    match error.errno:
        case errno.EEXIST:
            return Failure(
                Cause.IN_THE_WAY, "a different file has that name; move it away, or pass --overwrite"
            )
        case errno.ENOTDIR | errno.ELOOP:
            return NO_FOLDER
        case errno.ENOSPC | errno.EDQUOT:
            return Failure(
                Cause.DISK_FULL, "the disk is full; free some space and run the same command to resume"
            )
        case errno.EACCES | errno.EPERM | errno.EROFS:
            cure = "make the folder writable, or choose another with --into"
            return Failure(Cause.NOT_WRITABLE, f"{error.strerror}; {cure}")
        case _:
            return Failure(Cause.OTHER, error.strerror or str(error))
