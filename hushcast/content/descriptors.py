"""Opens a path below a folder one part at a time, so that no link in it is followed.

Checking a path first and opening it afterwards would not do. Whoever may write to a subfolder could swap it
for a link in between, and so make us read a file outside the folder.
"""

import contextlib
import os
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


def open_below(root: str, name: str, flags: int) -> int:
    """A descriptor of `name`, whose parts are joined by `/`. The path of `root` itself may have links."""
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
