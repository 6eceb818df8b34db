"""Content that is made of more than a round's rows: loans from an older version, and runs of zeros."""

import heapq
import threading
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

from hushcast.client.storage.partial import Partial
from hushcast.content.spans import Span
from hushcast.content.zeros import split_at_zeros

if TYPE_CHECKING:
    from hushcast.client.storage.loans import Loans

_STEP_BYTES = 1 << 20


class Loan(NamedTuple):
    """A span of the new file, and where it starts in the lender. With no offset, it is all zeros."""

    start: int
    end: int
    offset: int | None


class Assembly:
    """The bytes of some wanted content that the client has without asking: final ones, and those on loan.

    The client asks for the rest at once, and loans are copied while it waits and receives. They become final
    only afterwards. Whatever reads the lender raises `ChangedError` if that has changed.
    """

    def __init__(self, partial: Partial, loans: "Loans | None") -> None:
        self._partial, self._loans = partial, loans
        self._gaps = partial.final.gaps(0, partial.size)  # as they were before the round
        self._copied_to = 0

    def read(self, offset: int, into: memoryview) -> None:
        """Fill a buffer with bytes that are final or on loan."""
        end, final = offset + len(into), self._partial.final
        for low, high in final.within(offset, end):
            self._partial.read(low, into[low - offset : high - offset])
        for loan in self._loans_within(final.gaps(offset, end)):
            self._read_loan(loan, into[loan.start - offset : loan.end - offset])

    def copy_ahead(self, stop: threading.Event) -> None:
        """Write loans into the partial until `stop` is set. Another thread may add rows to it meanwhile."""
        for step in _in_steps(self._loans_within(self._gaps), stop):
            self._copy(step)
            self._copied_to = step.end

    def fill_in(self, zeros: Sequence[Span], stop: threading.Event) -> int:
        """Make the loans and these runs of zeros final, in order. Returns the bytes that were lent."""
        runs = [Loan(start, end, None) for start, end in sorted(zeros)]
        filled_bytes = 0
        for step in _in_steps(heapq.merge(self._loans_within(self._gaps), runs), stop):
            if step.end <= self._copied_to and step.offset is not None:
                self._partial.finalise_span(step.start, step.end)
            else:
                self._partial.finalise(step.start, self._copy(step))
            filled_bytes += step.end - step.start
        return filled_bytes - sum(end - start for start, end in zeros)

    def _loans_within(self, spans: Iterable[Span]) -> Iterator[Loan]:
        if self._loans:
            for span in spans:
                yield from self._loans.within(*span)

    def _copy(self, loan: Loan) -> memoryview:
        """Write a loan, with holes for its runs of zeros. Returns its bytes."""
        data = memoryview(bytearray(loan.end - loan.start))
        self._read_loan(loan, data)
        for start, end, is_zero in split_at_zeros(data):
            if is_zero:
                self._partial.write_zeros(loan.start + start, loan.start + end)
            else:
                self._partial.write(loan.start + start, data[start:end])
        return data

    def _read_loan(self, loan: Loan, into: memoryview) -> None:
        if self._loans and loan.offset is not None:
            self._loans.lender.read(loan.offset, into)
        else:
            into[:] = bytes(len(into))


def _in_steps(loans: Iterable[Loan], stop: threading.Event) -> Iterator[Loan]:
    """The same loans in short pieces, until `stop` is set."""
    for start, end, offset in loans:
        for at in range(start, end, _STEP_BYTES):
            if stop.is_set():
                return
            yield Loan(at, min(end, at + _STEP_BYTES), None if offset is None else offset + at - start)
