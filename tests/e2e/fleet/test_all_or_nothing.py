"""With `--all-or-nothing`, a folder is either as it was or like the library, unless its `sync` is killed."""

import asyncio
import contextlib
import errno
import os
import random
import shutil
import subprocess
from unittest import mock

import pytest

import hushcast
from hushcast.client.arguments import Arguments
from hushcast.client.planning.policy import Policy
from hushcast.client.storage import writer
from hushcast.client.storage.applying import Applier
from hushcast.client.storage.partial import Partial
from hushcast.client.syncing import Syncer
from hushcast.concurrency import cancel_and_wait
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.library.hashing import Hashing
from tests.client.folders import write_files
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.fleet.test_power_cuts import first_release, random_edits, second_release
from tests.e2e.fleet.trees import described, relink, remove
from tests.support import eventually

SEEDS = range(int(os.environ.get("HUSHCAST_SEEDS", 2)))
RELEASES = [
    pytest.param(first_release, second_release, 0, id="releases"),
    *(pytest.param(random_edits, random_edits, seed, id=f"random-{seed}") for seed in SEEDS),
]


@pytest.fixture
async def fleet(tmp_path):
    async with fleet_in(tmp_path) as made:
        yield made


def syncer(fleet, into="into", **flags):
    arguments = Arguments((), fleet.top / into, parse_ticket(fleet.local.ticket))
    return Syncer(arguments, Policy(**{"all_or_nothing": True, "delete": True} | flags))


async def sync(fleet, into="into", *, dry_run=False, **flags):
    return await syncer(fleet, into, **flags).once(dry_run=dry_run)


def names_in(top):
    """Without the staging folder, and without the times of folders, which making that can move."""
    return {
        name: (mode, None if mode[0] == "d" else mtime, data)
        for name, (mode, mtime, data) in described(top).items()
        if not name.startswith(".hushcast")
    }


def withholding(name):
    choose_batch = Hashing.choose_batch
    return mock.patch.object(
        Hashing,
        "choose_batch",
        lambda self, files: choose_batch(self, {each: file for each, file in files.items() if each != name}),
    )


def publish_model(library, revision):
    """As the Hugging Face library lays out its cache."""
    blob = random.Random(revision).randbytes(100_000)
    write_files(library, {f"model/blobs/{revision}": blob, "model/refs/main": revision.encode()})
    (library / "model/snapshots" / revision).mkdir(parents=True)
    relink(library / "model/snapshots" / revision / "weights", f"../../blobs/{revision}")


@contextlib.contextmanager
def at_each_step(action):
    """Calls the action before each step that makes, moves or removes a name, while a plan is applied."""
    apply = Applier.apply

    def acting(step):
        def stepped(*arguments, **options):
            action(step.__name__)
            return step(*arguments, **options)

        return stepped

    def applying(*arguments):
        steps = {name: acting(getattr(os, name)) for name in ("rename", "symlink", "link", "unlink", "rmdir")}
        with (
            mock.patch.multiple(os, **steps),
            mock.patch.object(writer, "_exchange_at_once", acting(writer._exchange_at_once)),
        ):
            apply(*arguments)

    with mock.patch.object(Applier, "apply", applying):
        yield


async def test_a_follower_switches_a_ref_only_once_its_blob_is_there(fleet):
    def check_ref(_):
        revision = (into / "model/refs/main").read_text()
        assert (into / "model/snapshots" / revision / "weights").exists()
        seen.append(revision)

    into, seen = fleet.top / "into", []
    publish_model(fleet.library, "one")
    fleet.tasks["follower"] = asyncio.create_task(syncer(fleet).follow(lambda update: None))
    await fleet.until_shown(("up to date", None))
    before = names_in(into)
    with at_each_step(check_ref):
        with withholding("model/blobs/two"):
            publish_model(fleet.library, "two")
            for name in ("model/snapshots/one", "model/blobs/one"):
                remove(fleet.library / name)
            await fleet.until_shown(("failed", "file not ready"))
            assert names_in(into) == before
        await eventually(lambda: not (into / "model/blobs/one").exists())
        await fleet.until_shown(("up to date", None))
    assert set(seen) == {"one", "two"} and described(into) == described(fleet.library)
    await cancel_and_wait([fleet.tasks.pop("follower")])


@pytest.mark.parametrize("fault", ["withheld", "forged", "in the way", "too many deletions"])
@pytest.mark.parametrize(("before", "after", "seed"), RELEASES)
async def test_a_file_that_fails_leaves_every_name_as_it_was(fleet, before, after, seed, fault):
    into, rng, flags = fleet.top / "into", random.Random(seed), {}
    before(fleet.library, rng)
    await sync(fleet)
    write_files(into, {"docs/late/mine": b"mine"})
    with contextlib.ExitStack() as stack:
        if fault == "withheld":
            stack.enter_context(withholding("docs/late"))
        elif fault == "forged":
            verify = Partial.verify
            stack.enter_context(
                mock.patch.object(Partial, "verify", lambda self: self.size != 3_000_000 and verify(self))
            )
        else:
            flags = {"exclude": "mine"} if fault == "in the way" else {"max_delete": 0}
            flags = {"excludes": Policy.from_arguments(flags.pop("exclude", ()), None).excludes} | flags
        after(fleet.library, rng)
        write_files(fleet.library, {"docs/late": rng.randbytes(3_000_000 if fault == "forged" else 10)})
        was = names_in(into)
        for dry_run in [False] if fault == "forged" else [True, False]:
            with pytest.raises(hushcast.SyncError) as raised:
                await sync(fleet, dry_run=dry_run, **flags)
            assert {change.action for change in raised.value.update.changes} == {"failed"}
            assert names_in(into) == was
    update = await sync(fleet)
    assert described(into) == described(fleet.library)
    if fault == "too many deletions":  # what had arrived was kept
        assert update.received_bytes == 0


@pytest.mark.slow
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("before", "after", "seed"), RELEASES)
async def test_a_kill_at_any_step_is_finished_and_a_refused_name_is_undone(fleet, before, after, seed):
    def copy(source, name):
        shutil.rmtree(fleet.top / name, ignore_errors=True)
        subprocess.run(["cp", "-a", fleet.top / source, fleet.top / name], check=True)

    def keep_what_a_kill_would_leave(step):
        copy("into", f"killed-{len(steps)}")
        steps.append(step)

    rng, steps = random.Random(seed), []
    before(fleet.library, rng)
    await sync(fleet, "old")
    after(fleet.library, rng)
    old, new = names_in(fleet.top / "old"), names_in(fleet.library)
    copy("old", "into")
    with at_each_step(keep_what_a_kill_would_leave):
        await sync(fleet)
    assert len(steps) > 3
    new_files = [
        name for name in new.keys() - old.keys() if old.get(os.path.dirname(name) or ".", "-")[0][0] == "d"
    ]
    for number in range(len(steps)):
        left = names_in(fleet.top / f"killed-{number}")
        assert all(each[2] in (old.get(name, each)[2], new.get(name, each)[2]) for name, each in left.items())
        if any(name not in left or left[name][2] != each[2] for name, each in old.items()):
            assert [name for name in new_files if name not in left] == []
        await sync(fleet, f"killed-{number}")
        assert described(fleet.top / f"killed-{number}") == described(fleet.library)

    def refuse(step):
        if step not in ("link", "unlink", "rmdir") and next(countdown, None) == 0:
            raise OSError(errno.EPERM, os.strerror(errno.EPERM))

    undone = 0
    for number in range(sum(step not in ("link", "unlink", "rmdir") for step in steps)):
        copy("old", "into")
        countdown = iter(range(number, -1, -1))
        try:
            with at_each_step(refuse):
                await sync(fleet)
        except hushcast.SyncError as error:
            assert {change.action for change in error.update.changes} == {"failed"}
            assert names_in(fleet.top / "into") == old
            undone += 1
            await sync(fleet)
        assert described(fleet.top / "into") == described(fleet.library)
    assert undone


async def test_larger_files_get_their_names_first(fleet):
    named, rename = [], writer.FolderWriter.rename

    def noting(self, old, new):
        named.append(new)
        rename(self, old, new)

    write_files(fleet.library, {"a-index": b"1", "z-weights": b"1"})
    await sync(fleet)
    sizes = {"a-index": 2, "b-new-index": 3, "x-new/weights": 40, "y-new": 30, "z-weights": 50}
    write_files(fleet.library, {name: b"2" * size for name, size in sizes.items()})
    with mock.patch.object(writer.FolderWriter, "rename", noting):
        await sync(fleet)
    order = ["x-new", "y-new", "b-new-index", "z-weights", "a-index"]
    assert [name for name in named if not name.startswith(".hushcast")] == order
