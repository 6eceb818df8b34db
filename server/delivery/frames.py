"""Keeps compressed rows in memory until they are sent, up to a limit, and makes any other again.

Usually a frame is sent a moment after it was made, and is not needed again. But a client may ask for it much
later, and a round that is not cut into segments makes all its frames before it starts.
"""

import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable

from hushcast.content.sources import ChangedError


class FrameCache:
    """Holds the most recently used frames of all rounds. Several threads may use it at once."""

    def __init__(self, most_bytes: int) -> None:
        self._most_bytes = most_bytes
        self._kept: OrderedDict[object, bytes] = OrderedDict()
        self._lock = threading.RLock()  # a frame may be collected as garbage while this is held
        self.kept_bytes = 0

    def keep(self, key: object, data: bytes) -> None:
        with self._lock:
            self.drop(key)
            self._kept[key] = data
            self.kept_bytes += len(data)
            while self.kept_bytes > self._most_bytes:
                self.kept_bytes -= len(self._kept.popitem(last=False)[1])

    def get(self, key: object) -> bytes | None:
        with self._lock:
            if data := self._kept.get(key):
                self._kept.move_to_end(key)
            return data

    def drop(self, key: object) -> None:
        with self._lock:
            self.kept_bytes -= len(self._kept.pop(key, b""))


class CachedFrame:
    """A compressed row. `make` gives its bytes again, or raises `ChangedError`."""

    def __init__(self, data: bytes, make: Callable[[], bytes], cache: FrameCache) -> None:
        self.length = len(data)
        self._make = make
        self._cache = cache
        self._key = object()
        cache.keep(self._key, data)
        weakref.finalize(self, cache.drop, self._key)

    def read(self, start: int, end: int) -> bytes:
        if (data := self._cache.get(self._key)) is None:
            if len(data := self._make()) != self.length:
                raise ChangedError("changed though its times did not")
            self._cache.keep(self._key, data)
        return data[start:end]
