"""Compresses what pays, by measuring: a few samples first, and then each frame's size and time.

A grant says where every row lies, so a segment's frames are made before it is granted. Usually that happens
while the segment before it is sent, and then costs no time. If the link has to wait instead, a frame pays
only if it takes less time than the link would need for the bytes that it saves.
"""

import bisect
import contextlib
import heapq
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from hushcast.content.descriptors import reusing_folders
from hushcast.content.sources import ChangedError, Source
from hushcast.content.zeros import split_at_zeros
from hushcast.protocol import limits
from hushcast.protocol.compression import USUAL_LEVEL, compress
from hushcast.protocol.extents import Extents
from hushcast.protocol.messages import Want
from hushcast.protocol.packed_tuples import Wants
from hushcast.protocol.scopes import Borders
from hushcast.server.delivery.frames import CachedFrame, FrameCache
from hushcast.server.planning.compression import CompressedParts
from hushcast.server.planning.demands import total_bytes

_LEAST_SAVED_SHARE = 0.03
_LEAST_SAVED_BYTES = 128  # about what a further row costs
_FIRST_SPEED = 300e6  # bytes a second
_FIRST_SPEED_WEIGHT = 1 << 20  # it counts as a measurement of so many bytes

# Bytes are looked at in portions, and one whose samples show no promise is not read. After several
# such portions in a row, one sample each is enough to notice a change, and after many the portions grow.
_WELL_SAMPLED_MISSES = 8
_PORTION_SHARE = 1 / 16  # of the bytes in a row that have shown no promise
_MOST_PORTION_FRAMES = 16
_PORTION_SAMPLES = 8
_PORTION_SAMPLE_BYTES = 4096
_ESTIMATE_SAMPLES = 32
_ESTIMATE_SAMPLE_BYTES = 1 << 15
_ESTIMATED_SHARE = 1 / 8


class Pace(NamedTuple):
    """How hard to compress, and the bytes a second of a link that waits meanwhile."""

    level: int = USUAL_LEVEL
    idle_rate: float = 0.0


class Compressor:
    """Compresses for one series. It reads files, so use it in a thread. Call `prepare` before each step."""

    def __init__(self, cache: FrameCache) -> None:
        self._cache = cache
        self._timed_bytes = _FIRST_SPEED_WEIGHT
        self._timed_seconds = _FIRST_SPEED_WEIGHT / _FIRST_SPEED
        self._missed_bytes = 0  # in a row
        self._sifted_up_to: tuple[int, int] | None = None  # a content and an offset
        self.seconds_spent = 0.0

    def prepare(
        self, sources: Mapping[int, Source], borders: Borders, pace: Pace, stop: threading.Event
    ) -> None:
        self._borders = borders
        self._sources = sources
        self._level = pace.level
        self._idle_rate = pace.idle_rate
        self._stop = stop

    def by_zone(self, parts: Sequence[Want]) -> list[Wants]:
        """The same bytes in groups that no scope's border runs through. The other methods take one group."""
        if not self._borders.paths:
            return [Wants(parts)]
        return list(map(Wants, self._borders.apart(parts, self._name_of)))

    def estimate(self, parts: Sequence[Want]) -> float:
        """The share of these bytes that compressing would leave, by samples; 1 if it would not pay."""
        count = min(
            _ESTIMATE_SAMPLES, 1 + int(_ESTIMATED_SHARE * total_bytes(parts) / _ESTIMATE_SAMPLE_BYTES)
        )
        with self._working():
            samples = self._samples(parts, count, _ESTIMATE_SAMPLE_BYTES)
            sampled = sum(map(len, samples))
            return sum(map(self._bytes_to_send, samples)) / sampled if sampled else 1

    def sift(self, parts: Sequence[Want]) -> tuple[Wants, Wants]:
        """The bytes whose samples show promise, and the others."""
        promising: list[Want] = []
        others: list[Want] = []
        if parts and parts[0][:2] != self._sifted_up_to:  # what came before says nothing of these bytes
            self._missed_bytes = 0
        with self._working():
            for portion in _cut(parts, self._portion_bytes):
                (promising if self._shows_promise(portion) else others).extend(portion)
                self._sifted_up_to = portion[-1].content, portion[-1].end
        return Wants.joined(promising), Wants.joined(others)

    def compress_parts(self, parts: Sequence[Want]) -> CompressedParts:
        """Take out the runs of zeros, and compress of the rest what pays."""
        promising, unpromising = self.sift(parts)
        frames = []
        zeros: list[Want] = []
        raw: list[Want] = []
        with self._working():
            for frame_parts in _cut(promising, lambda: limits.FRAME_BYTES):
                filled, data = self._read_without_zeros(frame_parts, zeros)
                if frame := self._frame_if_it_pays(data):
                    make = partial(_make_frame, self._sources, Wants(filled), self._level)
                    frames.append((CachedFrame(frame, make, self._cache), Extents.end_to_end(filled)))
                else:
                    raw += filled
        all_raw = Wants.joined(heapq.merge(raw, unpromising)) if raw else unpromising
        return CompressedParts(frames, list(Wants.joined(zeros)), all_raw)

    def _name_of(self, part: Want) -> str:
        source = self._sources.get(part.content)
        return source.name if source else ""

    def _portion_bytes(self) -> int:
        frames = int(self._missed_bytes * _PORTION_SHARE / limits.FRAME_BYTES)
        return limits.FRAME_BYTES * max(1, min(_MOST_PORTION_FRAMES, frames))

    def _shows_promise(self, portion: Sequence[Want]) -> bool:
        is_well_sampled = self._missed_bytes < _WELL_SAMPLED_MISSES * limits.FRAME_BYTES
        samples = self._samples(portion, _PORTION_SAMPLES if is_well_sampled else 1, _PORTION_SAMPLE_BYTES)
        is_promising = any(self._bytes_to_send(sample) < len(sample) for sample in samples)
        self._missed_bytes = 0 if is_promising else self._missed_bytes + total_bytes(portion)
        return is_promising

    def _read_without_zeros(self, parts: Sequence[Want], zeros: list[Want]) -> tuple[list[Want], bytes]:
        """Add the runs of zeros to `zeros`. Returns the other parts, and their bytes.

        A file that has changed is left out, and its clients will ask again.
        """
        filled: list[Want] = []
        pieces = []
        for part in parts:
            with contextlib.suppress(ChangedError):
                data = self._read(part)
                for start, end, is_zero in split_at_zeros(data):
                    (zeros if is_zero else filled).append(
                        Want(part.content, part.start + start, part.start + end)
                    )
                    if not is_zero:
                        pieces.append(data[start:end])
        return filled, b"".join(pieces)

    def _frame_if_it_pays(self, data: bytes) -> bytes | None:
        if not data or self._break_even >= 1:
            return None
        started = time.thread_time()
        frame = compress(data, self._level)
        if not self._pays(len(data), len(frame)):
            return None
        self._timed_bytes += len(data)
        self._timed_seconds += time.thread_time() - started
        return frame

    def _bytes_to_send(self, sample: memoryview) -> int:
        if not np.frombuffer(sample, np.uint8).any():
            return 0
        compressed = len(compress(sample, self._level))
        return compressed if self._pays(len(sample), compressed) else len(sample)

    def _pays(self, size: int, compressed: int) -> bool:
        return size - compressed > max(_LEAST_SAVED_BYTES, size * max(_LEAST_SAVED_SHARE, self._break_even))

    @property
    def _break_even(self) -> float:
        """The share of some bytes that the link could have carried while it waited for their frame."""
        return self._idle_rate * self._timed_seconds / self._timed_bytes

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
                samples.append(memoryview(b"".join(map(self._read, next(_cut(onward, lambda: size))))))
        return samples

    def _read(self, part: Want) -> memoryview:
        if self._stop.is_set():
            raise ChangedError("was not read")
        return _read(self._sources, part)

    @contextlib.contextmanager
    def _working(self) -> Iterator[None]:
        started = time.monotonic()
        with reusing_folders():
            yield
        self.seconds_spent += time.monotonic() - started


def _cut(parts: Iterable[Want], next_size: Callable[[], int]) -> Iterator[list[Want]]:
    """The same bytes in lists, each of which but the last has the size that is given for it."""
    current = []
    room = next_size()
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
                room = next_size()
    if current:
        yield current


def _read(sources: Mapping[int, Source], part: Want) -> memoryview:
    if part.content not in sources:
        raise ChangedError("has left the library")
    data = np.empty(part.end - part.start, np.uint8).data
    sources[part.content].read(part.start, data)
    return data


def _make_frame(sources: Mapping[int, Source], parts: Iterable[Want], level: int) -> bytes:
    return compress(b"".join(_read(sources, part) for part in parts), level)
