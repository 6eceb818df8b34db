"""How soon a chunk list comes must not show whether another ticket name has asked for it."""

import asyncio
import random
import time

import pytest

from hushcast.content import chunks
from hushcast.server.library.chunk_lists import ChunkLists
from tests.simulation.virtual_time import Host, VirtualLoop
from tests.support import MB, source_of

SIZES = [100_000, 5 * MB, 17 * MB]  # never stored, stored, and also shared


@pytest.fixture(scope="module")
def sources(tmp_path_factory):
    folder = tmp_path_factory.mktemp("library")
    for size in SIZES:
        (folder / str(size)).write_bytes(random.Random(size).randbytes(size))
    return {size: source_of(folder / str(size)) for size in SIZES}


@pytest.fixture
def cuts(monkeypatch):
    """The files that are cut."""
    found, cut = [], chunks.cut
    monkeypatch.setattr(chunks, "cut", lambda source, *rest: found.append(source) or cut(source, *rest))
    return found


class SlowThreads(VirtualLoop):
    """Work in a thread ends late by as long as it seemed to take."""

    def run_in_executor(self, executor, function, *arguments):
        def timed():
            started_at = time.monotonic()
            return function(*arguments), time.monotonic() - started_at

        async def late():
            result, seconds = await VirtualLoop.run_in_executor(self, executor, timed)
            await asyncio.sleep(seconds)
            return result

        return self.create_task(late())


def seconds_to_answer(folder, source, others_ask_before, monkeypatch):
    """For a name that asks once, some seconds after each of the others. A cut takes a second."""
    loop, cut = SlowThreads(0.001), chunks.cut

    def slow_cut(*arguments):
        loop._thread_offset += 1
        return cut(*arguments)

    async def ask(lists, name, at):
        await asyncio.sleep(at)
        asked_at = time.monotonic()
        await lists.pages_of(name, 0, source)
        return time.monotonic() - asked_at

    async def ask_all():
        lists = ChunkLists(folder)
        others = [ask(lists, f"other {before}", 100 - before) for before in others_ask_before]
        return (await asyncio.gather(ask(lists, "curious", 100), *others))[0]

    with loop.running(), monkeypatch.context() as patch:
        patch.setattr(chunks, "cut", slow_cut)
        task = loop.create_task(ask_all(), context=Host("server").context)
        loop.run_until(loop.time() + 200, task.done)
    return task.result()


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("others_ask_before", [[0.3], [0.9, 0.5], [5], [50]])
def test_a_list_takes_as_long_whoever_has_asked_before(
    tmp_path, sources, size, others_ask_before, monkeypatch
):
    alone = seconds_to_answer(tmp_path / "alone", sources[size], [], monkeypatch)
    after_others = seconds_to_answer(tmp_path / "after", sources[size], others_ask_before, monkeypatch)
    assert alone > 1
    assert after_others == pytest.approx(alone, abs=0.005)


async def test_a_fleet_of_many_names_has_a_large_file_cut_once(tmp_path, sources, cuts):
    lists = ChunkLists(tmp_path)
    pages = await asyncio.gather(
        *(lists.pages_of(f"pc {number}", 0, sources[17 * MB]) for number in range(8))
    )
    await lists.close()
    assert (len(cuts), all(each == pages[0] for each in pages)) == (1, True)


async def test_a_name_keeps_its_own_lists_over_a_restart_until_the_file_is_found_changed(
    tmp_path, sources, cuts
):
    async def cuts_after_restart(name):
        lists = ChunkLists(tmp_path)
        await lists.pages_of(name, 0, sources[5 * MB])
        await lists.close()
        return len(cuts)

    assert [await cuts_after_restart(name) for name in ("a", "a", "../b", "../b")] == [1, 1, 2, 2]
    ChunkLists(tmp_path).forget(sources[5 * MB])
    assert [await cuts_after_restart(name) for name in ("a", "../b")] == [3, 4]
