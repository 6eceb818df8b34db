"""Makes, changes and removes single names below a folder. No step follows a link, and none is recursive."""

import contextlib
import errno
import os
import stat
import time
from collections.abc import Iterator

from hushcast.client.storage.folder import FILE_FLAGS, SUBFOLDER_FLAGS, Folder, staging_within
from hushcast.content.scanning import MODE_BITS

_NEW_FOLDER_MODE = 0o700  # until it is filled, and gets its own


class Editor:
    """Changes one name at a time, given below the folder or as `.`. Each method may raise `OSError`."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder

    def status_of(self, name: str) -> os.stat_result | None:
        """None if nothing has this name."""
        with contextlib.suppress(FileNotFoundError, NotADirectoryError), self._beside(name) as (parent, leaf):
            return os.stat(leaf, dir_fd=parent, follow_symlinks=False)
        return None

    def is_folder(self, name: str) -> bool:
        status = self.status_of(name)
        return status is not None and stat.S_ISDIR(status.st_mode)

    def is_empty(self, name: str) -> bool:
        with self._folder.open_subfolder(name.split("/"), create=False) as descriptor:
            return not os.listdir(descriptor)

    def make_folder(self, name: str) -> None:
        """In the place of any file or link of that name."""
        if not self.is_folder(name):
            self.remove(name)
            with self._beside(name, create=True) as (parent, leaf):
                os.mkdir(leaf, _NEW_FOLDER_MODE, dir_fd=parent)

    def make_link(self, name: str, target: bytes, mtime_ns: int, staging: int) -> None:
        """It is made in the staging folder, so that it takes the place of a file or link in one step."""
        with self._beside(name, create=True) as (parent, leaf):
            try:
                _link_by_way_of(staging, target, mtime_ns, parent, leaf)
            except OSError as error:
                if error.errno != errno.EXDEV:
                    raise
                with staging_within(parent) as nearby:
                    _link_by_way_of(nearby, target, mtime_ns, parent, leaf)

    def remove(self, name: str) -> None:
        """A file, a link or an empty folder, if it is there and on the folder's own file system."""
        if status := self.status_of(name):
            with self._beside(name) as (parent, leaf):
                if os.fstat(parent).st_dev != os.fstat(self._folder.descriptor).st_dev:
                    raise OSError(
                        errno.EBUSY, "it is on another file system than --into, so it is left alone"
                    )
                (os.rmdir if stat.S_ISDIR(status.st_mode) else os.unlink)(leaf, dir_fd=parent)

    def unlock(self, name: str) -> None:
        """If it is a folder, let its owner write to it."""
        status = self.status_of(name)
        if status and stat.S_ISDIR(status.st_mode) and status.st_mode & stat.S_IRWXU != stat.S_IRWXU:
            with self._beside(name) as (parent, leaf):
                os.chmod(leaf, stat.S_IMODE(status.st_mode) | stat.S_IRWXU, dir_fd=parent)

    def set_mode_and_time(self, name: str, mode: int, mtime_ns: int, *, is_folder: bool) -> None:
        flags = SUBFOLDER_FLAGS if is_folder else FILE_FLAGS
        with self._beside(name) as (parent, leaf):
            descriptor = os.open(leaf, flags, dir_fd=parent)
        try:
            status = os.fstat(descriptor)
            if status.st_mode & MODE_BITS != mode:
                # A folder's set-group-id bit is how its owner shares it with a group here.
                os.fchmod(descriptor, mode | (status.st_mode & stat.S_ISGID if is_folder else 0))
            if status.st_mtime_ns != mtime_ns:
                os.utime(descriptor, ns=(status.st_atime_ns, mtime_ns))
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def _beside(self, name: str, create: bool = False) -> Iterator[tuple[int, str]]:
        """A descriptor of the name's folder, and its last part."""
        *parts, leaf = name.split("/")
        with self._folder.open_subfolder(parts, create=create) as parent:
            yield parent, leaf


def _link_by_way_of(staging: int, target: bytes, mtime_ns: int, parent: int, leaf: str) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink("link", dir_fd=staging)
    os.symlink(target, b"link", dir_fd=staging)
    try:
        os.utime("link", ns=(time.time_ns(), mtime_ns), dir_fd=staging, follow_symlinks=False)
        os.rename("link", leaf, src_dir_fd=staging, dst_dir_fd=parent)
    except OSError:
        os.unlink("link", dir_fd=staging)
        raise
