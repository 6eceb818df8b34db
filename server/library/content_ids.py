"""Numbers the library's contents.

A request has a bit for each id up to the highest, so ids must stay small for as long as the server runs. The
ids of contents that are gone are therefore given out again. That must wait while a client may still use a
catalogue in which such an id meant the old content.
"""

import itertools
from collections import deque
from collections.abc import Collection, Hashable

from hushcast.protocol import limits

_SPARE_IDS = 1 << 16  # that stay free, so that a library of little change never uses an id twice
_MOST_HELD_IDS = 2 * limits.FILES  # beyond this many, ids are freed whoever has pinned them


class ContentIds:
    """Gives each content of a snapshot an id, which it keeps for as long as it stays in the library.

    `assign` may run in a thread, beside `pin` and `unpin`.
    """

    def __init__(self) -> None:
        self._ids: dict[str, int] = {}  # by digest
        self._never_used = itertools.count()
        self._held: deque[tuple[int, list[int]]] = deque()  # ids, with the last snapshot that had them
        self._held_count = 0
        self._free: deque[int] = deque()
        self._pins: dict[Hashable, int] = {}  # by reader: the oldest snapshot that it may use

    def pin(self, reader: Hashable, snapshot: int) -> None:
        """Keep the meaning of the ids in the newest snapshot, and in all later ones, until `unpin`."""
        self._pins.setdefault(reader, snapshot)

    def unpin(self, reader: Hashable) -> None:
        self._pins.pop(reader, None)

    def assign(self, hashes: Collection[str], newest: int) -> dict[str, int]:
        """The ids, by digest, for the snapshot that follows the one with the number `newest`."""
        oldest_in_use = min([newest, *self._pins.copy().values()])
        while self._held and (self._held[0][0] < oldest_in_use or self._held_count > _MOST_HELD_IDS):
            _, freed = self._held.popleft()
            self._held_count -= len(freed)
            self._free += freed

        earlier, self._ids = self._ids, {}
        for digest in hashes:
            if digest not in self._ids:
                self._ids[digest] = earlier[digest] if digest in earlier else self._next_id()
        if gone := [content for digest, content in earlier.items() if digest not in self._ids]:
            self._held.append((newest, gone))
            self._held_count += len(gone)
        return self._ids

    def _next_id(self) -> int:
        return self._free.popleft() if len(self._free) > _SPARE_IDS else next(self._never_used)
