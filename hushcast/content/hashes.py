"""Hashes the files of a folder, and remembers the hashes so that a file at rest is read only once.

The cache is stored as msgpack: `[version, [[name, stamp, hash], ...]]`. Each algorithm has a file of its own.
"""

import contextlib
import logging
import os
import threading
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import msgspec

from hushcast.content.digests import Algorithm
from hushcast.content.flushing import flush_files
from hushcast.content.safe_writes import write_private
from hushcast.content.sources import ChangedError, Source, Stamp
from hushcast.errors import describe

log = logging.getLogger("hushcast")

VERSION = 1
_Stored = tuple[int, tuple[tuple[bytes, Stamp, bytes], ...]]
_PARALLEL_BYTES = 1 << 22  # smaller files hash faster in one thread than in several
_MOST_THREADS = 4


class HashCache:
    """Knows a file's digest for as long as the file keeps its stamp. Losing the cache costs only time.

    `hash_files` may run in other threads, beside any method.
    """

    def __init__(self, path: Path, algorithm: Algorithm, flush_below: Path | None = None) -> None:
        """With `flush_below`, the folder of the files, no hash is saved before its file is on the disk.

        After a power cut, a file may otherwise have its stamp, and zeros in place of its bytes.
        """
        self.algorithm = algorithm
        self.revision = 0  # grows whenever it learns a digest
        self._path = path.with_name(path.name + algorithm.cache_suffix)
        self._flush_below = flush_below
        self._unflushed: set[str] = set()
        self._known: dict[str, tuple[Stamp, str]] = {}
        self._unsaved = False
        with contextlib.suppress(OSError, ValueError, msgspec.MsgspecError):
            version, lines = msgspec.msgpack.decode(self._path.read_bytes(), type=_Stored)
            if version == VERSION:
                self._known = {
                    os.fsdecode(name): (stamp, algorithm.to_text(raw)) for name, stamp, raw in lines
                }

    def remember(self, name: str, stamp: Stamp, digest: str) -> None:
        self._known[name] = stamp, digest
        self.revision += 1
        if self._flush_below:
            self._unflushed.add(name)
        self._unsaved = True

    def knows(self, name: str, stamp: Stamp) -> bool:
        return self.hash_of(name, stamp) is not None

    def hash_of(self, name: str, stamp: Stamp) -> str | None:
        known = self._known.get(name)
        return known[1] if known and known[0] == stamp else None

    def forget(self, name: str) -> None:
        self._unsaved |= self._known.pop(name, None) is not None

    def forget_all_but(self, files: Mapping[str, Source]) -> None:
        for name in self._known.copy().keys() - files.keys():
            self.forget(name)

    def hashes_of(self, files: Mapping[str, Source]) -> dict[str, str]:
        """By name, the digest of those of the files for which it is known."""
        known = self._known.copy()
        return {
            name: known[name][1]
            for name, source in files.items()
            if name in known and known[name][0] == source.stamp
        }

    def hash_files(self, files: Mapping[str, Source], stop: threading.Event) -> dict[str, ChangedError]:
        """Read those of the files whose hash is not known. Returns, by name, why some have none."""
        failures = {}

        def hash_file(name: str) -> None:
            try:
                if not stop.is_set():
                    self.remember(name, files[name].stamp, files[name].digest(self.algorithm, stop))
            except ChangedError as error:
                failures[name] = error

        unknown = [name for name, source in files.items() if not self.knows(name, source.stamp)]
        large = {name for name in unknown if files[name].stamp.size >= _PARALLEL_BYTES}
        with ThreadPoolExecutor(min(_MOST_THREADS, os.cpu_count() or 1)) as pool:
            results = [pool.submit(hash_file, name) for name in unknown if name in large]
            for name in unknown:
                if name not in large:
                    hash_file(name)
        for result in results:
            result.result()
        return failures

    def save(self) -> None:
        if not self._unsaved:
            return
        self._unsaved = False
        known = self._known.copy()
        lines = [
            (os.fsencode(name), stamp, self.algorithm.to_raw(digest))
            for name, (stamp, digest) in known.items()
        ]
        try:
            if self._flush_below:
                flush_files(self._flush_below, self._unflushed & known.keys())
                self._unflushed = set()
            write_private(self._path, msgspec.msgpack.encode((VERSION, lines)), durable=False)
        except OSError as error:
            log.debug("hashes are not cached: %s", describe(error))
