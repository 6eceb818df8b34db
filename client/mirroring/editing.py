"""Makes, changes and removes single names below a folder. No step follows a link."""

import contextlib
import ctypes
import errno
import os
import stat
import time
from collections.abc import Callable, Iterator
from typing import ParamSpec

from hushcast.client.storage.folder import Folder
from hushcast.client.storage.partial import copy_with_holes
from hushcast.content.descriptors import FILE_FLAGS, FOLDER_FLAGS, closing_descriptor
from hushcast.content.flushing import flush
from hushcast.content.scanning import MODE_BITS
from hushcast.content.stamps import clamped

_P = ParamSpec("_P")
_MOST_OPEN_FOLDERS = 8
_RENAME_EXCHANGE = 2  # from Linux's headers
_CANNOT_EXCHANGE = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)


class Editor:
    """Changes one name at a time, given below the folder or as `.`. Each method may raise `OSError`.

    A method that makes a name also makes the folders above it that are missing.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._kept_open: dict[str, int] | None = None  # descriptors, by folder

    @contextlib.contextmanager
    def keeping_folders_open(self) -> Iterator[None]:
        """Speeds up the work on many files. No folder may be renamed or removed meanwhile."""
        self._kept_open = kept = dict[str, int]()
        try:
            yield
        finally:
            self._kept_open = None
            for descriptor in kept.values():
                os.close(descriptor)

    def status_of(self, name: str) -> os.stat_result | None:
        """None if nothing has this name."""
        try:
            with self._beside(name) as (parent, leaf):
                return os.stat(leaf, dir_fd=parent, follow_symlinks=False)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names_in(self, folder: str) -> list[str]:
        with self._folder.open_subfolder(folder.split("/"), create=False) as descriptor:
            return os.listdir(descriptor)

    def is_alias(self, name: str) -> bool:
        """Whether the disk takes this name for another that is there, as one that ignores case does."""
        try:
            with self._beside(name) as (parent, leaf):
                is_there = os.access(leaf, os.F_OK, dir_fd=parent, effective_ids=True, follow_symlinks=False)
        except (FileNotFoundError, NotADirectoryError):
            return False
        return is_there and leaf not in self.names_in(name.rpartition("/")[0] or ".")

    def make_folder(self, name: str, mode: int) -> None:
        """Or give the folder that is there this mode. Either way its owner may write to it."""
        with self._beside(name, create=True) as (parent, leaf), contextlib.suppress(FileExistsError):
            os.mkdir(leaf, stat.S_IRWXU, dir_fd=parent)
        with contextlib.suppress(PermissionError):  # `set_mode_and_time` will tell whether that matters
            self.set_mode_and_time(name, mode | stat.S_IRWXU, None, is_folder=True)

    def make_link(self, name: str, target: bytes, mtime_ns: int) -> None:
        with self._beside(name, create=True) as (parent, leaf):
            os.symlink(target, os.fsencode(leaf), dir_fd=parent)
            os.utime(leaf, ns=(time.time_ns(), mtime_ns), dir_fd=parent, follow_symlinks=False)

    def make_hard_link(self, old: str, new: str) -> None:
        with self._beside(old) as (old_parent, old_leaf), self._beside(new) as (new_parent, new_leaf):
            os.link(old_leaf, new_leaf, src_dir_fd=old_parent, dst_dir_fd=new_parent, follow_symlinks=False)

    def copy(self, old: str, new: str) -> None:
        """Make a new file with the bytes and the holes of another."""
        with (
            self._opened(old, FILE_FLAGS) as original,
            self._opened(new, os.O_RDWR | os.O_CREAT | os.O_EXCL) as copy,
        ):
            copy_with_holes(original, copy, os.fstat(original).st_size)

    def flush_file(self, name: str) -> None:
        with self._opened(name, FILE_FLAGS) as descriptor:
            flush(descriptor)

    def rename(self, old: str, new: str) -> None:
        """A file or link takes the place of another in one step."""
        with self._beside(old) as (old_parent, old_leaf), self._beside(new, create=True) as (parent, leaf):
            os.rename(old_leaf, leaf, src_dir_fd=old_parent, dst_dir_fd=parent)

    def exchange(self, one: str, other: str) -> None:
        """Swap two names of any kinds: in one step where the system can, and otherwise in three."""
        with self._beside(one) as (one_parent, one_leaf), self._beside(other) as (other_parent, other_leaf):
            if _exchange_at_once(one_parent, one_leaf, other_parent, other_leaf):
                return
        self.rename(other, f"{one}.old")
        try:
            self.rename(one, other)
        except OSError:
            self.rename(f"{one}.old", other)
            raise
        self.rename(f"{one}.old", one)

    def remove(self, name: str) -> None:
        """A file, a link or an empty folder, if it is there."""
        if status := self.status_of(name):
            with self._beside(name) as (parent, leaf):
                (os.rmdir if stat.S_ISDIR(status.st_mode) else os.unlink)(leaf, dir_fd=parent)

    def set_folder_mode(self, name: str, mode: int) -> None:
        """This works even for a folder that cannot be opened."""
        with self._beside(name) as (parent, leaf):
            if stat.S_ISDIR(os.stat(leaf, dir_fd=parent, follow_symlinks=False).st_mode):
                os.chmod(leaf, mode, dir_fd=parent)

    def set_mode_and_time(
        self, name: str, mode: int, mtime_ns: int | None, *, is_folder: bool
    ) -> os.stat_result:
        """Returns what the name then has, since some disks cannot hold every mode or time."""
        with self._opened(name, FOLDER_FLAGS if is_folder else FILE_FLAGS) as descriptor:
            return set_mode_and_time(descriptor, mode, mtime_ns)

    def _opened(self, name: str, flags: int) -> contextlib.AbstractContextManager[int]:
        with self._beside(name) as (parent, leaf):
            return closing_descriptor(os.open(leaf, flags, 0o600, dir_fd=parent))

    def _beside(self, name: str, create: bool = False) -> contextlib.AbstractContextManager[tuple[int, str]]:
        """A descriptor of the name's folder, and its last part."""
        kept = self._kept_open
        if kept is None:
            return self._briefly_beside(name, create)
        folder, _, leaf = name.rpartition("/")
        if (descriptor := kept.pop(folder, None)) is None:
            if len(kept) >= _MOST_OPEN_FOLDERS:
                os.close(kept.pop(next(iter(kept))))  # the one that was used the longest ago
            with self._briefly_beside(name, create) as (parent, _):
                descriptor = os.dup(parent)
        kept[folder] = descriptor
        return contextlib.nullcontext((descriptor, leaf))

    @contextlib.contextmanager
    def _briefly_beside(self, name: str, create: bool) -> Iterator[tuple[int, str]]:
        *parts, leaf = name.split("/")
        with self._folder.open_subfolder(parts, create=create) as parent:
            yield parent, leaf


def set_mode_and_time(descriptor: int, mode: int, mtime_ns: int | None) -> os.stat_result:
    """As the method of `Editor`, for something that is open."""
    status = os.fstat(descriptor)
    if mtime_ns is not None and status.st_mtime_ns != mtime_ns:
        _unless_the_disk_cannot(status, os.utime, descriptor, ns=(status.st_atime_ns, mtime_ns))
    if status.st_mode & MODE_BITS != mode:
        # A folder's set-group-id bit is how its owner shares it with a group here.
        shared = status.st_mode & stat.S_ISGID if stat.S_ISDIR(status.st_mode) else 0
        _unless_the_disk_cannot(status, os.fchmod, descriptor, mode | shared)
    return os.fstat(descriptor)


def has_mode_and_time(status: os.stat_result, mode: int, mtime_ns: int) -> bool:
    return status.st_mode & MODE_BITS == mode and clamped(status.st_mtime_ns) == mtime_ns


def _unless_the_disk_cannot(
    status: os.stat_result, change: Callable[_P, None], *arguments: _P.args, **options: _P.kwargs
) -> None:
    """FAT and some shares refuse modes and times even to a file's owner."""
    try:
        change(*arguments, **options)
    except OSError as error:
        is_ours = os.geteuid() in (0, status.st_uid)
        if not (error.errno in (errno.ENOTSUP, errno.ENOSYS) or (error.errno == errno.EPERM and is_ours)):
            raise


def _exchange_at_once(one_parent: int, one: str, other_parent: int, other: str) -> bool:
    renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
    if renameat2 is None:
        return False
    if renameat2(one_parent, os.fsencode(one), other_parent, os.fsencode(other), _RENAME_EXCHANGE) == 0:
        return True
    if ctypes.get_errno() in _CANNOT_EXCHANGE:
        return False
    raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
