"""Content that is made of more than a round's rows: spans of a basis file, and runs of zeros."""

import heapq
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from hushcast.client.storage.partial import Partial
from hushcast.content.spans import ReusedSpan, Span

if TYPE_CHECKING:
    from hushcast.client.storage.reused_spans import ReusedSpans

_STEP_BYTES = 1 << 20


class Assembly:
    """Supplies the bytes of some wanted content that the client has without asking: final or reused ones.

    The client asks for the rest at once, and copies the reused spans while it waits and receives. They become
    final only afterwards. A method that reads the basis file raises `ChangedError` if that has changed.
    """

    def __init__(self, partial: Partial, reused: "ReusedSpans | None") -> None:
        self._partial = partial
        self._reused = reused
        self._gaps = partial.final.gaps(0, partial.size)  # as they were before the round
        self._copied_to = 0

    def read(self, offset: int, into: memoryview) -> None:
        """Fill a buffer with bytes that are final or reused."""
        end, final = offset + len(into), self._partial.final
        for low, high in final.within(offset, end):
            self._partial.read(low, into[low - offset : high - offset])
        for span in self._reused_within(final.gaps(offset, end)):
            self._read_span(span, into[span.start - offset : span.end - offset])

    def copy_ahead(self, stop: threading.Event) -> None:
        """Write reused spans into the partial until `stop` is set. Another thread may add rows meanwhile."""
        for step in _in_steps(self._reused_within(self._gaps), stop):
            self._copy(step)
            self._copied_to = step.end

    def fill_in(self, zeros: Sequence[Span], stop: threading.Event) -> int:
        """Make the reused spans and these runs of zeros final, in order. Returns the bytes reused."""
        runs = [ReusedSpan(start, end, None) for start, end in sorted(zeros)]
        filled_bytes = 0
        for step in _in_steps(heapq.merge(self._reused_within(self._gaps), runs), stop):
            if step.end <= self._copied_to and step.offset is not None:
                self._partial.finalise_span(step.start, step.end)
            else:
                self._partial.finalise(step.start, self._copy(step))
            filled_bytes += step.end - step.start
        return filled_bytes - sum(end - start for start, end in zeros)

    def _reused_within(self, spans: Iterable[Span]) -> Iterator[ReusedSpan]:
        if self._reused:
            for span in spans:
                yield from self._reused.within(*span)

    def _copy(self, span: ReusedSpan) -> memoryview:
        """Write a span, with holes for its runs of zeros. Returns its bytes."""
        data = memoryview(bytearray(span.end - span.start))
        self._read_span(span, data)
        self._partial.write_with_holes(span.start, data)
        return data

    def _read_span(self, span: ReusedSpan, into: memoryview) -> None:
        if self._reused and self._reused.basis and span.offset is not None:
            self._reused.basis.read(span.offset, into)
        else:
            into[:] = bytes(len(into))


def _in_steps(spans: Iterable[ReusedSpan], stop: threading.Event) -> Iterator[ReusedSpan]:
    """The same spans in short pieces, until `stop` is set."""
    for start, end, offset in spans:
        for at in range(start, end, _STEP_BYTES):
            if stop.is_set():
                return
            yield ReusedSpan(at, min(end, at + _STEP_BYTES), None if offset is None else offset + at - start)
