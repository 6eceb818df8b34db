"""Keeps a peer from filling the server's log."""

import time
from collections import Counter

_PERIOD_SECONDS = 60.0


class LogLimit:
    """Allows so many lines a minute on each subject."""

    def __init__(self, lines: int) -> None:
        self._lines = lines
        self._logged = Counter[str]()
        self._period_ends = 0.0

    def allows(self, subject: str) -> bool:
        if (now := time.monotonic()) >= self._period_ends:
            self._logged = Counter()
            self._period_ends = now + _PERIOD_SECONDS
        self._logged[subject] += 1
        return self._logged[subject] <= self._lines
