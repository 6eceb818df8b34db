"""A block device that is written in place, and that nothing else may use meanwhile."""

import contextlib
import errno
import fcntl
import mmap
import os
import stat
import struct
import sys
import time
from pathlib import Path
from typing import NoReturn

from hushcast.client.storage.partial import write_all
from hushcast.content.device_users import find_uses
from hushcast.content.flushing import flush
from hushcast.errors import InputError

# From Linux's headers
_BLKROGET = 0x125E
_BLKRRPART = 0x125F
_BLKZEROOUT = 0x127F

_ALIGNMENT = 1 << 16  # for what bypasses the cache; neither a sector nor a page is larger
_PATIENCE_SECONDS = 0.5  # tools such as partprobe open a device for writing, but only for a moment
_READ_ONLY = "it is read-only; check its write protection, or run blockdev --setrw"
_IN_USE = "it is in use, perhaps by a mount in another container or by another restore; end that"


class Device:
    """A block device. While it is open, Linux lets nobody mount it, or claim it in another way."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.has_changed = False
        self._descriptors = contextlib.ExitStack()
        self._buffer = memoryview(b"")
        self._is_flushed = False  # whoever wrote to it last may not have flushed it
        self._flush_error: OSError | None = None

    def open(self) -> None:
        """Raises `InputError` if it is in use or cannot be written. Close it in either case."""
        if sys.platform != "linux":
            self._refuse("hushcast can tell only on Linux whether a device is in use; pipe --output - to dd")
        self._descriptor = self._open_exclusively()
        self._descriptors.callback(os.close, self._descriptor)
        self._direct = os.open(self.path, os.O_RDONLY | os.O_DIRECT)
        self._descriptors.callback(os.close, self._direct)
        self._check()

    def require_room(self, size: int) -> None:
        if size > (room := os.lseek(self._descriptor, 0, os.SEEK_END)):
            self._refuse(f"it is too small: the image has {size:,} bytes, and the device {room:,}")

    def read(self, offset: int, into: memoryview) -> None:
        _require_length(os.preadv(self._descriptor, [into], offset), len(into))

    def read_stored(self, start: int, end: int) -> memoryview:
        """Read from the device itself, and not from the system's cache. The next call reuses the buffer."""
        skipped = start % _ALIGNMENT
        length = skipped + end - start
        aligned_length = length + -length % _ALIGNMENT
        if aligned_length > len(self._buffer):
            self._buffer = memoryview(mmap.mmap(-1, aligned_length, mmap.MAP_PRIVATE))  # it starts on a page
        _require_length(os.preadv(self._direct, [self._buffer[:aligned_length]], start - skipped), length)
        return self._buffer[skipped:length]

    def write(self, offset: int, data: memoryview) -> None:
        self.has_changed = True
        write_all(self._descriptor, offset, data)
        self._is_flushed = False

    def write_zeros(self, start: int, end: int) -> None:
        """Many devices can clear whole sectors without being sent the zeros."""
        low = min(start + -start % _ALIGNMENT, end)
        high = max(end - end % _ALIGNMENT, low)
        if low < high:
            fcntl.ioctl(self._descriptor, _BLKZEROOUT, struct.pack("QQ", low, high - low))
        self.write(start, memoryview(bytes(low - start)))
        self.write(high, memoryview(bytes(end - high)))

    def flush(self) -> None:
        """Another thread may write meanwhile. After one failure all fail, as Linux tells only once."""
        if not self._is_flushed:
            self._is_flushed = True
            try:
                flush(self._descriptor)
            except OSError as error:
                self._flush_error = error
        if self._flush_error:
            raise self._flush_error

    def read_partition_table(self) -> None:
        """Have the kernel show the new partitions. A rescue system may have no udev to do that."""
        with contextlib.suppress(OSError):  # it is a partition itself, or can have none
            fcntl.ioctl(self._descriptor, _BLKRRPART)

    def close(self) -> None:
        self._descriptors.close()

    def _open_exclusively(self) -> int:
        try:
            return os.open(self.path, os.O_RDWR | os.O_EXCL)
        except OSError as error:
            if error.errno == errno.EBUSY:
                self._refuse(next(find_uses(self.path.stat().st_rdev), _IN_USE))
            if error.errno == errno.EROFS:
                self._refuse(_READ_ONLY)
            if error.errno in (errno.EACCES, errno.EPERM):
                self._refuse(f"{error.strerror}; run the command as root")
            raise

    def _check(self) -> None:
        status = os.fstat(self._descriptor)
        if not (stat.S_ISBLK(status.st_mode) and os.path.sameopenfile(self._descriptor, self._direct)):
            self._refuse("it was replaced while it was opened; run the same command again")
        if any(fcntl.ioctl(self._descriptor, _BLKROGET, bytes(4))):
            self._refuse(_READ_ONLY)
        deadline = time.monotonic() + _PATIENCE_SECONDS
        while use := next(find_uses(status.st_rdev), None):
            if time.monotonic() > deadline:
                self._refuse(use)
            time.sleep(_PATIENCE_SECONDS / 10)

    def _refuse(self, reason: str) -> NoReturn:
        raise InputError(f"cannot write to {self.path}: {reason}") from None


def _require_length(read: int, needed: int) -> None:
    if read < needed:
        raise OSError(errno.EIO, "the device has become shorter")
