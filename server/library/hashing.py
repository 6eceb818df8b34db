"""Hashes the library's new files once they are at rest, without letting a large one hold up a scan.

A file counts as being written if the last thing that happened to it was a write, a moment ago. A write sets
both of a file's times alike, while a rename or a copy that keeps times moves only one. So a file that is
moved in whole waits for nothing.
"""

import asyncio
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from hushcast.concurrency import cancel_and_wait, in_thread
from hushcast.content.hashes import HashCache
from hushcast.content.sources import ChangedError, Source, UnreadableError

QUIET_SECONDS = 1.2  # after a write; a writer may pause for 1 s, and take a little longer than it meant to
SCAN_WAIT_SECONDS = 2.0  # that a scan waits for hashes, before it goes on without
_MOST_BATCHES = 4


class Hashing:
    """Hashes the library's new files into `cache`, in one batch for each scan."""

    def __init__(self, cache: HashCache) -> None:
        self.cache = cache
        self._threads = ThreadPoolExecutor(_MOST_BATCHES)
        self._batches: dict[asyncio.Task[object], Mapping[str, Source]] = {}
        self._at_rest_from: dict[Source, float] = {}  # for the files that were written lately

    @property
    def is_busy(self) -> bool:
        return bool(self._batches)

    @property
    def seconds_until_quiet(self) -> float:
        """After this long, the files that the last scan found being written are at rest, or changed again."""
        return max(self._at_rest_from.values(), default=0) - time.monotonic()

    def unclaimed(self, files: Mapping[str, Source]) -> dict[str, Source]:
        """The files that have no hash, and are in no batch. It may run in a thread."""
        batches = list(self._batches.values())
        return {
            name: source
            for name, source in files.items()
            if not self.cache.knows(name, source.stamp) and all(each.get(name) != source for each in batches)
        }

    def choose_batch(self, files: Mapping[str, Source]) -> dict[str, Source]:
        """The unclaimed files that are at rest. It may run in a thread."""
        unknown, now = self.unclaimed(files), time.monotonic()
        times = {
            source: self._at_rest_from.get(source, now + _seconds_to_wait(source))
            for source in unknown.values()
        }
        self._at_rest_from = {source: moment for source, moment in times.items() if moment > now}
        return {name: source for name, source in unknown.items() if source not in self._at_rest_from}

    def start_batch(self, files: Mapping[str, Source]) -> asyncio.Task[dict[str, ChangedError]]:
        batch = asyncio.create_task(in_thread(partial(self.cache.hash_files, files), self._threads))
        self._batches[batch] = files
        batch.add_done_callback(self._on_batch_done)
        return batch

    async def hash_briefly(self, files: Mapping[str, Source]) -> dict[str, str]:
        """Start a batch, and wait a moment for it. Returns, by name, why some of the files cannot be read."""
        if not files:
            return {}
        batch = self.start_batch(files)
        await asyncio.wait([batch], timeout=SCAN_WAIT_SECONDS)
        failures = batch.result() if batch.done() else {}
        return {name: str(error) for name, error in failures.items() if isinstance(error, UnreadableError)}

    async def wait_for_batches(self) -> None:
        if self._batches:
            await asyncio.wait(self._batches)

    async def close(self) -> None:
        await cancel_and_wait(list(self._batches))
        self._threads.shutdown()
        self.cache.save()

    def _on_batch_done(self, batch: asyncio.Task[object]) -> None:
        del self._batches[batch]
        if not batch.cancelled():
            batch.exception()  # if no scan waits for it any more, the next one tries its files again


def _seconds_to_wait(source: Source) -> float:
    """Until the file is at rest, unless it is written again. Its times may be from a clock that is ahead."""
    if source.stamp.mtime_ns != source.stamp.ctime_ns:
        return 0
    return QUIET_SECONDS - max(0, time.time() - source.stamp.ctime_ns / 1e9)
