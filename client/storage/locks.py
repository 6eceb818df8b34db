"""Keeps two processes from working on the same thing at once."""

import asyncio
import fcntl
import logging

log = logging.getLogger("hushcast")

_POLL_SECONDS = 0.1


async def wait_for_lock(descriptor: int, holder: str) -> None:
    """Lock an open file or folder until it is closed. `holder` tells the user whom we may be waiting for."""
    if not _try_lock(descriptor):
        log.warning("waiting for %s to end", holder)
        while not _try_lock(descriptor):
            await asyncio.sleep(_POLL_SECONDS)


def _try_lock(descriptor: int) -> bool:
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except OSError:
        pass  # this file system has no locks
    return True
