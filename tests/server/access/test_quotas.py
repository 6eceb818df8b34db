"""How memory is shared out by ticket name."""

import asyncio

from hushcast.server.access.quotas import Pool
from tests.support import MB


async def is_granted(work):
    task = asyncio.ensure_future(work)
    await asyncio.wait([task], timeout=0.01)
    return not task.cancel()


async def test_a_name_gets_its_share_and_there_is_always_some_left():
    pool = Pool(total=100 * MB, share=40 * MB)
    with await pool.reserve("a", 40 * MB):
        assert not await is_granted(pool.reserve("a", MB))
        assert await is_granted(pool.reserve("a", 1000))  # so little is never waited for
        with await pool.reserve("b", 30 * MB):
            assert not await is_granted(pool.reserve("b", MB))  # that is half of what a has left
            with await pool.reserve("c", 30 * MB):
                waiting = asyncio.create_task(pool.reserve("a", 10 * MB))
    assert await is_granted(waiting)
