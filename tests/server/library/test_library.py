"""A library that is told only which names have changed ends up like one that is scanned anew."""

import asyncio
import contextlib
import math
import os
import random
import time

import pytest
from msgspec.structs import astuple

from hushcast.concurrency import cancel_and_wait
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.scopes import Scope
from hushcast.server.library.library import Library
from hushcast.server.library.looking import Hints
from tests.client.folders import write_files
from tests.e2e.fleet.trees import edit

SCOPES = (None, Scope.of(["a", "b/c"]))


@contextlib.asynccontextmanager
async def running(root, state):
    state.mkdir(exist_ok=True)
    library = Library(root, state, Excludes(["/c/b", "a/a/"]))
    task = asyncio.create_task(library.run())
    try:
        yield library
    finally:
        await cancel_and_wait([task])


def stamps(top):
    paths = [os.path.join(folder, name) for folder, *both in os.walk(top) for names in both for name in names]
    return {
        os.path.relpath(path, top): (
            (each := os.lstat(path)).st_ino,
            each.st_mode,
            each.st_mtime_ns,
            each.st_ctime_ns,
        )
        for path in paths
    }


async def described(snapshot):
    """All that clients are told or sent, apart from ids."""
    found = []
    for scope in SCOPES:
        part = await snapshot.within(scope)
        assert all(part.sources[entry.id].name in snapshot.names.of(entry.id) for entry in part.entries)
        assert part.sizes == {entry.id: entry.size for entry in part.entries}
        assert len({entry.digest for entry in part.entries}) == len(part.sizes)
        entries = [astuple(entry)[1:] for entry in part.entries]
        kinds = part.named("folder"), part.named("link")
        found.append((entries, dict(part.nodes), kinds, part.excluded, await part.digest()))
    return found


@pytest.mark.parametrize("seed", range(3))
async def test_random_changes(tmp_path, seed):
    rng, root = random.Random(seed), tmp_path / "library"
    write_files(
        root, {f"many/{number}": b"%d" % (number % 50) for number in range(70)} | {"a/b": b"1", "b/c/a": b"1"}
    )
    async with running(root, tmp_path / "state") as library:
        await described(await library.rescan())
        for _ in range(25):
            before = stamps(root)
            for _ in range(rng.randint(1, 3)):
                edit(root, rng)
            changed = {name for name, _ in before.items() ^ stamps(root).items()}
            # There are no events from within a folder that is new, or has been moved.
            events = frozenset(name for name in changed if "/" not in name or os.path.dirname(name) in before)
            snapshot = await library.rescan(Hints(events), settled=True)
            async with running(root, tmp_path / "other") as other:
                assert await described(snapshot) == await described(await other.rescan())


async def test_a_change_through_one_hard_link_shows_in_the_other(tmp_path):
    write_files(tmp_path / "library", {"x/one": b"old", "y/keep": b""})
    os.link(tmp_path / "library/x/one", tmp_path / "library/y/other")
    async with running(tmp_path / "library", tmp_path / "state") as library:
        await library.rescan()
        write_files(tmp_path / "library", {"x/one": b"longer"})
        snapshot = await library.rescan(Hints(frozenset(["x/one"])))
        assert {entry.name: entry.size for entry in snapshot.entries} == {
            "x/one": 6,
            "y/other": 6,
            "y/keep": 0,
        }


@pytest.mark.parametrize("hints", [None, Hints(frozenset(["a"]))])
async def test_a_running_scan_is_shared_only_if_it_is_of_everything_and_began_later(tmp_path, hints):
    write_files(tmp_path / "library", {"a": b"1"})
    async with running(tmp_path / "library", tmp_path / "state") as library:
        await library.rescan()
        before, scan = time.monotonic(), library.ask_for_scan(hints)
        while scan.began_at == math.inf:
            await asyncio.sleep(0)
        assert library.whole_scan_since(before) is (None if hints else scan)
        assert library.whole_scan_since(time.monotonic()) is None
        await scan.wait()
        assert library.whole_scan_since(before) is None
