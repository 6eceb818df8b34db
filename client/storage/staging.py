"""The staging folder, `.hushcast`, where content is put together before it gets a name.

It holds the partial downloads of `partial.py`. While `sync` runs, it may also hold `NEW_FOLDERS`, in which
whole files have their own names. If that is left behind, its files become partial downloads.
"""

import contextlib
import os
import posixpath
import re
import threading
from collections.abc import Callable
from pathlib import Path

from hushcast import stages
from hushcast.client.storage.folder import Folder
from hushcast.client.storage.partial import Partial, partial_name
from hushcast.content.descriptors import FOLDER_FLAGS, closing_descriptor, open_below
from hushcast.content.digests import BLAKE3
from hushcast.content.mounts import mounts_below
from hushcast.content.scanning import ROOT, STAGING, scan
from hushcast.content.sources import ChangedError

NEW_FOLDERS = "folders-1"  # the number is the version of its layout
_STAT_BLOCK_BYTES = 512  # the unit of `st_blocks`
_SHA256_PARTIAL = re.compile(r"([0-9a-f]{64})\.part")


class Staging:
    """Opens partial downloads. The staging folder is made only when the first is needed."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._descriptor: int | None = None
        self._resumable: set[str] = set()  # by digest

    def descriptor(self) -> int:
        if self._descriptor is None:
            with contextlib.suppress(FileExistsError):
                os.mkdir(STAGING, 0o700, dir_fd=self._folder.descriptor)
            self._descriptor = os.open(STAGING, FOLDER_FLAGS, dir_fd=self._folder.descriptor)
        return self._descriptor

    def look(self) -> None:
        """Make the staging folder, and find out which partials can be resumed."""
        take_apart_new_folders(self._folder.path)
        self._resumable = {name.partition(".")[0] for name in os.listdir(self.descriptor())}

    def may_resume(self, digest: str) -> bool:
        return digest in self._resumable

    def open_partial(self, digest: str, size: int) -> Partial:
        """The partial download of some content, with whatever the last `look` has found of it."""
        return Partial(self.descriptor(), digest, size, resume=self.may_resume(digest))

    def left_under_sha256(self) -> set[str]:
        """The partials that are named by a SHA-256, as by version 0.2.0 or for an older server."""
        try:
            with closing_descriptor(
                os.open(STAGING, FOLDER_FLAGS, dir_fd=self._folder.descriptor)
            ) as staging:
                return {
                    found[1] for name in os.listdir(staging) if (found := _SHA256_PARTIAL.fullmatch(name))
                }
        except OSError:
            return set()

    def rename_partial(self, digest: str, new_digest: str) -> None:
        """Give a partial another digest of the same content, unless there is one under that already.

        The journal goes first. If the process ends in between, the bytes follow in the next run.
        """
        staging = self.descriptor()
        if not os.access(f"{new_digest}.part", os.F_OK, dir_fd=staging):
            for suffix in ("spans", "part"):
                with contextlib.suppress(FileNotFoundError):
                    os.rename(
                        f"{digest}.{suffix}", f"{new_digest}.{suffix}", src_dir_fd=staging, dst_dir_fd=staging
                    )

    def used_bytes(self) -> int:
        """The space that partials have taken already, though not all their bytes may be final."""
        with os.scandir(self._folder.path / STAGING) as entries:
            return _STAT_BLOCK_BYTES * sum(entry.stat(follow_symlinks=False).st_blocks for entry in entries)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)


def clear_staging(folder: Path, keep: Callable[[str], bool]) -> None:
    """Remove all from a folder's staging folder but the partial downloads to `keep`, by their digest."""
    staging = folder / STAGING
    if staging.is_symlink() or not staging.is_dir():
        return
    mounts = {name.partition("/")[0] for name in mounts_below(staging)}
    with contextlib.suppress(OSError):
        take_apart_new_folders(folder)
        for entry in list(os.scandir(staging)):
            digest, _, suffix = entry.name.partition(".")
            if entry.name in mounts or (suffix in ("part", "spans") and keep(digest)):
                continue
            if entry.is_dir(follow_symlinks=False):
                _remove_tree(staging, entry.name)
            else:
                os.unlink(entry.path)


def take_apart_new_folders(folder: Path) -> None:
    """Make each file in `NEW_FOLDERS` the partial download of its content, and remove what is left."""
    staging, stop = folder / STAGING, threading.Event()
    if staging.is_symlink() or not os.path.lexists(staging / NEW_FOLDERS) or mounts_below(staging):
        return
    with contextlib.suppress(OSError):
        (staging / NEW_FOLDERS).rmdir()
        return
    files = scan(staging, stop, lambda name, _: name.partition("/")[0] != NEW_FOLDERS).files
    with closing_descriptor(os.open(staging, FOLDER_FLAGS)) as descriptor:
        for name in stages.counting("resuming", files):
            parent, leaf = posixpath.split(name)
            with contextlib.suppress(OSError, ChangedError):  # the file is then fetched again
                partial = partial_name(files[name].digest(BLAKE3, stop))
                with closing_descriptor(open_below(str(staging), parent, FOLDER_FLAGS)) as old_parent:
                    os.rename(leaf, partial, src_dir_fd=old_parent, dst_dir_fd=descriptor)
    _remove_tree(staging, NEW_FOLDERS)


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
