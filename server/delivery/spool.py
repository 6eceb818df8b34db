"""Holds a round's compressed frames on the disk, from when they are made until the last client has them."""

import os
import queue
import shutil
import tempfile
import threading
import weakref
from pathlib import Path
from typing import NamedTuple

from hushcast.content.sources import ChangedError

_SHARE_OF_FREE_SPACE = 0.5


class Spool:
    """A file with no name, which goes once no frame in it is in use. Raises `OSError` if it has no room."""

    def __init__(self, folder: Path) -> None:
        self._room = shutil.disk_usage(folder).free * _SHARE_OF_FREE_SPACE
        with tempfile.TemporaryFile(dir=folder) as file:
            self.descriptor = os.dup(file.fileno())
        # Freeing a large file takes a while, and its last frame may be dropped on the event loop.
        unused = queue.SimpleQueue[int]()
        threading.Thread(target=lambda: os.close(unused.get()), daemon=True).start()
        weakref.finalize(self, unused.put, self.descriptor)
        self._end = 0

    def append(self, data: bytes) -> "SpooledFrame":
        if self._end + len(data) > self._room or os.pwrite(self.descriptor, data, self._end) < len(data):
            raise OSError("the state folder's disk is too full")
        self._end += len(data)
        return SpooledFrame(self, self._end - len(data), len(data))


class SpooledFrame(NamedTuple):
    """Where a frame is kept."""

    spool: Spool
    offset: int
    length: int

    def read(self, start: int, end: int) -> bytes:
        try:
            return os.pread(self.spool.descriptor, end - start, self.offset + start)
        except OSError as error:
            raise ChangedError(f"cannot be read: {error.strerror}") from None
