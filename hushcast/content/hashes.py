"""Hashes the files of a folder, and remembers the hashes so that a file at rest is read only once.

The cache is stored as msgpack: `[version, [[name, stamp, SHA-256], ...]]`.
"""

import contextlib
import logging
import os
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import msgspec

from hushcast.content.safe_writes import write_private
from hushcast.content.sources import ChangedError, Source, Stamp
from hushcast.errors import describe

log = logging.getLogger("hushcast")

VERSION = 1
_Stored = tuple[int, tuple[tuple[bytes, Stamp, bytes], ...]]
_PARALLEL_BYTES = 1 << 22  # smaller files hash faster in one thread than in several
_MOST_THREADS = 4


class Hashed(NamedTuple):
    """The SHA-256 of each file that held still, and the reason for each that did not. Both go by name."""

    hashes: dict[str, str]
    skipped: dict[str, str]


class HashCache:
    """Knows a file's SHA-256 for as long as the file keeps its stamp. Losing the cache costs only time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._known: dict[str, tuple[Stamp, str]] = {}
        self._unsaved = False
        with contextlib.suppress(OSError, ValueError, msgspec.MsgspecError):
            version, lines = msgspec.msgpack.decode(path.read_bytes(), type=_Stored)
            if version == VERSION:
                self._known = {os.fsdecode(name): (stamp, sha256.hex()) for name, stamp, sha256 in lines}

    def remember(self, name: str, stamp: Stamp, sha256: str) -> None:
        self._known[name] = stamp, sha256
        self._unsaved = True

    def knows(self, name: str, stamp: Stamp) -> bool:
        return name in self._known and self._known[name][0] == stamp

    def forget_all_but(self, files: Mapping[str, Source]) -> None:
        for name in self._known.keys() - files.keys():
            del self._known[name]
            self._unsaved = True

    def hash_files(self, files: Mapping[str, Source], stop: threading.Event) -> Hashed:
        """Read those of the files whose hash is not known."""
        skipped = {}

        def hash_file(name: str) -> None:
            try:
                if not stop.is_set():
                    self.remember(name, files[name].stamp, files[name].sha256(stop))
            except ChangedError as error:
                skipped[name] = str(error)

        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            for name, source in files.items():
                if self.knows(name, source.stamp):
                    continue
                if source.stamp.size >= _PARALLEL_BYTES:
                    pool.submit(hash_file, name)
                else:
                    hash_file(name)
        return Hashed(
            {name: self._known[name][1] for name, source in files.items() if self.knows(name, source.stamp)},
            skipped,
        )

    def save(self) -> None:
        if not self._unsaved:
            return
        lines = [(os.fsencode(name), stamp, bytes.fromhex(sha)) for name, (stamp, sha) in self._known.items()]
        try:
            write_private(self._path, msgspec.msgpack.encode((VERSION, lines)), durable=False)
        except OSError as error:
            log.debug("hashes are not cached: %s", describe(error))
        self._unsaved = False
