"""Content that is made of more than a round's rows: loans from an older version, and runs of zeros."""

import heapq
import threading
from collections.abc import Iterator, Sequence

from hushcast.client.storage.loans import Loan, Loans
from hushcast.client.storage.partial import Partial
from hushcast.content.spans import Span
from hushcast.content.zeros import split_at_zeros

_STEP_BYTES = 1 << 20


class Assembly:
    """The bytes of some wanted content that the client has without asking: final ones, and those on loan.

    Loans are copied only after the round. So the client can ask at once, and the file is hashed as it is
    written. Until then they are read from the lender, which raises `ChangedError` if it has changed.
    """

    def __init__(self, partial: Partial, loans: Loans | None) -> None:
        self._partial, self._loans = partial, loans

    def read(self, offset: int, into: memoryview) -> None:
        """Fill a buffer with bytes that are final or on loan."""
        end = offset + len(into)
        for low, high in self._partial.final.within(offset, end):
            self._partial.read(low, into[low - offset : high - offset])
        for loan in self._open_loans(offset, end):
            self._read_loan(loan, into[loan.start - offset : loan.end - offset])

    def fill_in(self, zeros: Sequence[Span], stop: threading.Event) -> int:
        """Make the loans and these runs of zeros final, in order. Returns the bytes that were lent."""
        loans = self._open_loans(0, self._partial.size)
        buffer, lent_bytes = memoryview(bytearray(_STEP_BYTES)), 0
        for loan in heapq.merge(loans, (Loan(start, end, None) for start, end in sorted(zeros))):
            for start in range(loan.start, loan.end, _STEP_BYTES):
                if stop.is_set():
                    return lent_bytes
                data = buffer[: loan.end - start]
                offset = None if loan.offset is None else loan.offset + start - loan.start
                self._read_loan(Loan(start, start + len(data), offset), data)
                self._write_with_holes(start, data)
                lent_bytes += len(data)
        return lent_bytes - sum(end - start for start, end in zeros)

    def _open_loans(self, start: int, end: int) -> Iterator[Loan]:
        """The loans within a range, as far as they are not final yet."""
        for gap in self._partial.final.gaps(start, end):
            yield from self._loans.within(*gap) if self._loans else ()

    def _read_loan(self, loan: Loan, into: memoryview) -> None:
        if loan.offset is None or not self._loans:
            into[:] = bytes(len(into))
        else:
            self._loans.lender.read(loan.offset, into)

    def _write_with_holes(self, offset: int, data: memoryview) -> None:
        for start, end, is_zero in split_at_zeros(data):
            if is_zero:
                self._partial.write_zeros(offset + start, offset + end)
            else:
                self._partial.write(offset + start, data[start:end])
        self._partial.finalise(offset, data)
