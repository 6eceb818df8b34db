"""RaptorQ and the disk are left to threads, so that neither holds up the other connections."""

import threading

import pytest

from hushcast.lab.lossy import Lossy
from hushcast.lab.workloads import Needs, make_library
from hushcast.protocol import repair
from hushcast.server.fleet import followers
from tests.e2e.fleet.sites import fleet_in
from tests.support import MB, assert_holds, eventually, run_round


@pytest.fixture
def threads_of(monkeypatch):
    """Gives a list that gets the thread of each call of a module's function."""

    def watch(module, name):
        threads, function = [], getattr(module, name)

        def watched(*arguments, **options):
            threads.append(threading.current_thread())
            return function(*arguments, **options)

        monkeypatch.setattr(module, name, watched)
        return threads

    return watch


@pytest.mark.parametrize("function", ["repair_symbols", "recover"])
async def test_raptorq(tmp_path, threads_of, function):
    library, threads = make_library(tmp_path / "library", {"a": 3 * MB}), threads_of(repair, function)
    lossy = {client: Lossy(0.1, client) for client in range(2)}
    report, _, folders = await run_round(library, [Needs(("a",))] * 2, tmp_path, lossy)
    assert threads and threading.current_thread() not in threads
    assert report.private_clients == 0
    assert_holds(folders[0], library, "a")


async def test_saving_the_fleet(tmp_path, threads_of, monkeypatch):
    monkeypatch.setattr(followers, "_SAVE_SECONDS", 0.01)
    threads = threads_of(followers, "write_private")
    async with fleet_in(tmp_path) as fleet:
        await fleet.add("follower")
        await eventually(lambda: threads)
        assert threading.current_thread() not in threads
