"""Makes the chunk lists that clients ask for, without showing one ticket name what another has asked for.

A list from a cache comes sooner than one that has to be made, so each name has caches of its own. Names do
share the work of cutting a large file if they ask at about the same time, as a fleet does. But each then
waits for as long as the cut took.

The hashes of a file's sections are made and shared in the same way. They are not kept on the disk, since a
client must be able to rely on them.
"""

import asyncio
import time
from collections import OrderedDict, defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from threading import Event
from typing import NamedTuple

import numpy as np

from hushcast.concurrency import cancel_and_wait, in_thread, shielded
from hushcast.content import chunks
from hushcast.content.chunk_cache import ChunkCache
from hushcast.content.chunks import KEY, Keys
from hushcast.content.sections import hash_sections
from hushcast.content.sources import LARGEST_CHUNKED_BYTES, ChangedError, Source
from hushcast.content.stamps import size_of
from hushcast.protocol.chunk_lists import write_list
from hushcast.protocol.messages import Chunks
from hushcast.server.access.tickets import cache_folder_name

_LARGE_FILE_BYTES = 1 << 27  # a name has such files cut one at a time, beside the smaller ones
_SHARED_FILE_BYTES = 1 << 24  # a smaller file is cut too quickly for a timer to imitate
_SHARED_SECONDS = 10.0  # for which a finished cut serves other names; later, the server's load may differ
_THREADS = 4  # for large files, and as many for the others
_KEPT_BYTES = 32 << 20  # of lists that are ready to send
_KEPT_SECONDS = 60.0  # so that they do not outlast their ticket by much
_ENTRY_BYTES = 1000  # about what a kept list takes besides its keys
_NO_KEYS = np.empty(0, np.uint64)


class _Key(NamedTuple):
    """One ticket name's list of some content. The id alone will not do, since ids are given out again."""

    ticket: str
    content: int
    source: Source
    of_sections: bool


class _Cut(NamedTuple):
    """A file's chunk list, and how long it took to make."""

    keys: Keys
    seconds: float


class ChunkLists:
    """Supplies the pages of the library's chunk lists."""

    def __init__(self, folder: Path) -> None:
        """Each name's lists are stored in a subfolder. Those in `folder` itself are from version 0.2.0."""
        self._folder = folder
        self._locks: dict[tuple[str, bool], asyncio.Lock] = defaultdict(asyncio.Lock)  # by name and largeness
        self._threads = {is_large: ThreadPoolExecutor(_THREADS) for is_large in (False, True)}
        self._making: dict[_Key, asyncio.Task[list[Chunks]]] = {}
        self._shared_cuts: dict[tuple[Source, bool], asyncio.Task[_Cut]] = {}  # by source and `of_sections`
        self._kept: OrderedDict[_Key, list[Chunks]] = OrderedDict()  # the last used at the end
        self._kept_bytes = 0

    async def pages_of(
        self, ticket: str, content: int, source: Source | None, *, of_sections: bool = False
    ) -> list[Chunks]:
        """The list is empty if the content has no source, has changed, or is too large for chunks."""
        if source is None or (source.size > LARGEST_CHUNKED_BYTES and not of_sections):
            return list(write_list(content, _NO_KEYS))
        key = _Key(ticket, content, source, of_sections)
        if key in self._kept:
            self._kept.move_to_end(key)
            return self._kept[key]
        if key not in self._making:
            self._making[key] = asyncio.create_task(self._make(key))
        return await shielded(self._making[key])

    def forget(self, source: Source, *, with_older: bool = True) -> None:
        """For a file that may have changed and kept its stamp. A new id keeps it from the lists in memory."""
        if ChunkCache.keeps(source.stamp):
            for of_sections in (False, True):
                self._shared_cuts.pop((source, of_sections), None)
            older = [self._folder] if with_older else []
            for folder in (*older, *self._folder.glob("*/")):
                ChunkCache(folder).forget(source.stamp)

    async def close(self) -> None:
        await cancel_and_wait([*self._making.values(), *self._shared_cuts.values()])
        for threads in self._threads.values():
            threads.shutdown(wait=False)

    async def _make(self, key: _Key) -> list[Chunks]:
        try:
            async with self._locks[key.ticket, _is_large(key.source)]:
                keys = await self._load_or_cut(key.ticket, key.source, key.of_sections)
                pages = await asyncio.to_thread(list, write_list(key.content, keys))
        except ChangedError:
            return list(write_list(key.content, _NO_KEYS))
        finally:
            del self._making[key]
        self._kept[key] = pages
        self._kept_bytes += _memory_of(pages)
        asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._drop, key)
        while self._kept_bytes > _KEPT_BYTES:
            self._drop(next(iter(self._kept)))
        return pages

    def _drop(self, key: _Key) -> None:
        if key in self._kept:
            self._kept_bytes -= _memory_of(self._kept.pop(key))

    async def _load_or_cut(self, ticket: str, source: Source, of_sections: bool) -> Keys:
        stamp = source.stamp
        average = chunks.average_for(source.size)
        own = ChunkCache(self._folder / cache_folder_name(ticket))
        if of_sections or not ChunkCache.keeps(stamp):
            return await self._cut(source, of_sections)
        for cache in (own, ChunkCache(self._folder)):
            if (keys := await asyncio.to_thread(cache.load, stamp, average)) is not None:
                return keys
        keys = await self._cut(source, of_sections)
        await asyncio.to_thread(own.remember, stamp, size_of(stamp), keys)
        return keys

    async def _cut(self, source: Source, of_sections: bool) -> Keys:
        """It takes as long whether or not another name has just had the file cut."""
        cut = partial(in_thread, partial(_timed_cut, source, of_sections), self._threads[_is_large(source)])
        if source.size < _SHARED_FILE_BYTES:
            return (await cut()).keys
        asked_at = time.monotonic()
        job = source, of_sections
        if job not in self._shared_cuts:
            self._shared_cuts[job] = asyncio.create_task(cut())
            self._shared_cuts[job].add_done_callback(partial(self._stop_sharing_soon, job))
        shared = await shielded(self._shared_cuts[job])
        await asyncio.sleep(asked_at + shared.seconds - time.monotonic())
        return shared.keys

    def _stop_sharing_soon(self, job: tuple[Source, bool], cut: asyncio.Task[_Cut]) -> None:
        has_failed = cut.cancelled() or cut.exception()
        cut.get_loop().call_later(0 if has_failed else _SHARED_SECONDS, self._shared_cuts.pop, job, None)


def _is_large(source: Source) -> bool:
    return source.size >= _LARGE_FILE_BYTES


def _timed_cut(source: Source, of_sections: bool, stop: Event) -> _Cut:
    started_at = time.monotonic()
    if of_sections:
        keys = np.frombuffer(hash_sections(source, stop), KEY)
    else:
        keys = chunks.cut(source, chunks.average_for(source.size), stop)
    return _Cut(keys, time.monotonic() - started_at)


def _memory_of(pages: list[Chunks]) -> int:
    return _ENTRY_BYTES + sum(len(page.keys) for page in pages)
