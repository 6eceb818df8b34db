"""Compresses what pays, by measuring: a few samples first, and then each frame's size and time.

A grant says where every row lies, so the frames are made before the round starts. Compressing therefore pays
only if it takes less time than the link would need for the bytes that it saves.
"""

import bisect
import contextlib
import logging
import os
import queue
import shutil
import tempfile
import threading
import time
import weakref
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hushcast.content.descriptors import reusing_folders
from hushcast.content.sources import ChangedError, Source
from hushcast.content.zeros import split_at_zeros
from hushcast.errors import describe
from hushcast.protocol import limits
from hushcast.protocol.compression import compress
from hushcast.protocol.extents import Extents
from hushcast.protocol.messages import Extent, Want
from hushcast.protocol.packed_tuples import PlainWant, Wants
from hushcast.server.planning.compression import CompressedParts
from hushcast.server.planning.demands import total_bytes
from hushcast.server.planning.stretches import Frame

log = logging.getLogger("hushcast")

_LEAST_SAVED_SHARE = 0.03
_LEAST_SAVED_BYTES = 128  # about what a further row costs
_FIRST_SPEED = 300e6  # bytes a second
_FIRST_SPEED_WEIGHT = 1 << 20  # it counts as a measurement of so many bytes

# Bytes are looked at in portions, and one whose samples show no promise is not read. After several
# such portions in a row, one sample each is enough to notice a change.
_MOST_PORTIONS = 1024
_WELL_SAMPLED_MISSES = 8
_PORTION_SAMPLES = 4
_PORTION_SAMPLE_BYTES = 4096
_ESTIMATE_SAMPLES = 32
_ESTIMATE_SAMPLE_BYTES = 1 << 15
_ESTIMATED_SHARE = 1 / 8

_SHARE_OF_FREE_SPACE = 0.5  # that a spool may take


class Spool:
    """Holds a round's frames in a file with no name, until none is in use. Raises `OSError` if it is full."""

    def __init__(self, folder: Path) -> None:
        self._room = shutil.disk_usage(folder).free * _SHARE_OF_FREE_SPACE
        with tempfile.TemporaryFile(dir=folder) as file:
            self.descriptor = os.dup(file.fileno())
        # Freeing a large file takes a while, and its last frame may be dropped on the event loop.
        unused = queue.SimpleQueue[int]()
        threading.Thread(target=lambda: os.close(unused.get()), daemon=True).start()
        weakref.finalize(self, unused.put, self.descriptor)
        self._end = 0

    def append(self, data: bytes) -> "SpooledFrame":
        if self._end + len(data) > self._room or os.pwrite(self.descriptor, data, self._end) < len(data):
            raise OSError("the state folder's disk is too full")
        self._end += len(data)
        return SpooledFrame(self, self._end - len(data), len(data))


class SpooledFrame(NamedTuple):
    """Where a frame is kept."""

    spool: Spool
    offset: int
    length: int

    def read(self, start: int, end: int) -> bytes:
        try:
            return os.pread(self.spool.descriptor, end - start, self.offset + start)
        except OSError as error:
            raise ChangedError(f"cannot be read: {error.strerror}") from None


class Compressor:
    """Compresses for one round, on a link of `rate` bytes a second. It reads files, so use it in a thread."""

    def __init__(
        self, sources: Mapping[int, Source], folder: Path, rate: float, stop: threading.Event
    ) -> None:
        self._sources = sources
        self._folder = folder
        self._rate = rate
        self._stop = stop
        self._spool: Spool | None = None
        self._has_room = True
        self._timed_bytes = _FIRST_SPEED_WEIGHT
        self._timed_seconds = _FIRST_SPEED_WEIGHT / _FIRST_SPEED
        self.seconds_spent = 0.0

    def estimate(self, parts: Sequence[Want]) -> float:
        """The share of these bytes that compressing would leave, by samples; 1 if it would not pay."""
        count = min(
            _ESTIMATE_SAMPLES, 1 + int(_ESTIMATED_SHARE * total_bytes(parts) / _ESTIMATE_SAMPLE_BYTES)
        )
        with self._working():
            samples = self._samples(parts, count, _ESTIMATE_SAMPLE_BYTES)
            sampled = sum(map(len, samples))
            return sum(map(self._bytes_to_send, samples)) / sampled if sampled else 1

    def compress_parts(self, parts: Sequence[Want]) -> CompressedParts:
        """Take out the runs of zeros, and compress of the rest what pays."""
        frames: list[tuple[Frame, Sequence[Extent]]] = []
        zeros: list[Want] = []
        with self._working():
            raw = Wants(_joined(self._take_out_what_pays(parts, frames, zeros)))
        return CompressedParts(frames, [Want(*each) for each in _joined(zeros)], raw)

    def _take_out_what_pays(
        self, parts: Sequence[Want], frames: list[tuple[Frame, Sequence[Extent]]], zeros: list[Want]
    ) -> Iterator[Want]:
        """Add to `frames` and `zeros`, and give the parts that stay raw."""
        frames_per_portion = 1 + total_bytes(parts) // (_MOST_PORTIONS * limits.FRAME_BYTES)
        misses = 0
        for portion in _cut(parts, frames_per_portion * limits.FRAME_BYTES):
            if not self._shows_promise(portion, _PORTION_SAMPLES if misses < _WELL_SAMPLED_MISSES else 1):
                misses += 1
                yield from portion
                continue
            misses = 0
            for frame_parts in _cut(portion, limits.FRAME_BYTES):
                filled, frame = self._compress_frame(frame_parts, zeros)
                if frame:
                    frames.append((frame, _end_to_end(filled)))
                else:
                    yield from filled

    def _shows_promise(self, portion: Sequence[Want], most_samples: int) -> bool:
        samples = self._samples(portion, most_samples, _PORTION_SAMPLE_BYTES)
        return any(self._bytes_to_send(sample) < len(sample) for sample in samples)

    def _compress_frame(
        self, parts: Sequence[Want], zeros: list[Want]
    ) -> tuple[Sequence[Want], Frame | None]:
        """Add the runs of zeros to `zeros`. Returns the other parts, and their frame if that pays."""
        try:
            pieces = [(part, self._read(part)) for part in parts]
        except ChangedError:  # its row will be void, and its clients will ask again
            return parts, None
        filled = []
        data = bytearray()
        for (content, offset, _), piece in pieces:
            for start, end, is_zero in split_at_zeros(piece):
                part = Want(content, offset + start, offset + end)
                if is_zero:
                    zeros.append(part)
                else:
                    filled.append(part)
                    data += piece[start:end]
        if self._has_room and (frame := self._frame_if_it_pays(memoryview(data))):
            try:
                self._spool = self._spool or Spool(self._folder)
                return filled, self._spool.append(frame)
            except OSError as error:
                self._has_room = False
                log.warning("the rest of this round is not compressed: %s", describe(error))
        return filled, None

    def _frame_if_it_pays(self, data: memoryview) -> bytes | None:
        if not data or self._break_even >= 1:
            return None
        started = time.thread_time()
        frame = compress(data)
        if not self._pays(len(data), len(frame)):
            return None
        self._timed_bytes += len(data)
        self._timed_seconds += time.thread_time() - started
        return frame

    def _bytes_to_send(self, sample: memoryview) -> int:
        if not np.frombuffer(sample, np.uint8).any():
            return 0
        compressed = len(compress(sample))
        return compressed if self._pays(len(sample), compressed) else len(sample)

    def _pays(self, size: int, compressed: int) -> bool:
        return size - compressed > max(_LEAST_SAVED_BYTES, size * max(_LEAST_SAVED_SHARE, self._break_even))

    @property
    def _break_even(self) -> float:
        """The share of some bytes that the link carries in the time that it takes to compress them."""
        return self._rate * self._timed_seconds / self._timed_bytes

    def _samples(self, parts: Sequence[Want], most: int, size: int) -> list[memoryview]:
        """Samples at even distances. Each runs on through small files, as a frame would."""
        parts = list(parts)
        samples = []
        ends = list(accumulate(end - start for _, start, end in parts))
        count = min(most, 1 + ends[-1] // size)
        for number in range(count):
            at = max(0, ends[-1] * (2 * number + 1) // (2 * count) - size // 2)
            first = bisect.bisect_right(ends, at)
            onward = parts[first : bisect.bisect_left(ends, at + size) + 1]
            onward[0] = onward[0]._replace(start=onward[0].end - (ends[first] - at))
            with contextlib.suppress(ChangedError):
                samples.append(memoryview(b"".join(map(self._read, next(_cut(onward, size))))))
        return samples

    def _read(self, part: Want) -> memoryview:
        if self._stop.is_set():
            raise ChangedError("was not read")
        data = np.empty(part.end - part.start, np.uint8).data
        self._sources[part.content].read(part.start, data)
        return data

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        started = time.monotonic()
        with reusing_folders():
            yield
        self.seconds_spent += time.monotonic() - started


def _cut(parts: Iterable[Want], size: int) -> Iterator[list[Want]]:
    """The same bytes in lists of `size` bytes each, but for the last."""
    current = []
    room = size
    for part in parts:
        content, start, end = part
        if end - start < room:  # as most small files are
            current.append(part)
            room -= end - start
            continue
        while start < end:
            taken = min(room, end - start)
            current.append(Want(content, start, start + taken))
            start += taken
            room -= taken
            if not room:
                yield current
                current = []
                room = size
    if current:
        yield current


def _joined(parts: Iterable[Want]) -> Iterator[PlainWant]:
    """The same bytes, with each part that continues the one before joined to it."""
    content = 0
    start = 0
    end = 0
    for next_content, next_start, next_end in parts:
        if next_content != content or next_start != end:
            if start < end:
                yield content, start, end
            content = next_content
            start = next_start
        end = next_end
    if start < end:
        yield content, start, end


def _end_to_end(parts: Sequence[Want]) -> Extents:
    ats = accumulate((end - start for _, start, end in parts), initial=0)
    placed = zip(ats, parts, strict=False)
    return Extents((at, content, start, end - start) for at, (content, start, end) in placed)
