"""Scanning, hashing and reading a folder that others may change meanwhile: a library, or holdings.

Symbolic links are never followed. A file is known by its stamp, and is read only while it still has
it; that also catches a folder on its path being swapped for a link.
"""

import asyncio
import contextlib
import hashlib
import logging
import os
import stat
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple, TypeVar

from hushcast.errors import HushcastError, ProtocolError, describe
from hushcast.protocol.catalogue import STAGING
from hushcast.protocol.messages import decode_as, encode
from hushcast.protocol.storage import write_private

log = logging.getLogger("hushcast")

CACHE_VERSION = 1
_CHUNK = 1 << 18
_LARGE = 1 << 22  # smaller files hash faster in one thread than in several
_CLOCK_TICK = 0.02  # a file written twice within this may get the same times
_T = TypeVar("_T")


class ChangedError(HushcastError):
    """A file is gone, unreadable, or no longer what was hashed."""


class Stamp(NamedTuple):
    size: int
    mtime_ns: int
    ctime_ns: int
    inode: int
    executable: bool

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        executable = bool(status.st_mode & stat.S_IXUSR)
        return cls(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino, executable)


class Source(NamedTuple):
    """A file as it was when scanned."""

    path: str
    stamp: Stamp

    @contextlib.contextmanager
    def opened(self) -> Iterator[int]:
        try:
            descriptor = os.open(self.path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
            try:
                yield descriptor
                unchanged = Stamp.of(os.fstat(descriptor)) == self.stamp
            finally:
                os.close(descriptor)
        except OSError as error:
            raise ChangedError(f"cannot be read: {error.strerror}") from None
        if not unchanged:
            raise ChangedError("changed while it was read")

    def read(self, offset: int, into: memoryview) -> None:
        with self.opened() as descriptor:
            if os.preadv(descriptor, [into], offset) != len(into):
                raise ChangedError("became shorter")

    def sha256(self, stop: threading.Event) -> str:
        if 0 <= time.time() - self.stamp.ctime_ns / 1e9 < _CLOCK_TICK:
            time.sleep(_CLOCK_TICK)
        digest = hashlib.sha256()
        with self.opened() as descriptor:
            for _ in range(0, self.stamp.size, _CHUNK):
                if stop.is_set():
                    raise ChangedError("was not read to its end")
                digest.update(os.read(descriptor, _CHUNK))
        return digest.hexdigest()


class Scan(NamedTuple):
    files: dict[str, Source]
    skipped: dict[str, str]  # name -> why


def scan(root: Path, stop: threading.Event, leave_out: Path | None = None) -> Scan:
    """The regular files below `root`, by their names relative to it."""
    found = Scan({}, {})
    left_out = leave_out.stat() if leave_out else None
    folders = [""]
    while folders and not stop.is_set():
        prefix = folders.pop()
        try:
            entries = list(os.scandir(os.path.join(root, prefix)))
        except OSError as error:
            if not prefix:
                raise
            found.skipped[prefix] = f"cannot be read: {error.strerror}"
            continue
        for entry in entries:
            name = prefix + entry.name
            try:
                status = entry.stat(follow_symlinks=False)
            except OSError as error:
                found.skipped[name] = f"cannot be read: {error.strerror}"
                continue
            if stat.S_ISREG(status.st_mode):
                found.files[name] = Source(entry.path, Stamp.of(status))
            elif not stat.S_ISDIR(status.st_mode):
                found.skipped[name] = "is a link or a special file"
            elif entry.name != STAGING and not (left_out and os.path.samestat(status, left_out)):
                folders.append(name + "/")
    return found


class HashCache:
    """SHA-256 by name, valid while a file keeps its stamp. Losing the cache costs only time."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._known: dict[str, tuple[Stamp, str]] = {}
        self._dirty = False
        with contextlib.suppress(OSError, ProtocolError):
            kind = tuple[int, tuple[tuple[bytes, Stamp, bytes], ...]]
            version, lines = decode_as(kind, path.read_bytes(), "the hash cache")
            if version == CACHE_VERSION:
                self._known = {os.fsdecode(name): (stamp, sha256.hex()) for name, stamp, sha256 in lines}

    def note(self, name: str, stamp: Stamp, sha256: str) -> None:
        self._known[name] = stamp, sha256
        self._dirty = True

    def forget_all_but(self, files: Mapping[str, Source]) -> None:
        for name in self._known.keys() - files.keys():
            del self._known[name]
            self._dirty = True

    def hashes(
        self, files: Mapping[str, Source], stop: threading.Event, skipped: dict[str, str]
    ) -> dict[str, str]:
        """The hashes of those files that hold still; the others go into `skipped`."""

        def compute(name: str) -> None:
            try:
                if not stop.is_set():
                    self.note(name, files[name].stamp, files[name].sha256(stop))
            except ChangedError as error:
                skipped[name] = str(error)

        def is_known(name: str) -> bool:
            return name in self._known and self._known[name][0] == files[name].stamp

        with ThreadPoolExecutor(min(4, os.cpu_count() or 1)) as pool:
            for name, source in files.items():
                if is_known(name):
                    continue
                if source.stamp.size >= _LARGE:
                    pool.submit(compute, name)
                else:
                    compute(name)
        return {name: self._known[name][1] for name in files if is_known(name)}

    def save(self) -> None:
        if not self._dirty:
            return
        lines = [(os.fsencode(name), stamp, bytes.fromhex(sha)) for name, (stamp, sha) in self._known.items()]
        try:
            write_private(self._path, encode((CACHE_VERSION, lines)), durable=False)
        except OSError as error:
            log.debug("hashes are not cached: %s", describe(error))
        self._dirty = False


async def in_thread(work: Callable[[threading.Event], _T]) -> _T:
    """Run long work off the event loop. If we are cancelled, it is told to stop and is waited for."""
    stop = threading.Event()
    result = asyncio.get_running_loop().run_in_executor(None, work, stop)
    try:
        return await asyncio.shield(result)
    finally:
        stop.set()
        if not result.done():
            await asyncio.gather(result, return_exceptions=True)
