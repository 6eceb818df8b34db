"""Makes the chunk lists that clients ask for, each once, and without holding up other clients."""

import asyncio
from collections import OrderedDict
from functools import partial
from pathlib import Path

import numpy as np

from hushcast.concurrency import cancel_and_wait, in_thread
from hushcast.content.chunk_cache import ChunkCache
from hushcast.content.sources import LARGEST_CHUNKED_BYTES, ChangedError, Source
from hushcast.protocol.chunk_lists import write_list
from hushcast.protocol.messages import Chunks

_LARGE_FILE_BYTES = 1 << 27  # such files are cut one at a time, beside the smaller ones
_KEPT_BYTES = 32 << 20  # of lists that are ready to send
_ENTRY_BYTES = 1000  # about what a kept list takes besides its keys
_NO_KEYS = np.empty(0, np.uint64)

_Key = tuple[int, Source]  # an id alone will not do, since it may be given to another content later


class ChunkLists:
    """Supplies the pages of the library's chunk lists. Clients that ask for the same one share the work."""

    def __init__(self, folder: Path) -> None:
        self._cache = ChunkCache(folder)
        self._small_lock = asyncio.Lock()
        self._large_lock = asyncio.Lock()
        self._making: dict[_Key, asyncio.Task[list[Chunks]]] = {}
        self._kept: OrderedDict[_Key, list[Chunks]] = OrderedDict()  # the last used at the end
        self._kept_bytes = 0

    async def pages_of(self, content: int, source: Source | None) -> list[Chunks]:
        """The list is empty if the content has no source, has changed, or is too large."""
        if source is None or source.stamp.size > LARGEST_CHUNKED_BYTES:
            return list(write_list(content, _NO_KEYS))
        key = content, source
        if key in self._kept:
            self._kept.move_to_end(key)
            return self._kept[key]
        if key not in self._making:
            self._making[key] = asyncio.create_task(self._make(content, source))
        return await asyncio.shield(self._making[key])

    def forget(self, source: Source) -> None:
        """For a file that has changed and kept its stamp. Its new id keeps it from the lists in memory."""
        self._cache.forget(source.stamp)

    async def close(self) -> None:
        await cancel_and_wait(list(self._making.values()))

    async def _make(self, content: int, source: Source) -> list[Chunks]:
        size = source.stamp.size
        try:
            async with self._large_lock if size >= _LARGE_FILE_BYTES else self._small_lock:
                keys = await in_thread(partial(self._cache.keys_of, source, size))
                pages = await asyncio.to_thread(list, write_list(content, keys))
        except ChangedError:
            return list(write_list(content, _NO_KEYS))
        finally:
            del self._making[content, source]
        self._kept[content, source] = pages
        self._kept_bytes += _memory_of(pages)
        while self._kept_bytes > _KEPT_BYTES:
            self._kept_bytes -= _memory_of(self._kept.popitem(last=False)[1])
        return pages


def _memory_of(pages: list[Chunks]) -> int:
    return _ENTRY_BYTES + sum(len(page.keys) for page in pages)
