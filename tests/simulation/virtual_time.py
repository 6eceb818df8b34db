"""An event loop in virtual time, on which several hosts run and can be paused one by one."""

import asyncio
import contextlib
import contextvars
import heapq
import itertools
import math
from unittest import mock

_THREAD_SECONDS = 0.0005  # that any work in a thread takes
_CLOCK_READ_SECONDS = 0.001  # that seem to pass between a thread's looks at the clock, so that searches end
_EPOCH = 1000.0

current_host = contextvars.ContextVar("current_host")


class Host:
    """A machine. While it is paused none of its callbacks runs, as after SIGSTOP."""

    def __init__(self, name):
        self.name = name
        self.paused_until = 0.0
        self.context = contextvars.Context()
        self.context.run(current_host.set, self)


class _Callback:
    def __init__(self, function, arguments, context):
        self.function, self.arguments, self.context = function, arguments, context

    def cancel(self):
        self.function = None


class VirtualLoop(asyncio.AbstractEventLoop):
    """Runs callbacks in the order of their times, and jumps from one time to the next.

    Timers fire on a grid of `timer_seconds`, as they do on one of a millisecond under epoll.
    """

    def __init__(self, timer_seconds):
        self._timer_seconds = timer_seconds
        self._now = self.started_at = _EPOCH
        self._thread_offset = None
        self._queue, self._order = [], itertools.count()

    @contextlib.contextmanager
    def running(self):
        """Within this, asyncio and the `time` module use this loop."""
        clocks = {
            "monotonic": self._monotonic,
            "monotonic_ns": lambda: round(self._monotonic() * 1e9),
            "thread_time": self.time,
        }
        asyncio._set_running_loop(self)
        try:
            with mock.patch.multiple("time", **clocks):
                yield
        finally:
            asyncio._set_running_loop(None)

    def run_until(self, end, is_done=lambda: False):
        """Run until that time, or until `is_done`."""
        while self._queue and self._queue[0][0] <= end and not is_done():
            self._now, _, callback = heapq.heappop(self._queue)
            if callback.function is None:
                continue
            if (resumes_at := callback.context[current_host].paused_until) > self._now:
                heapq.heappush(self._queue, (resumes_at, next(self._order), callback))
            else:
                callback.context.run(callback.function, *callback.arguments)
        if not is_done():
            self._now = max(self._now, end)

    def resume_all(self, hosts):
        """Also those that were paused for good, so that their tasks can be ended."""
        for host in hosts:
            host.paused_until = 0.0
        self._queue = [(self._now if math.isinf(at) else at, *rest) for at, *rest in self._queue]
        heapq.heapify(self._queue)

    def schedule(self, when, function, *arguments, context=None):
        """As `call_at`, but at the exact time, as for input."""
        callback = _Callback(function, arguments, contextvars.copy_context() if context is None else context)
        heapq.heappush(self._queue, (max(when, self._now), next(self._order), callback))
        return callback

    def _monotonic(self):
        if self._thread_offset is None:
            return self._now
        self._thread_offset += _CLOCK_READ_SECONDS
        return self._now + self._thread_offset

    # What asyncio asks of a loop

    def time(self):
        return self._now

    def call_soon(self, function, *arguments, context=None):
        return self.schedule(self._now, function, *arguments, context=context)

    def call_at(self, when, function, *arguments, context=None):
        tick = (math.floor(when / self._timer_seconds + 1e-6) + 1) * self._timer_seconds
        return self.schedule(tick, function, *arguments, context=context)

    def call_later(self, delay, function, *arguments, context=None):
        return self.call_at(self._now + delay, function, *arguments, context=context)

    def create_future(self):
        return asyncio.Future(loop=self)

    def create_task(self, coroutine, **options):
        return asyncio.Task(coroutine, loop=self, **options)

    def run_in_executor(self, executor, function, *arguments):
        result = self.create_future()

        def work():
            if result.cancelled():
                return
            self._thread_offset = 0.0
            try:
                result.set_result(function(*arguments))
            except Exception as error:
                result.set_exception(error)
            finally:
                self._thread_offset = None

        self.schedule(self._now + _THREAD_SECONDS, work)
        return result

    def get_debug(self):
        return False

    def is_closed(self):
        return False

    def call_exception_handler(self, context):
        raise AssertionError(context["message"]) from context.get("exception")
