"""Opens a path below a folder one part at a time, so that no link in it is followed.

Checking a path first and opening it afterwards would not do. Whoever may write to a subfolder could swap it
for a link in between, and so make us read a file outside the folder.
"""

import contextlib
import os
import threading
from collections.abc import Iterator

FOLDER_FLAGS = os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW
FILE_FLAGS = os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK
_PASSING_FLAGS = FOLDER_FLAGS | getattr(os, "O_PATH", 0)  # for a folder that is only passed through


@contextlib.contextmanager
def closing_descriptor(descriptor: int) -> Iterator[int]:
    """As `contextlib.closing`, for a descriptor."""
    try:
        yield descriptor
    finally:
        os.close(descriptor)


class _LastFolder(threading.local):
    """The folder in which this thread has last opened something, during `reusing_folders`."""

    is_reused = False
    place: tuple[str, str] | None = None  # its root and name
    descriptor = -1

    def close(self) -> None:
        if self.place:
            self.place = None
            os.close(self.descriptor)


_last_folder = _LastFolder()


@contextlib.contextmanager
def reusing_folders() -> Iterator[None]:
    """Speeds up this thread's `open_below` for many files of one folder. A rename may then go unnoticed."""
    _last_folder.is_reused = True
    try:
        yield
    finally:
        _last_folder.is_reused = False
        _last_folder.close()


def open_below(root: str, name: str, flags: int) -> int:
    """A descriptor of `name`, whose parts are joined by `/`. The path of `root` itself may have links."""
    folder, _, leaf = name.rpartition("/")
    last = _last_folder
    if not (folder and last.is_reused):
        return _walk_to(root, name, flags)
    if last.place != (root, folder):
        last.close()
        last.descriptor, last.place = _walk_to(root, folder, _PASSING_FLAGS), (root, folder)
    return os.open(leaf, flags, dir_fd=last.descriptor)


def _walk_to(root: str, name: str, flags: int) -> int:
    parts = name.split("/")
    parts[0] = f"{root}/{parts[0]}"
    parent = None
    try:
        for part in parts[:-1]:
            child = os.open(part, _PASSING_FLAGS, dir_fd=parent)
            if parent is not None:
                os.close(parent)
            parent = child
        return os.open(parts[-1], flags, dir_fd=parent)
    finally:
        if parent is not None:
            os.close(parent)
