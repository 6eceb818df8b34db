"""Content on its way, in the staging folder: `DIGEST.part` and the journal `DIGEST.spans`.

The journal is the 16 bytes of `_HEADER`, which hold its version, and then pairs of 64-bit big-endian
numbers: the start and end of a span that is final. A span is journaled after it is written, so a killed
process loses nothing that was journaled. Spans are journaled in batches, so a small file needs no journal
at all: if it is whole, its hash shows that. After a power cut the journal may be wrong, and the digest of
the whole file catches that.
"""

import contextlib
import errno
import os
import stat
import struct
from collections.abc import Iterator
from typing import Protocol

from hushcast.content.digests import Hasher, algorithm_of
from hushcast.content.sources import READ_BYTES
from hushcast.content.spans import Span, Spans
from hushcast.content.zeros import split_at_zeros
from hushcast.errors import InputError

VERSION = 1
_MAGIC = b"hushcast-spans"
_HEADER = _MAGIC + VERSION.to_bytes(2)
_SPAN = struct.Struct(">QQ")
# A killed process loses less than a batch of each file, which is a share of the file, within these bounds.
_JOURNAL_BATCHES = 64
_LEAST_BATCH_BYTES = 1 << 18
_MOST_BATCH_BYTES = 1 << 23
_MOST_READ_BACK_BYTES = 1 << 23  # at a time
_OWNER_BITS = stat.S_IRUSR | stat.S_IWUSR
_WRITING_FLAGS = os.O_RDWR | os.O_CREAT


def partial_name(digest: str) -> str:
    return f"{digest}.part"


class Destination(Protocol):
    """Where a round's rows are added up into some content: a partial download, a device or a buffer."""

    size: int
    final: Spans

    @property
    def complete(self) -> bool: ...

    def read(self, offset: int, into: memoryview) -> None: ...

    def write(self, offset: int, data: memoryview) -> None: ...

    def finalise(self, offset: int, data: memoryview) -> None: ...

    def finalise_zeros(self, start: int, end: int) -> None: ...


class Partial:
    """One content that is being downloaded: its bytes so far, which of them are `final`, and their hash.

    Bytes that are not final may be half a sum of rows. The hash follows the final bytes from the start
    on, so a download that arrives in order is never read back.
    """

    def __init__(self, staging: int, digest: str, size: int, *, resume: bool) -> None:
        """`staging` is a descriptor of the folder. With `resume`, takes up what an earlier run left."""
        self.staging = staging
        self.digest = digest
        self._algorithm = algorithm_of(digest)
        self.size = size
        self.name = partial_name(digest)
        self._journal_name = f"{digest}.spans"
        self._hasher: Hasher | None  # takes 2 kB, so there is one only while bytes are being hashed
        self._is_verified: bool
        self._has_journal: bool
        self._unjournaled: list[Span]
        self._start_empty()
        if resume:
            self._resume()

    @property
    def complete(self) -> bool:
        return self.final.prefix() >= self.size

    @contextlib.contextmanager
    def opened(self, name: str, flags: int = _WRITING_FLAGS) -> Iterator[int]:
        """A descriptor of a file in the staging folder. None stays open, as partials may be very many."""
        descriptor = os.open(name, flags | os.O_NOFOLLOW, 0o666, dir_fd=self.staging)
        try:
            yield descriptor
        finally:
            os.close(descriptor)

    def read(self, offset: int, into: memoryview) -> None:
        with self.opened(self.name) as descriptor:
            os.preadv(descriptor, [into], offset)

    def write(self, offset: int, data: memoryview) -> None:
        with self.opened(self.name) as descriptor:
            write_all(descriptor, offset, data)

    def write_with_holes(self, offset: int, data: memoryview) -> None:
        """As `write`, but long runs of zeros take no room."""
        for start, end, is_zero in split_at_zeros(data):
            if is_zero:
                self.write_zeros(offset + start, offset + end)
            else:
                self.write(offset + start, data[start:end])

    def write_zeros(self, start: int, end: int) -> None:
        """Leave a hole, except where an earlier try has written something."""
        with self.opened(self.name) as descriptor:
            if os.fstat(descriptor).st_size < self.size:
                os.ftruncate(descriptor, self.size)
            if (start := _next_data(descriptor, start)) < end:
                leftovers = os.pread(descriptor, end - start, start).rstrip(b"\0")
                self.write(start, memoryview(bytes(len(leftovers))))

    def finalise(self, offset: int, data: memoryview) -> None:
        """Note that `data`, which is already written at `offset`, is the content's own."""
        if offset == self._hashed_bytes:
            self._started_hasher().update(data)
            self._hashed_bytes += len(data)
        self.finalise_span(offset, offset + len(data))

    def finalise_zeros(self, start: int, end: int) -> None:
        for offset in range(start, end, _MOST_READ_BACK_BYTES):
            self.write_zeros(offset, min(end, offset + _MOST_READ_BACK_BYTES))
        self.finalise_span(start, end)

    def finalise_span(self, start: int, end: int) -> None:
        """As `finalise`, for bytes that will have to be read back to be hashed."""
        self.final.add(start, end)
        # After a long gap has been filled, the hash catches up bit by bit, so that receiving goes on.
        self._hash_up_to(min(self.final.prefix(), self._hashed_bytes + _MOST_READ_BACK_BYTES))
        self._unjournaled.append((start, end))
        self._unjournaled_bytes += end - start
        batch_bytes = max(_LEAST_BATCH_BYTES, min(_MOST_BATCH_BYTES, self.size // _JOURNAL_BATCHES))
        if self._unjournaled_bytes >= batch_bytes and not self.complete:  # else its hash shows that
            self.write_journal()

    def write_journal(self) -> None:
        """Let a later run know all that is final."""
        if not self._unjournaled:
            return
        header = b"" if self._has_journal else _HEADER
        with self.opened(self._journal_name, os.O_WRONLY | os.O_CREAT | os.O_APPEND) as descriptor:
            os.write(descriptor, header + b"".join(_SPAN.pack(*span) for span in self._unjournaled))
        self._has_journal = True
        self._unjournaled = []
        self._unjournaled_bytes = 0

    def complete_journal(self) -> None:
        """Let a later run know that the file is whole. If it has no journal, its hash shows that."""
        if not self.size:
            self.write(0, memoryview(b""))  # which makes its file
        elif self._has_journal:
            with contextlib.suppress(OSError):  # that run then fetches a little more
                self.write_journal()

    def verify(self) -> bool:
        """Whether the bytes have the digest that they should."""
        if not self._is_verified:
            self._hash_up_to(self.size)
            self._is_verified = self._algorithm.finish(self._started_hasher()) == self.digest
        if self._is_verified:
            self._hasher = None
        return self._is_verified

    def discard(self) -> None:
        """Remove what is staged, and start again from nothing."""
        if self._has_journal:
            _remove(self._journal_name, self.staging)
        _remove(self.name, self.staging)
        self._start_empty()

    def _start_empty(self) -> None:
        self.final = Spans()
        self._hasher = None
        self._is_verified = False
        self._hashed_bytes = 0
        self._has_journal = False
        self._unjournaled = []
        self._unjournaled_bytes = 0

    def _started_hasher(self) -> Hasher:
        if self._hasher is None:
            self._hasher = self._algorithm.start(1)
        return self._hasher

    def _hash_up_to(self, end: int) -> None:
        if self._hashed_bytes < end:
            with self.opened(self.name) as descriptor:
                for offset in range(self._hashed_bytes, end, READ_BYTES):
                    self._started_hasher().update(os.pread(descriptor, min(READ_BYTES, end - offset), offset))
            self._hashed_bytes = end

    def _resume(self) -> None:
        self._has_journal = True
        try:
            status = os.stat(self.name, dir_fd=self.staging, follow_symlinks=False)
        except FileNotFoundError:
            self.discard()
            return
        journal = self._read_journal()
        was_installed = status.st_nlink > 1  # so the bytes are the user's own file now
        if was_installed or status.st_size > self.size:
            self.discard()
            return
        if status.st_mode & _OWNER_BITS != _OWNER_BITS:  # it was about to become a read-only file
            os.chmod(self.name, stat.S_IMODE(status.st_mode) | _OWNER_BITS, dir_fd=self.staging)
        if journal.startswith(_HEADER):
            for start, end in _SPAN.iter_unpack(journal[len(_HEADER) :]):
                self.final.add(start, min(end, status.st_size))
        elif not journal and status.st_size == self.size and self.verify():
            self._has_journal = False
            self.final.add(0, self.size)
        else:
            self.discard()

    def _read_journal(self) -> bytes:
        """The journal's whole records. One that was cut short is taken off, so that more can be added."""
        journal = b""
        with contextlib.suppress(FileNotFoundError), self.opened(self._journal_name, os.O_RDWR) as descriptor:
            length = os.fstat(descriptor).st_size // _SPAN.size * _SPAN.size
            journal = os.pread(descriptor, length, 0)
            if journal.startswith(_MAGIC) and not journal.startswith(_HEADER):
                raise InputError(f"the partial download {self.name} is of a later format; upgrade hushcast")
            os.ftruncate(descriptor, length)
        return journal


def _remove(name: str, folder: int) -> None:
    with contextlib.suppress(FileNotFoundError):
        os.unlink(name, dir_fd=folder)


def write_all(descriptor: int, offset: int, data: memoryview) -> None:
    while data:
        written = os.pwrite(descriptor, data, offset)
        offset, data = offset + written, data[written:]


def copy_with_holes(original: int, copy: int, size: int) -> None:
    os.ftruncate(copy, size)
    offset = _next_data(original, 0)
    while data := os.pread(original, READ_BYTES, offset):
        write_all(copy, offset, memoryview(data))
        offset = _next_data(original, offset + len(data))


def _next_data(descriptor: int, offset: int) -> int:
    """The first byte from `offset` on that is in no hole."""
    try:
        return os.lseek(descriptor, offset, os.SEEK_DATA)
    except OSError as error:
        return os.fstat(descriptor).st_size if error.errno == errno.ENXIO else offset
