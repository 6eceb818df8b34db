"""Opens a path below a folder one part at a time, so that no link in it is followed.

Checking a path first and opening it afterwards would not do. Whoever may write to a subfolder could swap it
for a link in between, and so make us read a file outside the folder.
"""

import contextlib
import os
import threading
from collections.abc import Iterator, Sequence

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
    if not folder:
        return os.open(f"{root}/{leaf}", flags)
    if last.place != (root, folder):
        last.close()
        top, _, rest = folder.partition("/")
        last.descriptor = _walk(None, [f"{root}/{top}", *filter(None, rest.split("/"))], _PASSING_FLAGS)
        last.place = root, folder
    try:
        return os.open(leaf, flags, dir_fd=last.descriptor)
    finally:
        if not last.is_reused:
            last.close()


def open_folder(start: int, name: str, *, create: bool) -> int:
    """A descriptor of a folder below an open one. With `create`, the folders that are missing are made."""
    return _walk(start, name.split("/"), FOLDER_FLAGS, create)


def _walk(start: int | None, parts: Sequence[str], flags: int, create: bool = False) -> int:
    parent = start
    for part in parts:
        try:
            if create:
                with contextlib.suppress(FileExistsError):
                    os.mkdir(part, dir_fd=parent)
            child = os.open(part, flags, dir_fd=parent)
        finally:
            if parent is not None and parent != start:
                os.close(parent)
        parent = child
    return child
