"""Restores an image onto a block device, in place.

What the device holds at the right offset is final from the start. It is never written, so it can serve as
side information while rows are added up in the gaps. Nothing is journaled: a later run compares again.

The image's zeros count as final too, whatever the device holds there. They are looked at during the round,
and cleared where need be. The device is then read back from its start on, as far as it is final, each part
after a flush. What was found to be zeros already, often most of a disk, is not read a second time.
"""

import threading
from collections import deque
from typing import TYPE_CHECKING

from hushcast import stages
from hushcast.client.storage.device import Device
from hushcast.client.storage.direct_job import DirectJob
from hushcast.client.storage.download_job import Workspace
from hushcast.content.spans import Spans
from hushcast.content.zeros import split_at_zeros
from hushcast.protocol.catalogue import Entry

if TYPE_CHECKING:
    from hushcast.client.storage.in_place import Comparison

_STEP_BYTES = 1 << 22
_PAUSE_SECONDS = 0.1  # between two passes during a round, so that each flush covers many rows


class RestoreJob(DirectJob):
    """Fetches what a device lacks of an image. It touches the disk, so call it in a thread."""

    def __init__(
        self, entry: Entry, device: Device, comparison: "Comparison | None", *, with_sha256: bool
    ) -> None:
        """Without a comparison, all of the image is fetched."""
        super().__init__(entry, with_sha256=with_sha256)
        self._device = device
        self._zeros = Spans()
        if comparison:
            self.final, self._zeros = comparison
        self._uncleared = deque(self._zeros.within(0, self.size))  # one thread appends, and another takes
        self._found_zeros = Spans()  # those that the device had already
        self._zero_step = bytes(_STEP_BYTES)
        self.reused_bytes = sum(end - start for start, end in self.final.within(0, self.size))

    @property
    def workspace(self) -> Workspace:
        return self._workspace_for((0, self.size), has_rest=True)

    @property
    def has_further_batches(self) -> bool:
        return False

    def read(self, offset: int, into: memoryview) -> None:
        self._device.read(offset, into)
        for start, end in self._zeros.within(offset, offset + len(into)):
            into[start - offset : end - offset] = bytes(end - start)

    def write(self, offset: int, data: memoryview) -> None:
        self._device.write(offset, data)

    def finalise_zeros(self, start: int, end: int) -> None:
        self._zeros.add(start, end)
        self._uncleared.append((start, end))
        self.final.add(start, end)  # last, so that they are not read back before they are cleared

    def copy_ahead(self, stop: threading.Event) -> None:
        """Clear and read back during a round. This alone may run beside the thread that decodes."""
        while not stop.wait(_PAUSE_SECONDS):
            self._read_back(self.final.prefix() // _STEP_BYTES * _STEP_BYTES, stop)

    def next_batch(self) -> None:
        """All gaps fit into one request."""

    def verify(self, stop: threading.Event) -> bool:
        """Whether the device, which must be complete, has stored the image."""
        self._read_back(self.size, stop)
        return self.has_right_digest

    def _read_back(self, ready: int, stop: threading.Event) -> None:
        while self._uncleared and not stop.is_set():
            self._clear_next_zeros()
        if self.hashed_bytes < ready and not stop.is_set():
            self._device.flush()
        while (start := self.hashed_bytes) < ready and not stop.is_set():
            self._announce("verifying", start)
            end = min(start + _STEP_BYTES, ready)
            if self._found_zeros.gaps(start, end):
                self._hash(self._device.read_stored(start, end))
            else:
                self._hash(memoryview(self._zero_step)[: end - start])

    def _clear_next_zeros(self) -> None:
        start, last = self._uncleared[0]
        self._announce("clearing the empty space of", start)
        end = min(start + _STEP_BYTES, last)
        stored = self._device.read_stored(start, end)
        if self._zero_step.startswith(stored):
            self._found_zeros.add(start, end)
        else:
            for low, high, is_zero in split_at_zeros(stored):
                if not is_zero:
                    self._device.write_zeros(start + low, start + high)
        if end < last:
            self._uncleared[0] = end, last
        else:
            self._uncleared.popleft()

    def _announce(self, work: str, offset: int) -> None:
        if self.complete:  # until then, the display shows what is received
            stages.announce(f"{work} {self._device.path.name}: {offset / self.size:.0%}")
