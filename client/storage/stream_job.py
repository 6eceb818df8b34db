"""Fetches a file for a stream, in order and in bounded memory.

A round sends what is wanted in any order. So the client asks for one *window* of the file at a time, and
writes out the one before meanwhile. All clients have the same windows, and so share their rows.

Bytes in a pipe cannot be taken back, so each section is first checked against the server's hash of it.
"""

import logging
import threading
from collections.abc import Callable, Sequence

from hushcast.client.storage.direct_job import DirectJob
from hushcast.client.storage.download_job import Workspace
from hushcast.client.storage.stream import Stream
from hushcast.content.sections import SECTION_BYTES, SectionHashes
from hushcast.errors import printable
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Want

log = logging.getLogger("hushcast")

WINDOW_BYTES = 8 * SECTION_BYTES


class StreamJob(DirectJob):
    """Each of its batches is a window. It waits for the stream's reader, so call it in a thread."""

    def __init__(
        self,
        entry: Entry,
        stream: Stream,
        hashes: SectionHashes,
        on_written: Callable[[int], object],
        *,
        with_sha256: bool,
    ) -> None:
        """`on_written` is called with the bytes that the reader has taken so far."""
        super().__init__(entry, with_sha256=with_sha256)
        self._stream = stream
        self._hashes = hashes
        self._on_written = on_written
        self._window, self._spare = (memoryview(bytearray(min(self.size, WINDOW_BYTES))) for _ in range(2))
        self._unwritten = self._spare[:0]  # the rest of the window before
        self._has_gaps = False  # after its round

    @property
    def workspace(self) -> Workspace:
        return self._workspace_for((self._start, self._end), has_rest=False)

    @property
    def has_further_batches(self) -> bool:
        return self._end < self.size and not self._has_gaps

    def read(self, offset: int, into: memoryview) -> None:
        into[:] = self._within_window(offset, offset + len(into))

    def write(self, offset: int, data: memoryview) -> None:
        self._within_window(offset, offset + len(data))[:] = data

    def finalise_zeros(self, start: int, end: int) -> None:
        for offset in range(start, end, SECTION_BYTES):
            self.write(offset, memoryview(bytes(min(SECTION_BYTES, end - offset))))
        self.final.add(start, end)

    def copy_ahead(self, stop: threading.Event) -> None:
        """Write out the window before, during a round. This alone may run beside the thread that decodes."""
        self.write_out(stop)

    def finish(self, zeros: Sequence[Want], stop: threading.Event) -> None:
        """Check the window. If it is whole, it is the next to be written."""
        super().finish(zeros, stop)
        self._drop_wrong_sections()
        self.write_out(stop)
        self._has_gaps = self.final.prefix() < self._end or bool(self._unwritten)
        if not self._has_gaps and self.hashed_bytes < self._end:
            self._unwritten = self._within_window(self._start, self._end)
            self._hash(self._unwritten)

    def next_batch(self) -> None:
        """Go on to the next window, unless this one needs another try."""
        self._has_gaps = False
        if self.hashed_bytes == self._end < self.size:
            self.batch += 1
            self._window, self._spare = self._spare, self._window

    def write_out(self, stop: threading.Event) -> None:
        """Write what has been checked."""
        while self._unwritten and not stop.is_set():
            self._unwritten = self._unwritten[self._stream.write_some(self._unwritten) :]
            self._on_written(self._stream.written_bytes)

    @property
    def _start(self) -> int:
        return self.batch * WINDOW_BYTES

    @property
    def _end(self) -> int:
        return min(self._start + WINDOW_BYTES, self.size)

    def _within_window(self, start: int, end: int) -> memoryview:
        return self._window[start - self._start : end - self._start]

    def _drop_wrong_sections(self) -> None:
        for start in range(self._start, self._end, SECTION_BYTES):
            end = min(start + SECTION_BYTES, self._end)
            is_whole = not self.final.gaps(start, end)
            if is_whole and not self._hashes.matches(start // SECTION_BYTES, self._within_window(start, end)):
                name = printable(self.entry.name)
                log.warning("a part of %s arrived with the wrong hash, and is fetched again", name)
                self.final.remove(start, end)
