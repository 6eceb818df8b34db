"""Writes to a pipe or the like, whose reader may be slow, stall or go."""

import asyncio
import contextlib
import errno
import os
import select
import stat

from hushcast.content.flushing import flush

_POLL_SECONDS = 0.05


class Stream:
    """An open descriptor that is written in order. It raises `BrokenPipeError` once its reader has gone."""

    def __init__(self, descriptor: int) -> None:
        """It takes over the descriptor."""
        self._descriptor = descriptor
        self._was_blocking = os.get_blocking(descriptor)
        os.set_blocking(descriptor, False)  # or a reader that stalls would keep us from being cancelled
        self.written_bytes = 0

    def write_some(self, data: memoryview) -> int:
        """Write as much as the reader takes within a moment, and return how much that was."""
        self._poll(_POLL_SECONDS)
        try:
            written = os.write(self._descriptor, data)
        except BlockingIOError:
            return 0
        except ConnectionResetError:  # it is a socket
            raise _reader_gone() from None
        self.written_bytes += written
        return written

    async def watch(self) -> None:
        """Notice a reader that goes while there is nothing to write."""
        while True:
            await asyncio.sleep(_POLL_SECONDS)
            if self._poll(0) & (select.POLLERR | select.POLLHUP):
                raise _reader_gone()

    def flush(self) -> None:
        """For a stream that is redirected to a file or a device."""
        mode = os.fstat(self._descriptor).st_mode
        if stat.S_ISREG(mode) or stat.S_ISBLK(mode):
            flush(self._descriptor)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            os.set_blocking(self._descriptor, self._was_blocking)
        os.close(self._descriptor)

    def _poll(self, seconds: float) -> int:
        """Wait at most so long until it can be written. Returns its events."""
        poller = select.poll()
        poller.register(self._descriptor, select.POLLOUT)
        return next((events for _, events in poller.poll(1000 * seconds)), 0)


def _reader_gone() -> BrokenPipeError:
    return BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE))
