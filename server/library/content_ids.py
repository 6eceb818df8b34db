"""Numbers the library's contents.

A request has a bit for each id up to the highest, so ids must stay small for as long as the server runs. The
ids of contents that are gone are therefore given out again. That must wait while a client may still use a
catalogue in which such an id meant the old content.
"""

import itertools
from collections import deque
from collections.abc import Hashable, Iterable

from hushcast.protocol import limits

_SPARE_IDS = 1 << 16  # that stay free, so that a library of little change never uses an id twice
_MOST_HELD_IDS = 2 * limits.FILES  # beyond this many, ids are freed whoever has pinned them


class ContentIds:
    """Gives each content of a snapshot an id, which it keeps for as long as it stays in the library.

    For each snapshot, call `assign` and then `retire`. They may run in a thread, beside `pin` and `unpin`.
    """

    def __init__(self) -> None:
        self._ids: dict[bytes, int] = {}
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

    def assign(self, hashes: Iterable[bytes], newest: int) -> list[int]:
        """The ids of these contents in the snapshot that follows the one with the number `newest`."""
        oldest_in_use = min([newest, *self._pins.copy().values()])
        while self._held and (self._held[0][0] < oldest_in_use or self._held_count > _MOST_HELD_IDS):
            _, freed = self._held.popleft()
            self._held_count -= len(freed)
            self._free += freed

        return [self._id_of(each) for each in hashes]

    def retire(self, hashes: Iterable[bytes], newest: int) -> None:
        """The snapshot with the number `newest` is the last that has these contents."""
        if gone := [self._ids.pop(each) for each in hashes]:
            self._held.append((newest, gone))
            self._held_count += len(gone)

    def _id_of(self, content_hash: bytes) -> int:
        if (content := self._ids.get(content_hash)) is None:
            content = self._free.popleft() if len(self._free) > _SPARE_IDS else next(self._never_used)
            self._ids[content_hash] = content
        return content
