"""Python 3.14 prints the error of work behind `asyncio.shield` whose caller was cancelled. We must not."""

import asyncio
import gc
import threading

import pytest

from hushcast.concurrency import cancel_and_wait, in_thread
from hushcast.content import chunks
from hushcast.server.library.chunk_lists import ChunkLists
from tests.support import eventually, source_of


@pytest.fixture
async def printed(monkeypatch):
    """What the event loop would print, with a `shield` that reports as that of Python 3.14 does."""
    loop, shield, messages = asyncio.get_running_loop(), asyncio.shield, []

    def reporting_shield(work):
        outer = shield(work)
        work.add_done_callback(lambda _: outer.cancelled() and messages.append("shielded work has failed"))
        return outer

    monkeypatch.setattr(asyncio, "shield", reporting_shield)
    loop.set_exception_handler(lambda _, context: messages.append(context["message"]))
    return messages


async def test_a_thread_fails_after_its_caller_was_cancelled(printed):
    ended = []

    def fail_when_stopped(stop):
        ended.append(stop.wait(30))
        raise OSError("too late")

    caller = asyncio.create_task(in_thread(fail_when_stopped))
    await asyncio.sleep(0)
    assert await cancel_and_wait([caller]) == []
    del caller
    gc.collect()
    assert (ended, printed) == ([True], [])


@pytest.mark.parametrize("size", [1000, 1 << 24], ids=["own cut", "shared cut"])
async def test_a_cut_fails_after_its_client_has_gone(printed, tmp_path, monkeypatch, size):
    begun, may_fail = threading.Event(), threading.Event()

    def fail(*_):
        begun.set()
        may_fail.wait(30)
        raise MemoryError

    monkeypatch.setattr(chunks, "cut", fail)
    (tmp_path / "file").write_bytes(bytes(size))
    lists = ChunkLists(tmp_path / "chunks")
    caller = asyncio.create_task(lists.pages_of("lab", 0, source_of(tmp_path / "file")))
    await eventually(begun.is_set)
    await cancel_and_wait([caller])
    may_fail.set()
    await eventually(lambda: len(asyncio.all_tasks()) == 1)
    await lists.close()
    del caller, lists
    gc.collect()
    assert printed == []
