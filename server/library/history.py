"""Remembers which names changed from one snapshot of the library to the next."""

from collections import deque
from collections.abc import Collection

_MOST_NAMES = 200_000  # in all; a client that is further behind is sent everything


class History:
    """Tells which names differ between two recent snapshots, so that a follower is sent only those."""

    def __init__(self) -> None:
        self._steps: deque[tuple[int, Collection[str]]] = deque()
        self._names = 0

    def add(self, number: int, changed: Collection[str]) -> None:
        self._steps.append((number, changed))
        self._names += 1 + len(changed)
        while self._names > _MOST_NAMES:
            self._names -= 1 + len(self._steps.popleft()[1])

    def changed_between(self, earlier: int, later: int) -> set[str] | None:
        """The names that differ between two snapshots, and perhaps more; None if that is forgotten."""
        steps = [changed for number, changed in self._steps if earlier < number <= later]
        return set[str]().union(*steps) if len(steps) == later - earlier else None
