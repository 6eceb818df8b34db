"""Keeps the chunk lists of large files on the disk. Losing them costs only time.

Each is a file of its own: `hushcast-chunks`, the version in one byte, and the keys, little-endian.
"""

import contextlib
import hashlib
import logging
import os
import threading
from pathlib import Path

import numpy as np

from hushcast.content import chunks
from hushcast.content.chunks import KEY, Keys
from hushcast.content.safe_writes import write_private
from hushcast.content.sources import Source
from hushcast.content.stamps import Stamp, fields_of, size_of
from hushcast.errors import describe

log = logging.getLogger("hushcast")

VERSION = 1
_HEADER = b"hushcast-chunks" + VERSION.to_bytes(1)
_MOST_BYTES, _MOST_LISTS = 256 << 20, 4096  # beyond either, the lists that were used longest ago go
_LEAST_FILE_BYTES = 1 << 22  # a smaller file is cut again in 3 ms
_NAME_CHARACTERS = 32


class ChunkCache:
    """Knows a file's chunk list for as long as the file keeps its stamp. It touches the disk."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    @staticmethod
    def keeps(stamp: Stamp) -> bool:
        """Whether a file is large enough for its list to be worth keeping."""
        return size_of(stamp) >= _LEAST_FILE_BYTES

    def keys_of(self, source: Source, newest_size: int, stop: threading.Event) -> Keys:
        """The file's chunk list, cut like a version of that size. Raises `ChangedError` if it changes."""
        average = chunks.average_for(newest_size)
        keys = self.load(source.stamp, average)
        if keys is None:
            keys = chunks.cut(source, average, stop)
            self.remember(source.stamp, newest_size, keys)
        return keys

    def remember(self, stamp: Stamp, newest_size: int, keys: Keys) -> None:
        if not self.keeps(stamp):
            return
        try:
            path = self._path(stamp, chunks.average_for(newest_size))
            write_private(path, _HEADER + keys.astype(KEY).tobytes(), durable=False)
            self._trim()
        except OSError as error:
            log.debug("a chunk list is not cached: %s", describe(error))

    def forget(self, stamp: Stamp) -> None:
        """For a file that has changed, and kept its stamp."""
        with contextlib.suppress(OSError):
            self._path(stamp, chunks.average_for(size_of(stamp))).unlink()

    def load(self, stamp: Stamp, average: int) -> Keys | None:
        if not self.keeps(stamp):
            return None
        path = self._path(stamp, average)
        with contextlib.suppress(OSError, ValueError):
            stored = path.read_bytes()
            keys = np.frombuffer(stored, KEY, offset=len(_HEADER))
            if stored.startswith(_HEADER) and chunks.fits_size(keys, size_of(stamp)):
                os.utime(path)
                return keys
        return None

    def _path(self, stamp: Stamp, average: int) -> Path:
        key = repr((*fields_of(stamp), average))
        return self._folder / hashlib.sha256(key.encode()).hexdigest()[:_NAME_CHARACTERS]

    def _trim(self) -> None:
        lists = [(entry.stat(), entry.path) for entry in os.scandir(self._folder)]
        lists.sort(key=lambda each: each[0].st_mtime_ns, reverse=True)
        kept_bytes = 0
        for count, (status, path) in enumerate(lists, 1):
            kept_bytes += status.st_size
            if kept_bytes > _MOST_BYTES or count > _MOST_LISTS:
                os.unlink(path)
