"""What the commands that use the network share: logging, signals, and sizes for people."""

import asyncio
import logging
import signal
import sys
from collections.abc import Coroutine, Mapping
from typing import Any, TypeVar

_T = TypeVar("_T")


class _Stderr(logging.Handler):
    """Looks up stderr at each line, since a progress bar swaps it to keep its place."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record), file=sys.stderr, flush=True)


def log_to_stderr(*, timestamps: bool = False) -> None:
    layout = "%(asctime)s %(message)s" if timestamps else "%(message)s"
    handler = _Stderr()
    handler.setFormatter(logging.Formatter(layout, "%Y-%m-%d %H:%M:%S"))
    log = logging.getLogger("hushcast")
    log.handlers = [handler]
    log.propagate = False
    log.setLevel(logging.INFO)


def run(work: Coroutine[Any, Any, _T]) -> _T:
    """SIGTERM, SIGHUP and Ctrl-C cancel the work, let it clean up, and then raise KeyboardInterrupt."""

    async def main() -> _T:
        task = asyncio.ensure_future(work)
        is_under_nohup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
        for number in (signal.SIGINT, signal.SIGTERM, *([] if is_under_nohup else [signal.SIGHUP])):
            asyncio.get_running_loop().add_signal_handler(number, task.cancel)
        return await task

    try:
        return asyncio.run(main())
    except asyncio.CancelledError:
        raise KeyboardInterrupt from None


def size(count: float) -> str:
    """A number of bytes, as people read it."""
    for unit in ("B", "kB", "MB", "GB"):
        if round(count, 1) < 1000:
            return f"{count:.0f} B" if unit == "B" else f"{count:.1f} {unit}"
        count /= 1000
    return f"{count:.1f} TB"


def savings(saved_bytes: Mapping[str, int]) -> str:
    """What was not sent, and why."""
    reused, compression, coding = (size(saved_bytes[way]) for way in ("reused", "compression", "coding"))
    return f"{reused} reused, {compression} saved by compression, {coding} by coding"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"
