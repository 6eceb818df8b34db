"""Reads a file that others may change meanwhile, and notices when they do.

A file is known by its stamp, and a read counts only if the file still has that stamp afterwards.
No symbolic link below the scanned folder is followed.
"""

import errno
import itertools
import os
import stat
import struct
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from msgspec import Struct

from hushcast.content.descriptors import FILE_FLAGS, open_below
from hushcast.content.digests import Algorithm
from hushcast.errors import HushcastError

LARGEST_CHUNKED_BYTES = 1 << 38  # a larger file is never cut into chunks
READ_BYTES = 1 << 18  # for hashing and copying; small enough to stay in the processor's cache
_LARGE_FILE_BYTES, _LARGE_READ_BYTES = 1 << 25, 1 << 22
_MOST_HASHING_THREADS = 3  # for one file; more would wait for the thread that reads
_CLOCK_TICK_SECONDS = 0.02  # a file that is written twice within this may get the same times
_LATEST_TIME_NS = 2**63 - 1  # in the year 2262; the earliest is in 1677
_OUR_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_PACKED_STAMP = struct.Struct("<qqqQ?")
STAMP_BYTES = _PACKED_STAMP.size
_T = TypeVar("_T")
_Rest = TypeVarTuple("_Rest")


class ChangedError(HushcastError):
    """A file is gone, unreadable, or no longer what was hashed."""


class UnreadableError(ChangedError):
    """A file is there, but the system does not let us read it."""


def is_shortage(error: OSError) -> bool:
    """Whether the process has run out of something, which says nothing about the file."""
    return error.errno in _OUR_SHORTAGES


def clamped(time_ns: int) -> int:
    """The nearest time that fits the 64 bits in which times are stored and sent."""
    return time_ns if abs(time_ns) < _LATEST_TIME_NS else max(-_LATEST_TIME_NS, min(_LATEST_TIME_NS, time_ns))


class Stamp(Struct, frozen=True, gc=False, array_like=True):
    """The facts about a file that change when it is written or replaced."""

    size: int
    mtime_ns: int
    ctime_ns: int
    inode: int
    executable: bool

    @classmethod
    def of(cls, status: os.stat_result) -> "Stamp":
        modified, changed = status.st_mtime_ns, status.st_ctime_ns
        if abs(modified) >= _LATEST_TIME_NS or abs(changed) >= _LATEST_TIME_NS:
            modified, changed = clamped(modified), clamped(changed)
        return cls(status.st_size, modified, changed, status.st_ino, status.st_mode & stat.S_IXUSR != 0)

    def packed(self) -> bytes:
        """The same in `STAMP_BYTES`, which take a third of the memory."""
        return _PACKED_STAMP.pack(self.size, self.mtime_ns, self.ctime_ns, self.inode, self.executable)

    @classmethod
    def unpack(cls, data: bytes) -> "Stamp":
        """The packed stamp with which `data` begins."""
        return cls(*_PACKED_STAMP.unpack_from(data))


def packed_stamp(status: os.stat_result) -> bytes:
    """The same as `Stamp.of(status).packed()`, in half the time."""
    try:
        return _PACKED_STAMP.pack(
            status.st_size,
            status.st_mtime_ns,
            status.st_ctime_ns,
            status.st_ino,
            status.st_mode & stat.S_IXUSR,
        )
    except struct.error:  # a time does not fit
        return Stamp.of(status).packed()


def size_in(packed: bytes) -> int:
    """That of the packed stamp with which these bytes begin."""
    return int.from_bytes(packed[:8], "little")


class Source(Struct, frozen=True, gc=False):
    """Where some content can be read: a file below `root`, as it was when it was scanned."""

    root: str
    name: str
    stamp: Stamp

    def read(self, offset: int, into: memoryview) -> None:
        """Fill a buffer with the bytes from `offset` on, or raise `ChangedError`."""
        if self.while_unchanged(os.preadv, [into], offset) != len(into):
            raise ChangedError("became shorter")

    def digest(self, algorithm: Algorithm, stop: threading.Event) -> str:
        """Hash the whole file. Raises `ChangedError` if it changes, or if `stop` is set meanwhile."""
        age = time.time() - self.stamp.ctime_ns / 1e9
        if 0 <= age < _CLOCK_TICK_SECONDS:
            time.sleep(_CLOCK_TICK_SECONDS)  # so that any later write gives the file another stamp
        return self.while_unchanged(hash_file, self.stamp.size, algorithm, stop)

    def while_unchanged(self, use: Callable[[int, *_Rest], _T], *rest: *_Rest) -> _T:
        """Call `use` with a descriptor of the file. A round may do this 100,000 times, so it is kept lean."""
        try:
            descriptor = open_below(self.root, self.name, FILE_FLAGS)
            try:
                result = use(descriptor, *rest)
                stamp = Stamp.of(os.fstat(descriptor))
            finally:
                os.close(descriptor)
        except OSError as error:
            if is_shortage(error):
                raise
            kind = ChangedError if isinstance(error, FileNotFoundError) else UnreadableError
            raise kind(f"cannot be read: {error.strerror}") from None
        if stamp != self.stamp:
            raise ChangedError("changed while it was read")
        return result


def hash_file(descriptor: int, size: int, algorithm: Algorithm, stop: threading.Event) -> str:
    """The digest of a file's first `size` bytes. A large one is read by this thread and hashed by others."""
    if size <= READ_BYTES and not stop.is_set():
        return algorithm.of_bytes(os.pread(descriptor, size, 0))
    if size < _LARGE_FILE_BYTES:
        hasher = algorithm.start(1)
        for offset in _offsets(size, READ_BYTES, stop):
            hasher.update(os.pread(descriptor, min(READ_BYTES, size - offset), offset))
        return algorithm.finish(hasher)

    hasher = algorithm.start(max(1, min(_MOST_HASHING_THREADS, (os.cpu_count() or 1) - 1)))
    buffers = itertools.cycle([memoryview(bytearray(_LARGE_READ_BYTES)) for _ in range(2)])
    with ThreadPoolExecutor(1) as hashing:
        update = hashing.submit(hasher.update, b"")
        for offset, buffer in zip(_offsets(size, _LARGE_READ_BYTES, stop), buffers, strict=False):
            data = buffer[: os.preadv(descriptor, [buffer[: size - offset]], offset)]
            update.result()
            update = hashing.submit(hasher.update, data)
        update.result()
    return algorithm.finish(hasher)


def _offsets(size: int, step: int, stop: threading.Event) -> Iterator[int]:
    for offset in range(0, size, step):
        if stop.is_set():
            raise ChangedError("was not read to its end")
        yield offset
