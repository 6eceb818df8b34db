"""A file on its way, in the staging folder: `SHA256.part` and the journal `SHA256.spans`.

The journal is the 16 bytes of `_HEADER`, which hold its version, and then pairs of 64-bit big-endian
numbers: the start and end of a span that is final. A span is noted after it is written, so a killed
process loses nothing that was noted. After a power cut the journal may be wrong; the SHA-256 of the
whole file catches that.
"""

import contextlib
import hashlib
import os
import struct
from collections.abc import Iterator

from hushcast.client.spans import Spans
from hushcast.errors import InputError

VERSION = 1
_MAGIC = b"hushcast-spans"
_HEADER = _MAGIC + VERSION.to_bytes(2)
_SPAN = struct.Struct(">QQ")
_CHUNK = 1 << 18


class Partial:
    def __init__(self, staging: int, sha256: str, size: int, resume: bool) -> None:
        """`staging` is a descriptor of the folder. With `resume`, takes up what an earlier run left."""
        self._staging, self.sha256, self.size = staging, sha256, size
        self._journaled: bool
        self._restart()
        if resume:
            self._resume()

    @property
    def name(self) -> str:
        return f"{self.sha256}.part"

    @property
    def complete(self) -> bool:
        return self.final.prefix() >= self.size

    @contextlib.contextmanager
    def opened(self, name: str | None = None, flags: int = os.O_RDWR | os.O_CREAT) -> Iterator[int]:
        descriptor = os.open(name or self.name, flags | os.O_NOFOLLOW, 0o666, dir_fd=self._staging)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def read(self, offset: int, into: memoryview) -> None:
        with self.opened() as descriptor:
            os.preadv(descriptor, [into], offset)

    def write(self, offset: int, data: memoryview) -> None:
        with self.opened() as descriptor:
            while data:
                written = os.pwrite(descriptor, data, offset)
                offset, data = offset + written, data[written:]

    def finalise(self, offset: int, data: memoryview) -> None:
        """Note that `data`, which is already written at `offset`, is the file's own."""
        self.final.add(offset, offset + len(data))
        if offset == self._hashed:
            self._digest.update(data)
            self._hashed += len(data)
        self._hash_up_to(self.final.prefix())
        if not self.complete:
            self.note(offset, offset + len(data))

    def note(self, start: int, end: int) -> None:
        with self.opened(self._journal, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as descriptor:
            os.write(descriptor, (b"" if self._journaled else _HEADER) + _SPAN.pack(start, end))
        self._journaled = True

    def verify(self) -> bool:
        self._hash_up_to(self.size)
        return self._digest.hexdigest() == self.sha256

    def copy_to(self, name: str) -> None:
        with self.opened() as old, self.opened(name) as new, open(new, "wb", closefd=False) as copy:
            while chunk := os.read(old, _CHUNK):
                copy.write(chunk)

    def discard(self) -> None:
        for name in [self._journal] * self._journaled + [self.name]:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(name, dir_fd=self._staging)
        self._restart()

    @property
    def _journal(self) -> str:
        return f"{self.sha256}.spans"

    def _restart(self) -> None:
        self.final = Spans()
        self._digest, self._hashed = hashlib.sha256(), 0
        self._journaled = False

    def _hash_up_to(self, end: int) -> None:
        if self._hashed < end:
            with self.opened() as descriptor:
                for offset in range(self._hashed, end, _CHUNK):
                    self._digest.update(os.pread(descriptor, min(_CHUNK, end - offset), offset))
            self._hashed = end

    def _resume(self) -> None:
        self._journaled = True
        try:
            status = os.stat(self.name, dir_fd=self._staging, follow_symlinks=False)
            with self.opened(self._journal, os.O_RDWR) as descriptor:
                length = os.fstat(descriptor).st_size // _SPAN.size * _SPAN.size
                journal = os.pread(descriptor, length, 0)
                if journal.startswith(_MAGIC) and not journal.startswith(_HEADER):
                    raise InputError(
                        f"the partial download {self.name} is of a later format; upgrade hushcast"
                    )
                os.ftruncate(descriptor, length)  # a record that was cut short
        except FileNotFoundError:
            self.discard()
            return
        # With a second link it was already put in place, and is the client's own file now.
        if not journal.startswith(_HEADER) or status.st_nlink > 1 or status.st_size > self.size:
            self.discard()
            return
        for start, end in _SPAN.iter_unpack(journal[len(_HEADER) :]):
            self.final.add(start, min(end, status.st_size))
