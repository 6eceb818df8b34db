"""Makes, changes and removes single names below a folder, and flushes them. No step follows a link."""

import contextlib
import ctypes
import errno
import os
import posixpath
import stat
import time
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path

from hushcast import stages
from hushcast.client.planning.inspection import folded
from hushcast.client.storage.attributes import Inheritance, refusal_to, set_metadata, set_mode, set_time
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.partial import copy_with_holes
from hushcast.content.descriptors import FILE_FLAGS, FOLDER_FLAGS, closing_descriptor, open_below, open_folder
from hushcast.content.flushing import Disk, flush
from hushcast.content.metadata import Metadata
from hushcast.content.names import nearest_in
from hushcast.content.scanning import MODE_BITS, ROOT, STAGING, Node

_MOST_OPEN_FOLDERS = 8
_NEW_FILE_FLAGS = os.O_RDWR | os.O_CREAT | os.O_EXCL
_COMMIT = "commit"
_RENAME_EXCHANGE = 2  # from Linux's headers
_CANNOT_EXCHANGE = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)
_NO_HARD_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)

Unflushed = Mapping[str, Collection[str]]  # by mount point, the names below it


class FolderWriter:
    """Changes one name at a time, given below the folder or as `.`. Each method may raise `OSError`.

    A method that gives a name also makes the folders above it that are missing. It keeps track of what it has
    changed, so that `flush` covers just that.
    """

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._open_folders: dict[str, int] = {}  # descriptors by name; the one that was used last comes last
        self._disks = {ROOT: Disk(folder.path)}  # by mount point
        self._unflushed: dict[str, set[str]] = defaultdict(set)
        self._has_made_special_files = False
        self.mounts: Collection[str] = ()  # the mount points below the folder that may be written to
        self.locked_modes: dict[str, int] = {}  # of the folders that have been unlocked
        self.flush_error: OSError | None = None  # once there is one, no later flush proves anything

    def close(self) -> None:
        self.forget_open_folders()
        for disk in self._disks.values():
            disk.close()

    def forget_open_folders(self) -> None:
        """Call this when a folder may have been renamed or removed."""
        while self._open_folders:
            os.close(self._open_folders.popitem()[1])

    # Looking

    def status_of(self, name: str) -> os.stat_result | None:
        """None if nothing has this name."""
        try:
            parent, leaf = self._beside(name)
            return os.stat(leaf, dir_fd=parent, follow_symlinks=False)
        except (FileNotFoundError, NotADirectoryError):
            return None

    def names_in(self, folder: str) -> list[str]:
        with closing_descriptor(self._open(folder, FOLDER_FLAGS)) as descriptor:
            return os.listdir(descriptor)

    def other_spelling(self, name: str) -> str | None:
        """The name that is there, and that the disk takes this one for, as a disk that ignores case does."""
        folder, _, leaf = name.rpartition("/")
        if self.status_of(name) is None or leaf in (listed := self.names_in(folder or ROOT)):
            return None
        return name.removesuffix(leaf) + next((each for each in listed if folded(each) == folded(leaf)), leaf)

    def inheritance_of(self, folder: str) -> Inheritance:
        """A folder that is not there yet will pass on what it inherits itself."""
        while True:
            try:
                return Inheritance.of(self._open_folder(folder))
            except OSError:
                if not folder:
                    raise
                folder = folder.rpartition("/")[0]

    # Changing

    def open_to_change(self, name: str, flags: int) -> int:
        """A descriptor by which to change a file or folder, even one whose mode shuts its owner out."""
        self.note_change(name)
        try:
            return self._open(name, flags)
        except PermissionError:
            if not ((status := self.status_of(name)) and stat.S_ISREG(status.st_mode)):
                raise
        self._change_mode(name, stat.S_IMODE(status.st_mode) | stat.S_IRUSR)
        return self._open(name, flags)

    def create_file(self, name: str) -> int:
        self.note_change(name)
        return self._open(name, _NEW_FILE_FLAGS)

    def make_folder(self, name: str, mode: int = 0o777) -> None:
        parent, leaf = self._beside_changed(name)
        os.mkdir(leaf, mode, dir_fd=parent)
        self.note_change(name)

    def make_node(self, name: str, node: Node, group: int | None) -> None:
        """A link or a special file. Without metadata, it gets the `group` if it may."""
        parent, leaf = self._beside_changed(name)
        if node.metadata and node.kind == "special":
            self._has_made_special_files = True
            try:
                os.mknod(leaf, node.metadata.special_type, node.metadata.device, dir_fd=parent)
            except PermissionError as error:
                raise refusal_to("make this special file", error) from None
        else:
            os.symlink(node.target, os.fsencode(leaf), dir_fd=parent)
        if node.metadata:
            with closing_descriptor(self._open(name, os.O_PATH | os.O_NOFOLLOW)) as descriptor:
                set_metadata(descriptor, node.mode, node.metadata)
        elif group is not None:
            with contextlib.suppress(OSError):
                os.chown(leaf, -1, group, dir_fd=parent, follow_symlinks=False)
        os.utime(leaf, ns=(time.time_ns(), node.mtime_ns), dir_fd=parent, follow_symlinks=False)

    def make_hard_link(self, old: str, new: str) -> None:
        old_parent, old_leaf = self._beside(old)
        parent, leaf = self._beside_changed(new)
        os.link(old_leaf, leaf, src_dir_fd=old_parent, dst_dir_fd=parent, follow_symlinks=False)

    def copy(self, old: str, new: str) -> None:
        """Make a new file with the bytes and the holes of another."""
        with (
            closing_descriptor(self._open(old, FILE_FLAGS)) as original,
            closing_descriptor(self.create_file(new)) as copy,
        ):
            copy_with_holes(original, copy, os.fstat(original).st_size)

    def rename(self, old: str, new: str) -> None:
        """A file or link takes the place of another in one step."""
        old_parent, old_leaf = self._beside_changed(old)
        parent, leaf = self._beside_changed(new)
        os.rename(old_leaf, leaf, src_dir_fd=old_parent, dst_dir_fd=parent)

    def rename_without_replacing(self, old: str, new: str) -> None:
        """Raises `FileExistsError` if the name is taken. A hard link checks that in the same step."""
        try:
            self.make_hard_link(old, new)
        except OSError as error:
            if error.errno not in _NO_HARD_LINKS:
                raise
            if self.status_of(new):
                raise FileExistsError(errno.EEXIST, "") from None
            self.rename(old, new)
        else:
            self.remove(old)

    def rename_folder(self, old: str, new: str) -> None:
        self.rename(old, new)
        self.forget_open_folders()

    def exchange(self, one: str, other: str) -> None:
        """Swap two names of any kinds: in one step where the system can, and otherwise in three."""
        if _exchange_at_once(*self._beside_changed(one), *self._beside_changed(other)):
            self.forget_open_folders()
            return
        self.rename_folder(other, f"{one}.old")
        try:
            self.rename_folder(one, other)
        except OSError:
            self.rename_folder(f"{one}.old", other)
            raise
        self.rename_folder(f"{one}.old", one)

    def remove(self, name: str) -> None:
        """A file, a link or an empty folder, if it is there."""
        if status := self.status_of(name):
            parent, leaf = self._beside_changed(name)
            if stat.S_ISDIR(status.st_mode):
                os.rmdir(leaf, dir_fd=parent)
                self.forget_open_folders()
            else:
                os.unlink(leaf, dir_fd=parent)

    def set_folder_mode_and_time(
        self, name: str, mode: int, mtime_ns: int | None, metadata: Metadata | None
    ) -> int:
        """Returns the mode that it then has, since some disks cannot hold every mode."""
        with closing_descriptor(self._open(name, FOLDER_FLAGS)) as descriptor:
            status = os.fstat(descriptor)
            if mtime_ns is not None and mtime_ns != status.st_mtime_ns:
                self.note_change(name)
                set_time(descriptor, mtime_ns)
            if metadata and set_metadata(descriptor, mode, metadata):
                self.note_change(name)
            if metadata or status.st_mode & MODE_BITS == mode:
                return mode
            self.note_change(name)
            set_mode(descriptor, status, mode)
            return os.fstat(descriptor).st_mode & MODE_BITS

    def unlock(self, name: str) -> bool:
        """Open up a folder for its owner, until `lock_again`. Returns whether it was locked until now."""
        with contextlib.suppress(OSError):  # what a locked folder hinders will fail, and say why
            status = self.status_of(name)
            if status and stat.S_ISDIR(status.st_mode) and ~status.st_mode & stat.S_IRWXU:
                self._change_mode(name, stat.S_IMODE(status.st_mode) | stat.S_IRWXU)
                is_first_time = name not in self.locked_modes  # a disk that keeps no modes leaves it locked
                self.locked_modes.setdefault(name, stat.S_IMODE(status.st_mode))
                return is_first_time
        return False

    def lock_again(self) -> None:
        for name in sorted(self.locked_modes, key=lambda name: (name != ROOT, name), reverse=True):
            with contextlib.suppress(OSError):
                if (status := self.status_of(name)) and stat.S_ISDIR(status.st_mode):
                    self._change_mode(name, self.locked_modes[name])
        self.locked_modes = {}

    # Flushing

    def note_change(self, name: str) -> None:
        """Have the next flush cover a file or folder."""
        mount = (nearest_in(name, self.mounts) if self.mounts else None) or ROOT
        if mount not in self._disks:
            self._disks[mount] = Disk(self._folder.path / mount)
        if not self._disks[mount].would_flush_all(names := self._unflushed[mount]):
            names.add(name if mount == ROOT else name[len(mount) + 1 :] or ROOT)

    def take_unflushed(self) -> Unflushed:
        unflushed, self._unflushed = self._unflushed, defaultdict(set)
        return unflushed

    def flush(self, unflushed: Unflushed | None = None) -> None:
        """Flush all changes so far, or those that were taken. Another thread may then go on writing."""
        if self.flush_error:
            raise self.flush_error
        for mount, names in (self.take_unflushed() if unflushed is None else unflushed).items():
            stages.announce("flushing the disk")
            with self._noting_failure():
                self._disks[mount].flush(self._safe_to_open(mount, names))
                if not self._disks[mount].is_well_known:
                    _commit_journal(self._folder.path / mount)

    def _safe_to_open(self, mount: str, names: Collection[str]) -> Collection[str]:
        """A device may have taken the place of a folder that has changed. Opening it could set it going."""

        def is_device(name: str) -> bool:
            with contextlib.suppress(OSError):
                status = self.status_of(posixpath.normpath(f"{mount}/{name}"))
                return status is not None and stat.S_IFMT(status.st_mode) in (stat.S_IFCHR, stat.S_IFBLK)
            return False

        if not self._has_made_special_files or self._disks[mount].would_flush_all(names):
            return names
        return [name for name in names if not is_device(name)]

    def flush_open_file(self, descriptor: int) -> None:
        with self._noting_failure():
            flush(descriptor)

    @contextlib.contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.flush_error = error
            raise

    # Walking

    def _change_mode(self, name: str, mode: int) -> None:
        """This works even for what cannot be opened."""
        parent, leaf = self._beside(name)
        self.note_change(name)
        os.chmod(leaf, mode, dir_fd=parent)

    def _open(self, name: str, flags: int) -> int:
        parent, leaf = self._beside(name)
        return os.open(leaf, flags, 0o666, dir_fd=parent)

    def _beside(self, name: str) -> tuple[int, str]:
        """A descriptor of the name's folder, and its last part."""
        folder, _, leaf = name.rpartition("/")
        return self._open_folder(folder), leaf

    def _beside_changed(self, name: str) -> tuple[int, str]:
        """As `_beside`, for a name that is about to be made or removed."""
        folder, _, leaf = name.rpartition("/")
        self.note_change(folder or ROOT)
        return self._open_folder(folder, create=True), leaf

    def _open_folder(self, folder: str, *, create: bool = False) -> int:
        """The descriptor stays open until a few other folders have been used."""
        if not folder:
            return self._folder.descriptor
        if (descriptor := self._open_folders.pop(folder, None)) is None:
            parent, _, leaf = folder.rpartition("/")
            if parent in self._open_folders:
                descriptor = open_folder(self._open_folders[parent], leaf, create=create)
            else:
                descriptor = open_folder(self._folder.descriptor, folder, create=create)
            if len(self._open_folders) >= _MOST_OPEN_FOLDERS:
                os.close(self._open_folders.pop(next(iter(self._open_folders))))
        self._open_folders[folder] = descriptor
        return descriptor


def _commit_journal(mount: Path) -> None:
    """bindfs and its like ignore the flush of a folder. That of a new file commits the names before it."""
    with (
        contextlib.suppress(FileNotFoundError, NotADirectoryError),  # if there is no staging folder
        closing_descriptor(open_below(str(mount), STAGING, FOLDER_FLAGS)) as staging,
    ):
        with closing_descriptor(os.open(_COMMIT, _NEW_FILE_FLAGS, dir_fd=staging)) as descriptor:
            flush(descriptor)
        os.unlink(_COMMIT, dir_fd=staging)


def _exchange_at_once(one_parent: int, one: str, other_parent: int, other: str) -> bool:
    renameat2 = getattr(ctypes.CDLL(None, use_errno=True), "renameat2", None)
    if renameat2 is None:
        return False
    if renameat2(one_parent, os.fsencode(one), other_parent, os.fsencode(other), _RENAME_EXCHANGE) == 0:
        return True
    if ctypes.get_errno() in _CANNOT_EXCHANGE:
        return False
    raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
