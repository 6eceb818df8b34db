"""Hashes the library's new files once they are at rest, without letting a large one hold up the others.

A file counts as being written if the last thing that happened to it was a write, a moment ago. A write sets
both of a file's times alike, while a rename or a copy that keeps times moves only one. So a file that is
moved in whole waits for nothing.

A ticket must not wait for files outside its scope. So no batch has files from both sides of a scope's border,
and a batch that a scope waits for does not queue behind the others.
"""

import asyncio
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial

from hushcast.concurrency import cancel_and_wait, in_thread
from hushcast.content.hashes import HashCache
from hushcast.content.sources import ChangedError, Source, UnreadableError
from hushcast.content.stamps import ctime_of, fields_of
from hushcast.protocol.scopes import Borders, Scope

QUIET_SECONDS = 1.2  # after a write; a writer may pause for 1 s, and take a little longer than it meant to
SCAN_WAIT_SECONDS = 2.0  # that a scan waits for hashes, before it goes on without
_WAIT_SECONDS_PER_FILE = 1e-4  # in addition; another scan of many small files would take longer than waiting
_HUGE_BYTES = 1 << 30  # no scan waits for the hash of such a file
_OPENING_SECONDS = 0.02  # only long enough to learn that it cannot be read
_MOST_BATCHES = 4  # that run in one lane: of huge files, and as many of the others
_MOST_THREADS = 64  # for all lanes


@dataclass(eq=False)
class Batch:
    """Files that are hashed together: a huge one, or some others of one zone."""

    files: Mapping[str, Source]
    is_huge: bool
    task: asyncio.Task[dict[str, ChangedError]] = field(init=False)
    made_at: float = field(init=False)
    lane: Scope | None = None  # the scope that has had to wait for it
    may_run: asyncio.Event = field(default_factory=asyncio.Event)

    def has_any(self, names: frozenset[str]) -> bool:
        return not self.files.keys().isdisjoint(names)


class Hashing:
    """Hashes files into `cache`, in the background. It calls `on_hashed` after each batch."""

    def __init__(self, cache: HashCache, on_hashed: Callable[[Batch], None]) -> None:
        self.cache = cache
        self.batches: list[Batch] = []
        self.unreadable: dict[Source, str] = {}  # why some files have got no hash
        self._on_hashed = on_hashed
        self._threads = ThreadPoolExecutor(_MOST_THREADS)
        self._at_rest_from: dict[Source, float] = {}  # for the files that were written lately

    def seconds_until_quiet(self, is_awaited: Callable[[str], bool]) -> float:
        """After this long, those that the last scan found being written are at rest, or changed again."""
        moments = (moment for source, moment in self._at_rest_from.items() if is_awaited(source.name))
        return max(moments, default=0) - time.monotonic()

    def awaited(self, names: frozenset[str], scope: Scope | None) -> list[Batch]:
        """The batches that have any of these names. Those that are queued go into the scope's lane."""
        batches = [batch for batch in self.batches if batch.has_any(names)]
        for batch in batches:
            if scope and not batch.may_run.is_set():
                batch.lane = scope
        self._run_queued()
        return batches

    def unclaimed(self, files: Iterable[Source | None]) -> dict[str, Source]:
        """The files that have no hash, and are in no batch. It may run in a thread."""
        batches = [batch.files for batch in self.batches.copy()]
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

    async def start(self, files: dict[str, Source], borders: Borders) -> list[Batch]:
        """Begin to hash these files. The dict is used up."""
        batches = await asyncio.to_thread(_in_batches, files, borders) if files else []
        for batch in batches:
            batch.made_at = time.monotonic()
            batch.task = asyncio.create_task(self._hash(batch))
            batch.task.add_done_callback(partial(self._on_batch_done, batch))
        self.batches += batches
        self._run_queued()
        return batches

    async def close(self) -> None:
        await cancel_and_wait([batch.task for batch in self.batches])
        self._threads.shutdown()

    async def _hash(self, batch: Batch) -> dict[str, ChangedError]:
        await batch.may_run.wait()
        return await in_thread(partial(self.cache.hash_files, batch.files), self._threads)

    def _run_queued(self) -> None:
        running = Counter((batch.lane, batch.is_huge) for batch in self.batches if batch.may_run.is_set())
        for batch in self.batches:
            if not batch.may_run.is_set() and running[batch.lane, batch.is_huge] < _MOST_BATCHES:
                running[batch.lane, batch.is_huge] += 1
                batch.may_run.set()

    def _on_batch_done(self, batch: Batch, task: asyncio.Task[dict[str, ChangedError]]) -> None:
        """After an error, the next scan tries the files again."""
        self.batches.remove(batch)
        self._run_queued()
        if not (task.cancelled() or task.exception()):
            for name, error in task.result().items():
                if isinstance(error, UnreadableError):
                    self.unreadable[batch.files[name]] = str(error)
            self._on_hashed(batch)


async def wait_briefly(batches: Collection[Batch]) -> None:
    """Wait for batches that have just been made, but only a moment. Raises the error of one that fails."""
    huge = [batch for batch in batches if batch.is_huge]
    others = [batch for batch in batches if not batch.is_huge]
    for_others = SCAN_WAIT_SECONDS + _WAIT_SECONDS_PER_FILE * sum(len(batch.files) for batch in others)
    for some, seconds in ((huge, _OPENING_SECONDS), (others, for_others)):
        if some:
            left = max(batch.made_at for batch in some) + seconds - time.monotonic()
            await asyncio.wait([batch.task for batch in some], timeout=left)
    for batch in others:
        if batch.task.done():
            batch.task.result()


def _in_batches(files: dict[str, Source], borders: Borders) -> list[Batch]:
    huge = [name for name in files if files[name].size >= _HUGE_BYTES]
    batches = [Batch({name: files.pop(name)}, is_huge=True) for name in huge]
    if not borders.paths:
        return [*batches, Batch(files, is_huge=False)] if files else batches
    zones = borders.apart(files, str)
    return batches + [Batch({name: files.pop(name) for name in zone}, is_huge=False) for zone in zones]


def _was_last_written(source: Source) -> bool:
    _, mtime_ns, ctime_ns, _, _ = fields_of(source.stamp)
    return mtime_ns == ctime_ns


def _seconds_to_wait(source: Source) -> float:
    """Until a written file is at rest, unless it is written again. Its clock may be ahead of ours."""
    return QUIET_SECONDS - max(0, time.time() - ctime_of(source.stamp) / 1e9)
