"""Runs work in threads and tasks so that nothing is left running when the caller is cancelled."""

import asyncio
import contextlib
import threading
import time
from collections.abc import AsyncIterator, Callable, Collection, Coroutine
from concurrent.futures import Executor
from typing import Any, Protocol, TypeVar, TypeVarTuple, cast


class _HasClose(Protocol):
    """Anything with a method `close`."""

    def close(self) -> None: ...


_T = TypeVar("_T")
_Arguments = TypeVarTuple("_Arguments")
_Closable = TypeVar("_Closable", bound=_HasClose)


async def in_thread(work: Callable[[threading.Event], _T], threads: Executor | None = None) -> _T:
    """Run long work off the event loop, and return its result.

    The work is given an event, which it should look at now and then. If the caller is cancelled, the
    event is set and the work is waited for.
    """
    stop = threading.Event()
    result = asyncio.get_running_loop().run_in_executor(threads, work, stop)
    try:
        return await shielded(result)
    finally:
        stop.set()
        if not result.done():
            await asyncio.gather(result, return_exceptions=True)


async def call_in_thread(function: Callable[[*_Arguments], _T], *arguments: *_Arguments) -> _T:
    """As `in_thread`, for work that is too short to stop. `asyncio.to_thread` would leave it running."""
    return await in_thread(lambda _: function(*arguments))


async def shielded(work: asyncio.Future[_T]) -> _T:
    """Wait for work that goes on if the caller is cancelled. An error that nobody waits for is dropped.

    Use this in place of `asyncio.shield`, which prints such an error from Python 3.14 on.
    """
    if not work.done():
        work.add_done_callback(lambda _: work.cancelled() or work.exception())  # which marks it as seen
        await asyncio.wait([work])
    return work.result()


@contextlib.asynccontextmanager
async def closing_in_thread(thing: _Closable) -> AsyncIterator[_Closable]:
    """As `contextlib.closing`, for something that may wait for a disk when it is closed."""
    try:
        yield thing
    finally:
        await call_in_thread(thing.close)


async def wait_for_event(event: asyncio.Event, seconds: float | None) -> bool:
    """Wait until the event is set, or for at most this long. Returns whether it is set."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()
    return event.is_set()


async def hide_time_since(started: float, least_seconds: float) -> None:
    """Make some work seem to have taken `least_seconds`, or else four times that, or 16 times, and so on."""
    took = time.monotonic() - started
    while least_seconds < took:
        least_seconds *= 4
    await asyncio.sleep(least_seconds - took)


async def supervise(main: Coroutine[Any, Any, _T], *helpers: Coroutine[Any, Any, None]) -> _T:
    """Run `main` beside its helpers, until it returns or any of them raises. The rest are then cancelled.

    Unlike a `TaskGroup`, this raises the first error as it is, and does not wait for the helpers to end.
    """
    main_task = asyncio.create_task(main)
    tasks: list[asyncio.Task[Any]] = [main_task, *map(asyncio.create_task, helpers)]
    running = set(tasks)
    try:
        while not main_task.done():
            ended, running = await asyncio.wait(running, return_when=asyncio.FIRST_COMPLETED)
            for task in ended:
                task.result()
        return main_task.result()
    finally:
        await cancel_and_wait(tasks)


async def run_all(*work: Coroutine[Any, Any, _T]) -> list[_T]:
    """Run the work side by side, and return the results. The first error cancels the rest, and is raised."""
    tasks = [asyncio.create_task(each) for each in work]
    try:
        return await asyncio.gather(*tasks)
    finally:
        await cancel_and_wait(tasks)


async def run_both(first: Coroutine[Any, Any, _T], second: Coroutine[Any, Any, Any]) -> _T:
    """As `run_all`, for two pieces of work of which only the first has a result."""
    return cast(_T, (await run_all(first, second))[0])


async def cancel_and_wait(tasks: Collection[asyncio.Task[Any]]) -> list[Exception]:
    """Cancel the tasks and wait for them to end. Returns the errors of those that failed."""
    for task in tasks:
        task.cancel()
    results = await asyncio.gather(*tasks, return_exceptions=True)
    return [result for result in results if isinstance(result, Exception)]
