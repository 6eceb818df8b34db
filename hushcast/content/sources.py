"""Reads a file that others may change meanwhile, and notices when they do.

A file is known by its stamp, and a read counts only if the file still has that stamp afterwards.
No symbolic link below the scanned folder is followed.
"""

import errno
import itertools
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar, TypeVarTuple

from msgspec import Struct

from hushcast.content.descriptors import FILE_FLAGS, open_below
from hushcast.content.digests import Algorithm
from hushcast.content.stamps import Stamp, fields_of, size_of, stamp_of, without_inode
from hushcast.errors import HushcastError

LARGEST_CHUNKED_BYTES = 1 << 38  # a larger file is never cut into chunks
READ_BYTES = 1 << 18  # for hashing and copying; small enough to stay in the processor's cache
_LARGE_FILE_BYTES = 1 << 25
_LARGE_READ_BYTES = 1 << 22
_MOST_HASHING_THREADS = 3  # for one file; more would wait for the thread that reads
_CLOCK_TICK_SECONDS = 0.02  # a file that is written twice within this may get the same times
_OUR_SHORTAGES = (errno.EMFILE, errno.ENFILE, errno.ENOMEM)
_T = TypeVar("_T")
_Rest = TypeVarTuple("_Rest")


class ChangedError(HushcastError):
    """A file is gone, unreadable, or no longer what was hashed."""


class UnreadableError(ChangedError):
    """A file is there, but the system does not let us read it."""


def is_shortage(error: OSError) -> bool:
    """Whether the process has run out of something, which says nothing about the file."""
    return error.errno in _OUR_SHORTAGES


class Source(Struct, frozen=True, gc=False):
    """Where some content can be read: a file below `root`, as it was when it was scanned."""

    root: str
    name: str
    stamp: Stamp

    @property
    def size(self) -> int:
        return size_of(self.stamp)

    def is_as_in(self, status: os.stat_result) -> bool:
        """Whether a file with this status is still the one that was scanned."""
        stamp = stamp_of(status)
        return stamp == self.stamp or without_inode(stamp) == self.stamp

    def read(self, offset: int, into: memoryview) -> None:
        """Fill a buffer with the bytes from `offset` on, or raise `ChangedError`."""
        if self.while_unchanged(os.preadv, [into], offset) != len(into):
            raise ChangedError("became shorter")

    def digest(self, algorithm: Algorithm, stop: threading.Event) -> str:
        """Hash the whole file. Raises `ChangedError` if it changes, or if `stop` is set meanwhile."""
        size, _, ctime_ns, _, _ = fields_of(self.stamp)
        if 0 <= time.time() - ctime_ns / 1e9 < _CLOCK_TICK_SECONDS:
            time.sleep(_CLOCK_TICK_SECONDS)  # so that any later write gives the file another stamp
        return self.while_unchanged(hash_file, size, algorithm, stop)

    def while_unchanged(self, use: Callable[[int, *_Rest], _T], *rest: *_Rest) -> _T:
        """Call `use` with a descriptor of the file. A round may do this 100,000 times, so it is kept lean."""
        try:
            descriptor = open_below(self.root, self.name, FILE_FLAGS)
            try:
                result = use(descriptor, *rest)
                status = os.fstat(descriptor)
            finally:
                os.close(descriptor)
        except OSError as error:
            if is_shortage(error):
                raise
            kind = ChangedError if isinstance(error, FileNotFoundError) else UnreadableError
            raise kind(f"cannot be read: {error.strerror}") from None
        if not self.is_as_in(status):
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
