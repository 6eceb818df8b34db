"""Shares out the server's memory and threads by ticket name.

Hundreds of cloned machines may use one ticket, so nothing is refused for being much. A name that has used up
its share waits, and the others go on.
"""

import asyncio
import threading
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

from hushcast.concurrency import in_thread
from hushcast.protocol import limits

FREE_BYTES = 1 << 16  # so little is never waited for, since each connection may take that much anyway
_FULL_SHARES = 3  # that the pools for incoming and outgoing messages hold
_THREADS = 4 + limits.ROUNDS
_T = TypeVar("_T")


class Reservation:
    """Some memory of a pool. It goes back when the last `with` block on it has ended."""

    def __init__(self, size: int, give_back: Callable[[int], None]) -> None:
        self._size = size
        self._give_back = give_back
        self._users = 0
        self.on_ended: Callable[[], object] = lambda: None

    def __enter__(self) -> Self:
        self._users += 1
        return self

    def __exit__(self, *_: object) -> None:
        self._users -= 1
        if not self._users:
            self.shrink_to(0)
            self.on_ended()

    def shrink_to(self, size: int) -> None:
        self._give_back(max(0, self._size - size))
        self._size = min(self._size, size)


class Pool:
    """Shares out a fixed amount of memory among owners.

    An owner gets at most `share`, and at most half of what the other owners have left. So there is always
    some for one more. An owner that has none may take whatever is free.
    """

    def __init__(self, total: int, share: int) -> None:
        self._total = total
        self._share = share
        self._used = 0
        self._held = Counter[Hashable]()  # by owner
        self._queues: dict[Hashable, asyncio.Lock] = defaultdict(asyncio.Lock)
        self._returned = asyncio.Event()

    async def reserve(self, owner: Hashable, size: int) -> Reservation:
        """Wait for the memory. Enter the result at once."""
        if size <= FREE_BYTES:
            return Reservation(0, lambda _: None)
        async with self._queues[owner]:
            while not self._fits(owner, size):
                self._returned.clear()
                await self._returned.wait()
        self._take(owner, size)
        return Reservation(size, lambda returned: self._take(owner, -returned))

    def _fits(self, owner: Hashable, size: int) -> bool:
        held = self._held[owner]
        if not held:
            return not self._used or self._used + size <= self._total
        return held + size <= min(self._share, (self._total - (self._used - held)) / 2)

    def _take(self, owner: Hashable, size: int) -> None:
        self._held[owner] += size
        self._used += size
        if size < 0:
            self._returned.set()


class Quotas:
    """Limits what each ticket name may use: memory for `requests` and for messages, and threads."""

    def __init__(self, request_bytes: int) -> None:
        self.requests = Pool(request_bytes, limits.TICKET_REQUEST_BYTES)
        self.incoming = Pool(_FULL_SHARES * limits.TICKET_INCOMING_BYTES, limits.TICKET_INCOMING_BYTES)
        self.outgoing = Pool(_FULL_SHARES * limits.TICKET_OUTGOING_BYTES, limits.TICKET_OUTGOING_BYTES)
        self.threads = ThreadPoolExecutor(_THREADS)
        self._thread_locks: dict[str, asyncio.Lock] = defaultdict(asyncio.Lock)  # by ticket name

    async def in_thread(self, ticket: str, work: Callable[[threading.Event], _T]) -> _T:
        """As `concurrency.in_thread`, for one client's work. A ticket name has one thread at a time."""
        async with self._thread_locks[ticket]:
            return await in_thread(work, self.threads)
