"""The staging folder, `.hushcast`, where content is put together before it gets a name.

It holds the partial downloads of `partial.py`, and the folder `NEW_NAMES`, with the verified files that wait
for their names. If that is left behind, the files anywhere below it become partial downloads.
"""

import contextlib
import os
import posixpath
import stat
import threading
from collections.abc import Callable, Collection
from pathlib import Path

from hushcast import stages
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.partial import Partial, copy_with_holes, partial_name
from hushcast.content.descriptors import FILE_FLAGS, FOLDER_FLAGS, closing_descriptor, open_below
from hushcast.content.flushing import Disk, drop_cached_bytes
from hushcast.content.mounts import mounts_below
from hushcast.content.scanning import ROOT, STAGING, scan
from hushcast.content.sources import ChangedError, Source

NEW_NAMES = "folders-1"  # the number is the version of its layout
_NAMELESS = "nameless"  # only for a moment
_STAT_BLOCK_BYTES = 512  # the unit of `st_blocks`

Rescue = Callable[[Source], str | None]  # gives the digest of a file that is worth keeping


class Staging:
    """Opens partial downloads. The staging folder is made only when the first is needed."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._descriptor: int | None = None

    def names(self) -> list[str]:
        try:
            with closing_descriptor(self._open()) as staging:
                return os.listdir(staging)
        except OSError:
            return []

    def distrust_memory(self, digests: Collection[str]) -> None:
        """An earlier run may have failed to flush these partials, which are then only in memory.

        A local disk is made to read them anew. Another may have its own cache, so they are written again.
        """
        if not digests:
            return
        staging, names = self._folder.path / STAGING, list(map(partial_name, digests))
        for name in names if os.geteuid() == 0 else ():
            self._take_back(name)
        with contextlib.closing(Disk(staging)) as disk:
            with contextlib.suppress(OSError):  # their hashes will show what is lost
                disk.flush(names)
            for name in names:
                drop_cached_bytes(staging, name)
                if not disk.is_well_known:
                    self._write_again(name)

    def _take_back(self, name: str) -> None:
        """A run with `--archive` may have given it away. This also drops its set-id bits and capabilities."""
        with (
            contextlib.suppress(OSError),
            closing_descriptor(os.open(name, FILE_FLAGS, dir_fd=self._made())) as descriptor,
        ):
            os.fchown(descriptor, os.geteuid(), os.fstat(self._made()).st_gid)

    def _write_again(self, name: str) -> None:
        with (
            contextlib.suppress(FileNotFoundError, PermissionError),
            closing_descriptor(os.open(name, os.O_RDWR | os.O_NOFOLLOW, dir_fd=self._made())) as descriptor,
        ):
            copy_with_holes(descriptor, descriptor, os.fstat(descriptor).st_size)

    def open_partial(self, digest: str, size: int, *, resume: bool) -> Partial:
        return Partial(self._made(), digest, size, resume=resume)

    def open_nameless_file(self) -> int:
        """The descriptor of an empty file, which is gone once that is closed."""
        with contextlib.suppress(FileNotFoundError):
            os.unlink(_NAMELESS, dir_fd=self._made())
        flags = os.O_RDWR | os.O_CREAT | os.O_EXCL
        descriptor = os.open(_NAMELESS, flags, stat.S_IRUSR | stat.S_IWUSR, dir_fd=self._made())
        os.unlink(_NAMELESS, dir_fd=self._made())
        return descriptor

    def rename_partial(self, digest: str, new_digest: str) -> None:
        """Give a partial another digest of the same content, unless there is one under that already.

        The journal goes first. If the process ends in between, the bytes follow in the next run.
        """
        staging = self._made()
        if not os.access(f"{new_digest}.part", os.F_OK, dir_fd=staging):
            for suffix in ("spans", "part"):
                with contextlib.suppress(FileNotFoundError):
                    os.rename(
                        f"{digest}.{suffix}", f"{new_digest}.{suffix}", src_dir_fd=staging, dst_dir_fd=staging
                    )

    def used_bytes(self) -> int:
        """The space that partials have taken already, though not all their bytes may be final."""
        with os.scandir(self._made()) as entries:
            return _STAT_BLOCK_BYTES * sum(entry.stat(follow_symlinks=False).st_blocks for entry in entries)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _made(self) -> int:
        if self._descriptor is None:
            with contextlib.suppress(FileExistsError):
                os.mkdir(STAGING, stat.S_IRWXU, dir_fd=self._folder.descriptor)
            self._descriptor = self._open()
        return self._descriptor

    def _open(self) -> int:
        return os.open(STAGING, FOLDER_FLAGS, dir_fd=self._folder.descriptor)


def clear_staging(folder: Path, keep: Callable[[str], bool], rescue: Rescue | None = None) -> None:
    """Remove all from a folder's staging folder but the partial downloads to `keep`, by their digest.

    With `rescue`, the files that have waited for their names in vain become partial downloads first.
    """
    staging = folder / STAGING
    if staging.is_symlink() or not staging.is_dir():
        return
    mounts = {name.partition("/")[0] for name in mounts_below(staging)}
    with contextlib.suppress(OSError):
        if rescue and not mounts and os.path.lexists(staging / NEW_NAMES):
            _rescue_files(staging, rescue)
        entries = {entry.name: entry for entry in os.scandir(staging)}
        for name, entry in entries.items():
            digest, _, suffix = name.partition(".")
            is_partial = suffix in ("part", "spans") and partial_name(digest) in entries
            if name in mounts or (is_partial and keep(digest)):
                continue
            if entry.is_dir(follow_symlinks=False):
                _remove_tree(staging, entry.name)
            else:
                os.unlink(entry.path)


def _rescue_files(staging: Path, rescue: Rescue) -> None:
    def is_excluded(name: str, status: os.stat_result) -> bool:
        has_old_name_too = stat.S_ISREG(status.st_mode) and status.st_nlink > 1
        return name.partition("/")[0] != NEW_NAMES or has_old_name_too

    files = scan(staging, threading.Event(), is_excluded).files
    with closing_descriptor(os.open(staging, FOLDER_FLAGS)) as descriptor:
        for name in stages.counting("resuming", files):
            parent, leaf = posixpath.split(name)
            with contextlib.suppress(OSError, ChangedError):  # the file is then fetched again
                if digest := rescue(files[name]):
                    with closing_descriptor(open_below(str(staging), parent, FOLDER_FLAGS)) as old_parent:
                        os.rename(leaf, partial_name(digest), src_dir_fd=old_parent, dst_dir_fd=descriptor)


def _remove_tree(staging: Path, top: str) -> None:
    """As much of it as can be removed. `shutil.rmtree` would run out of stack in a very deep one."""
    found = scan(staging, threading.Event(), lambda name, _: name.partition("/")[0] != top)
    for name in sorted({*found.files, *found.nodes} - {ROOT}, reverse=True):
        parent, leaf = posixpath.split(name)
        is_folder = name in found.nodes and found.nodes[name].kind in ("folder", "unreadable")
        with (
            contextlib.suppress(OSError),
            closing_descriptor(open_below(str(staging), parent or ROOT, FOLDER_FLAGS)) as descriptor,
        ):
            (os.rmdir if is_folder else os.unlink)(leaf, dir_fd=descriptor)
