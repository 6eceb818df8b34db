"""Hashes the library's new files once they are at rest, without letting a large one hold up the others.

A file counts as being written if the last thing that happened to it was a write, a moment ago. A write sets
both of a file's times alike, while a rename or a copy that keeps times moves only one. So a file that is
moved in whole waits for nothing.
"""

import asyncio
import logging
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from functools import partial

from hushcast.concurrency import cancel_and_wait, in_thread
from hushcast.content.hashes import HashCache
from hushcast.content.sources import ChangedError, Source, UnreadableError
from hushcast.content.stamps import ctime_of, fields_of

log = logging.getLogger("hushcast")

QUIET_SECONDS = 1.2  # after a write; a writer may pause for 1 s, and take a little longer than it meant to
SCAN_WAIT_SECONDS = 2.0  # that a scan waits for hashes, before it goes on without
_WAIT_SECONDS_PER_FILE = 1e-4  # in addition; another scan of many small files would take longer than waiting
_HUGE_BYTES = 1 << 30  # no scan waits for the hash of such a file
_OPENING_SECONDS = 0.02  # only long enough to learn that it cannot be read
_MOST_BATCHES = 4  # of huge files, and as many of the others
_LOGGED_FILES = 10_000  # a batch of so many takes long enough to be explained

Batch = asyncio.Task[dict[str, ChangedError]]


class Hashing:
    """Hashes files into `cache`, in the background. It calls `on_hashed` after each batch."""

    def __init__(self, cache: HashCache, on_hashed: Callable[[], None]) -> None:
        self.cache = cache
        self.batches: dict[Batch, Mapping[str, Source]] = {}
        self.unreadable: dict[Source, str] = {}  # why some files have got no hash
        self._on_hashed = on_hashed
        self._threads = {is_huge: ThreadPoolExecutor(_MOST_BATCHES) for is_huge in (False, True)}
        self._at_rest_from: dict[Source, float] = {}  # for the files that were written lately

    @property
    def seconds_until_quiet(self) -> float:
        """After this long, the files that the last scan found being written are at rest, or changed again."""
        return max(self._at_rest_from.values(), default=0) - time.monotonic()

    def unclaimed(self, files: Iterable[Source | None]) -> dict[str, Source]:
        """The files that have no hash, and are in no batch. It may run in a thread."""
        batches = list(self.batches.values())
        return {
            source.name: source
            for source in files
            if source
            and not (batches and any(each.get(source.name) == source for each in batches))
            and not self.cache.record_of(source.name, source.stamp)
        }

    def choose_batch(self, files: Mapping[str, Source | None]) -> dict[str, Source]:
        """The unclaimed files that are at rest. It may run in a thread."""
        unknown = self.unclaimed(source for source in files.values() if source not in self.unreadable)
        now = time.monotonic()
        self._at_rest_from = {
            source: moment
            for source in filter(_was_last_written, unknown.values())
            if (moment := self._at_rest_from.get(source) or now + _seconds_to_wait(source)) > now
        }
        for source in self._at_rest_from:
            del unknown[source.name]
        return unknown

    async def start(self, files: dict[str, Source]) -> Batch | None:
        """Each huge file is taken out, for a batch of its own. Returns the batch of the others, if any."""
        if not files:
            return None
        huge = await asyncio.to_thread(lambda: [name for name in files if files[name].size >= _HUGE_BYTES])
        if batches := [self._start_batch({name: files.pop(name)}, is_huge=True) for name in huge]:
            await asyncio.wait(batches, timeout=_OPENING_SECONDS)
        return self._start_batch(files, is_huge=False) if files else None

    async def hash_briefly(self, files: dict[str, Source]) -> None:
        """Start hashing these files, and wait a moment for those that are not huge."""
        if len(files) >= _LOGGED_FILES:
            log.info("hashing %s new files of the library", f"{len(files):,}")
        if batch := await self.start(files):
            await asyncio.wait([batch], timeout=SCAN_WAIT_SECONDS + _WAIT_SECONDS_PER_FILE * len(files))
            if batch.done():
                batch.result()

    async def close(self) -> None:
        await cancel_and_wait(list(self.batches))
        for threads in self._threads.values():
            threads.shutdown()

    def _start_batch(self, files: Mapping[str, Source], is_huge: bool) -> Batch:
        batch = asyncio.create_task(in_thread(partial(self.cache.hash_files, files), self._threads[is_huge]))
        self.batches[batch] = files
        batch.add_done_callback(self._on_batch_done)
        return batch

    def _on_batch_done(self, batch: Batch) -> None:
        """After an error, the next scan tries the files again."""
        files = self.batches.pop(batch)
        if not (batch.cancelled() or batch.exception()):
            for name, error in batch.result().items():
                if isinstance(error, UnreadableError):
                    self.unreadable[files[name]] = str(error)
            self._on_hashed()


def _was_last_written(source: Source) -> bool:
    _, mtime_ns, ctime_ns, _, _ = fields_of(source.stamp)
    return mtime_ns == ctime_ns


def _seconds_to_wait(source: Source) -> float:
    """Until a written file is at rest, unless it is written again. Its clock may be ahead of ours."""
    return QUIET_SECONDS - max(0, time.time() - ctime_of(source.stamp) / 1e9)
