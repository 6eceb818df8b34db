"""A library that follows the system's events ends up like one that is scanned anew."""

import asyncio
import contextlib
import os
import random

import pytest
from msgspec.structs import astuple

from hushcast.concurrency import cancel_and_wait
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.scopes import Scope
from hushcast.server.library.library import Library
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


async def settled(library):
    await library.update()
    await library.wait_for_writers(library.index.whole)
    return library.snapshot


async def described(library):
    """All that clients are told or sent, apart from ids."""
    found = []
    for scope in SCOPES:
        view = await library.index.view(scope)
        await library.index.catch_up(view)
        part = view.snapshot
        assert all(part.sources[entry.id].name in part.names.of(entry.id) for entry in part.entries)
        assert part.sizes == {entry.id: entry.size for entry in part.entries}
        assert len({entry.digest for entry in part.entries}) == len(part.sizes)
        entries = [astuple(entry)[1:] for entry in part.entries]
        kinds = part.named("folder"), part.named("link")
        found.append((entries, dict(part.nodes), kinds, part.excluded, await part.digest()))
    return found


@pytest.mark.parametrize("seed", range(3))
async def test_random_changes(tmp_path, monkeypatch, seed):
    monkeypatch.setattr("hushcast.server.library.views._MOST_PENDING_NAMES", 2)
    rng, root = random.Random(seed), tmp_path / "library"
    write_files(
        root, {f"many/{number}": b"%d" % (number % 50) for number in range(70)} | {"a/b": b"1", "b/c/a": b"1"}
    )
    async with running(root, tmp_path / "state") as library:
        await library.update()
        views = [await library.index.view(scope) for scope in SCOPES]
        await described(library)
        for _ in range(25):
            for _ in range(rng.randint(1, 3)):
                edit(root, rng)
            await settled(library)
            async with running(root, tmp_path / "other") as other:
                await other.update()
                assert await described(library) == await described(other)
        assert views == [await library.index.view(scope) for scope in SCOPES]


async def test_a_change_through_one_hard_link_shows_in_the_other(tmp_path):
    write_files(tmp_path / "library", {"x/one": b"old", "y/keep": b""})
    os.link(tmp_path / "library/x/one", tmp_path / "library/y/other")
    async with running(tmp_path / "library", tmp_path / "state") as library:
        await library.update()
        write_files(tmp_path / "library", {"x/one": b"longer"})
        snapshot = await library.update()
        assert {entry.name: entry.size for entry in snapshot.entries} == {
            "x/one": 6,
            "y/other": 6,
            "y/keep": 0,
        }
