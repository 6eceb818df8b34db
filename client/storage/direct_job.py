"""What the jobs for a device and for a stream share. Their one content goes to no staging folder."""

import threading
from abc import abstractmethod
from collections.abc import Sequence

from hushcast.client.storage.download_job import Job, Workspace
from hushcast.content.digests import SHA256, algorithm_of
from hushcast.content.spans import Span, Spans
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Want
from hushcast.protocol.packed_tuples import Wants


class DirectJob(Job):
    """A job that is its own `Destination`. It hashes the content in order, as that leaves its hands."""

    def __init__(self, entry: Entry, *, with_sha256: bool) -> None:
        self.entry = entry  # whose id may change with each catalogue
        self.size = entry.size
        self.final = Spans()
        self.batch = 0  # the number of the one that it is at
        self.hashed_bytes = 0
        self._algorithm = algorithm_of(entry.digest)
        self._hashers = {
            each: each.start(1) for each in (self._algorithm, *([SHA256] if with_sha256 else []))
        }

    @property
    def complete(self) -> bool:
        return self.final.prefix() >= self.size

    @property
    def has_right_digest(self) -> bool:
        return self._algorithm.finish(self._hashers[self._algorithm]) == self.entry.digest

    @property
    def sha256(self) -> str:
        """Empty, unless it was asked for."""
        return self._hashers[SHA256].hexdigest() if SHA256 in self._hashers else ""

    @abstractmethod
    def read(self, offset: int, into: memoryview) -> None: ...

    @abstractmethod
    def write(self, offset: int, data: memoryview) -> None: ...

    @abstractmethod
    def finalise_zeros(self, start: int, end: int) -> None: ...

    def finalise(self, offset: int, data: memoryview) -> None:
        self.final.add(offset, offset + len(data))

    def finish(self, zeros: Sequence[Want], stop: threading.Event) -> None:
        for _, start, end in zeros:
            self.finalise_zeros(start, end)

    def _hash(self, data: memoryview) -> None:
        for hasher in self._hashers.values():
            hasher.update(data)
        self.hashed_bytes += len(data)

    def _workspace_for(self, span: Span, *, has_rest: bool) -> Workspace:
        """It wants what is not final within the span."""
        wants = Wants((self.entry.id, start, end) for start, end in self.final.gaps(*span))
        rest = {self.entry.id: self} if has_rest else {}
        return Workspace(wants, lambda _: self, {}, rest, lambda _: None, lambda *_: False)
