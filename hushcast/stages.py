"""Says which stage a long task has reached, for a progress display to show.

The texts go to a logger of their own, at level `DEBUG`, so that they cost nothing unless someone listens.
"""

import logging
from collections.abc import Collection, Iterator
from typing import TypeVar

log = logging.getLogger("hushcast.stages")

_FILES_PER_UPDATE = 1000
_T = TypeVar("_T")


def announce(stage: str) -> None:
    log.debug("%s", stage)


def counting(stage: str, files: Collection[_T]) -> Iterator[_T]:
    """Go through some files, and announce now and then how many are done."""
    for done, file in enumerate(files):
        if done % _FILES_PER_UPDATE == 0:
            announce(f"{stage}: {done:,} of {len(files):,} files")
        yield file
