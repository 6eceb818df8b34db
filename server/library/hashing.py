"""Hashes the library's new files once they are at rest, without letting a large one hold up a scan.

A file counts as being written if the last thing that happened to it was a write, a moment ago. A write sets
both of a file's times alike, while a rename or a copy that keeps times moves only one. So a file that is
moved in whole waits for nothing.
"""

import asyncio
import logging
import time
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from hushcast.concurrency import cancel_and_wait, in_thread
from hushcast.content.hashes import HashCache
from hushcast.content.sources import ChangedError, Source, UnreadableError
from hushcast.content.stamps import ctime_of, mtime_of

log = logging.getLogger("hushcast")

QUIET_SECONDS = 1.2  # after a write; a writer may pause for 1 s, and take a little longer than it meant to
SCAN_WAIT_SECONDS = 2.0  # that a scan waits for hashes, before it goes on without
_WAIT_SECONDS_PER_FILE = 1e-4  # in addition; another scan of many small files would take longer than waiting
_MOST_BATCHES = 4
_LOGGED_FILES = 10_000  # a batch of so many takes long enough to be explained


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
            if not self.cache.record_of(name, source.stamp)
            and not (batches and any(each.get(name) == source for each in batches))
        }

    def choose_batch(self, files: Mapping[str, Source]) -> dict[str, Source]:
        """The unclaimed files that are at rest. It may run in a thread."""
        unknown, now = self.unclaimed(files), time.monotonic()
        self._at_rest_from = {
            source: moment
            for source in unknown.values()
            if mtime_of(source.stamp) == ctime_of(source.stamp)
            and (moment := self._at_rest_from.get(source) or now + _seconds_to_wait(source)) > now
        }
        for source in self._at_rest_from:
            del unknown[source.name]
        return unknown

    def start_batch(self, files: Mapping[str, Source]) -> asyncio.Task[dict[str, ChangedError]]:
        batch = asyncio.create_task(in_thread(partial(self.cache.hash_files, files), self._threads))
        self._batches[batch] = files
        batch.add_done_callback(self._on_batch_done)
        return batch

    async def hash_briefly(self, files: Mapping[str, Source]) -> dict[str, str]:
        """Start a batch, and wait a moment for it. Returns, by name, why some of the files cannot be read."""
        if not files:
            return {}
        if len(files) >= _LOGGED_FILES:
            log.info("hashing %s new files of the library", f"{len(files):,}")
        batch = self.start_batch(files)
        await asyncio.wait([batch], timeout=SCAN_WAIT_SECONDS + _WAIT_SECONDS_PER_FILE * len(files))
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
    """Until a written file is at rest, unless it is written again. Its clock may be ahead of ours."""
    return QUIET_SECONDS - max(0, time.time() - ctime_of(source.stamp) / 1e9)
