"""The power is cut at every step of an update, on a real ext4 image.

A copy of a mounted image holds just what has reached the disk. Before most cuts another file is flushed, as
any program might do. That commits the journal, and so the names, but not the bytes that were not flushed.
A `sync` of all disks elsewhere on the machine flushes the images too, and can make these tests fail.
"""

import contextlib
import itertools
import os
import random
import shutil
import subprocess
import threading
from functools import partial

import pytest

import hushcast
from hushcast.client.download import Download
from hushcast.client.planning.policy import Policy
from hushcast.client.storage import writer
from hushcast.client.storage.staging import Staging
from hushcast.client.syncing import Syncer
from hushcast.content import flushing
from hushcast.content.flushing import Disk
from hushcast.content.names import nearest_in
from hushcast.protocol.tickets import parse_ticket
from tests.client.folders import write_files
from tests.e2e.disks import Mounts, make_image
from tests.e2e.fleet.trees import described, edit, relink, remove, working_links
from tests.support import content, local_server

pytestmark = pytest.mark.slow

STEPS = ["pwrite", "fchmod", "mkdir", "symlink", "link", "rename", "replace", "unlink", "rmdir", "fsync"]
# Without the first, ext4 flushes a file that replaces another by itself. The second stops timed commits.
MOUNT_OPTIONS = "noauto_da_alloc,commit=600"


class Machine:
    """A client whose folder and cache are on one disk image, which it may reach through FUSE."""

    def __init__(self, top, ticket, *, through_fuse=False, volume=None):
        """With `volume`, the image is sparse and lies there, like a thin volume in its pool."""
        self.top, self.ticket, self._through_fuse = top, parse_ticket(ticket), through_fuse
        self.disk = top / "disk"
        self.into = top / "fuse/into" if through_fuse else self.disk / "into"
        self.image = make_image((volume or top) / "image", 16, "mkfs.ext4", "-q", "-E", "lazy_itable_init=0")
        self.cuts, self._cutting = [], threading.Lock()
        self.hooked = set()

    def booted(self, image):
        with Mounts() as mounts:
            mounts.ext4(image, self.disk, MOUNT_OPTIONS)
            if self._through_fuse:
                mounts.bindfs(self.disk, self.into.parent)
            return mounts.pop_all()

    def download(self, names=(), **options):
        return Download(names, self.into, self.ticket, cache=self.disk / "cache", **options)

    async def run(self, command):
        if command == "get":
            await self.download(["."], overwrite=True).run()
        else:
            await Syncer(self.download(), Policy(delete=True)).once(dry_run=False)

    async def sync(self):
        async def hook(names):
            self.hooked.update(names)

        syncer = Syncer(self.download(), Policy(delete=True), hook)
        await syncer.once(dry_run=False)
        return syncer

    def cut_power(self, commit_journal=True):
        """Keep a copy of what is on the disk by now."""
        if not self._cutting.acquire(blocking=False):
            return
        if commit_journal:
            with open(self.disk / "other", "ab") as other:
                other.write(b".")
                other.flush()
                os.fsync(other.fileno())
        self.cuts.append(self.top / f"cut-{len(self.cuts)}")
        subprocess.run(["cp", "--sparse=always", self.image, self.cuts[-1]], check=True)
        self._cutting.release()

    def cut_at_every_step(self, patch):
        def cutting(step):
            def stepped(*arguments, **options):
                result = step(*arguments, **options)
                self.cut_power(commit_journal=len(self.cuts) % 5 > 0)
                return result

            return stepped

        for module, name in [*((os, name) for name in STEPS), (writer, "_exchange_at_once")]:
            patch.setattr(module, name, cutting(getattr(module, name)))


def first_release(library, rng):
    image = rng.randbytes(300_000) + bytes(100_000)
    files = {"image7.tar": image, "v1/app": b"one", "v1/lib/core": b"core", "config": b"old", "data/x": b"x"}
    write_files(library, files | {"plain": b"p", "moved/file": rng.randbytes(50_000), "shared/y": b"y"})
    for name, target in {
        "current": "v1",
        "app": "current/app",
        "x": "data/x",
        "dir": "shared",
        "y": "dir/y",
    }.items():
        relink(library / name, target)


def second_release(library, rng):
    image = (library / "image7.tar").read_bytes()
    for name in ("image7.tar", "v1", "plain", "dir"):
        remove(library / name)
    (library / "moved").rename(library / "renamed")
    (library / "data").rename(library / "data2")
    files = {"image8.tar": rng.randbytes(20_000) + image, "v2/app": b"two", "v2/lib/core": b"core"}
    write_files(
        library, files | {"config": b"new", "plain/now a folder": b"f", "dir/y": b"y2", "v1": b"gone"}
    )
    for name, target in {"latest": "v2", "current": "latest", "data": "data2"}.items():
        relink(library / name, target)


def random_edits(library, rng):
    for _ in range(15):
        edit(library, rng)


async def find_damage(tmp_path, monkeypatch, before, after, seed=0, through_fuse=False):
    """Returns what is wrong after each cut."""
    library, rng, damage = tmp_path / "library", random.Random(seed), []
    library.mkdir()
    before(library, rng)
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        machine = Machine(tmp_path, local.ticket, through_fuse=through_fuse)
        with machine.booted(machine.image):
            await (await machine.sync()).run_hook()
            old, worked = described(machine.into), working_links(machine.into)
            after(library, rng)
            await hushcast.ls(ticket=local.ticket)
            with monkeypatch.context() as patch:
                machine.cut_at_every_step(patch)
                await machine.sync()
            machine.cut_power(commit_journal=False)
        new = described(library)
        dangles_in_library = {name for name in new if new[name][0][0] == "l"} - working_links(library)
        changed = {name for name in {*old, *new} if _version(old, name) != _version(new, name)}
        # A disk that cannot swap two names lacks these for a moment.
        swapped = {
            name for name in old.keys() & new.keys() if (old[name][0][0] == "d") != (new[name][0][0] == "d")
        }
        assert len(machine.cuts) > 10
        for cut in machine.cuts:
            with machine.booted(cut):
                found = described(machine.into)
                problems = [
                    f"{name} is neither old nor new"
                    for name in {*old, *new, *found}
                    if not name.startswith(".hushcast")
                    and not (through_fuse and name not in found and nearest_in(name, swapped))
                    and _version(found, name) not in (_version(old, name), _version(new, name))
                ]
                kept_links = (worked & new.keys() & found.keys()) - dangles_in_library
                problems += [f"{name} dangles" for name in kept_links if not (machine.into / name).exists()]
                if cut is machine.cuts[-1] and found != new:
                    problems.append("the update that succeeded did not last")
                machine.hooked = set()
                await (await machine.sync()).run_hook()
                if described(machine.into) != new:
                    problems.append("the next sync does not end equal to the library")
                problems += [f"the hook never ran for {name}" for name in changed - machine.hooked]
            cut.unlink()
            damage += [f"{cut.name}: {problem}" for problem in problems]
    return damage


def _version(tree, name):
    """A name's kind, and its bytes or target."""
    return (tree[name][0][0], tree[name][2]) if name in tree else None


async def test_a_release_is_switched_safely_wherever_the_power_is_cut(tmp_path, monkeypatch):
    assert await find_damage(tmp_path, monkeypatch, first_release, second_release) == []


@pytest.mark.parametrize(("seed", "through_fuse"), [(0, False), (1, False), (2, False), (3, True)])
async def test_so_are_random_changes(tmp_path, monkeypatch, seed, through_fuse):
    assert await find_damage(tmp_path, monkeypatch, random_edits, random_edits, seed, through_fuse) == []


async def test_without_flushing_the_same_cuts_do_damage(tmp_path, monkeypatch):
    monkeypatch.setattr(Disk, "flush", lambda self, names: None)
    damage = await find_damage(tmp_path, monkeypatch, first_release, second_release)
    assert any("image8.tar is neither old nor new" in each for each in damage)


class Killed(BaseException):
    """Stands for a signal that ends the process."""


def at_step(number, action, patch):
    """Do something once, before the step on the disk with this number."""
    steps = itertools.count()

    def counted(step):
        def stepped(*arguments, **options):
            if next(steps) == number:
                action()
            return step(*arguments, **options)

        return stepped

    for name in STEPS:
        patch.setattr(os, name, counted(getattr(os, name)))


def fill(volume):
    with contextlib.suppress(OSError), open(volume / "filler", "wb", buffering=0) as filler:
        while True:
            filler.write(bytes(1 << 20))


async def find_false_successes(top, monkeypatch, seed, command, through_fuse):
    """The disk refuses writes from some moment of a run on, and takes them again for the runs after it.

    The first run may also be killed, and another program may be the one that is told of the failed writes.
    The power is cut after each success. Returns the files that are then wrong, and how many runs have failed.
    """
    rng, library, wrong, failures = random.Random(seed), top / "library", [], 0
    files = 2 if seed % 3 == 2 else 40
    sizes = [rng.choice([3000, 20_000]) for _ in range(files)] + [1_500_000] * rng.randrange(2)
    write_files(library, {"old/0": b"old", "kept": b"kept"})
    async with local_server(library, top / "state", max_wait=0) as local:
        with Mounts() as mounts:
            volume = mounts.tmpfs(top / "volume", size="20m")
            machine = Machine(top, local.ticket, through_fuse=through_fuse, volume=volume)

            async def run():
                try:
                    await machine.run(command)
                except (hushcast.HushcastError, Killed):
                    return 1
                machine.cut_power(commit_journal=False)
                return 0

            def kill(*_):
                raise Killed

            # Only the free blocks are to be holes. A write to the journal that fails would end all writing.
            subprocess.run(["fallocate", "--length", "16m", machine.image], check=True)
            with machine.booted(machine.image):
                await machine.run(command)
                subprocess.run(["fstrim", machine.disk], check=True)
                names = (f"{rng.choice(['old', 'new'])}/{number}" for number in itertools.count())
                write_files(library, dict(zip(names, map(rng.randbytes, sizes), strict=False)))
                with monkeypatch.context() as patch:
                    at_step(rng.randrange(files), partial(fill, volume), patch)
                    if seed % 2:
                        patch.setattr(writer.FolderWriter, "flush", kill)
                    failures += await run()
                subprocess.run(["sync", "--file-system", machine.disk], capture_output=True)
                (volume / "filler").unlink(missing_ok=True)
                failures += await run()
            with machine.booted(machine.image):  # in case the file system has given up, and become read-only
                await machine.run(command)
                machine.cut_power(commit_journal=False)
        for cut in machine.cuts:
            with machine.booted(cut):
                found = content(machine.into)
                wrong += [name for name, data in content(library).items() if found.get(name) != data]
    return wrong, failures


async def over_seeds(tmp_path, monkeypatch, command, through_fuse):
    wrong, failures = [], 0
    for seed in range(int(os.environ.get("HUSHCAST_SEEDS", 6))):
        found = await find_false_successes(tmp_path / str(seed), monkeypatch, seed, command, through_fuse)
        wrong, failures = wrong + found[0], failures + found[1]
    assert failures
    return wrong


@pytest.mark.parametrize("through_fuse", [False, True])
@pytest.mark.parametrize("command", ["sync", "get"])
async def test_a_success_is_true_though_writes_and_flushes_have_failed(
    tmp_path, monkeypatch, command, through_fuse
):
    assert await over_seeds(tmp_path, monkeypatch, command, through_fuse) == []


async def test_trusting_what_is_in_memory_would_give_a_false_one(tmp_path, monkeypatch):
    monkeypatch.setattr(Staging, "distrust_memory", lambda self, digests: None)
    assert await over_seeds(tmp_path, monkeypatch, "sync", through_fuse=False)


@pytest.mark.parametrize("command", ["sync", "get"])
@pytest.mark.parametrize("trusts_syncfs", [False, True])
async def test_many_files_on_fuse_are_whole_only_if_each_is_flushed(
    tmp_path, monkeypatch, command, trusts_syncfs
):
    library = tmp_path / "library"
    write_files(library, {f"{number % 2}/{number}": random.randbytes(20_000) for number in range(50)})
    if trusts_syncfs:
        monkeypatch.setattr(flushing, "_has_working_syncfs", lambda folder: True)
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        machine = Machine(tmp_path, local.ticket, through_fuse=True)
        with machine.booted(machine.image):
            await machine.run(command)
            machine.cut_power()
    with machine.booted(machine.cuts[0]):
        is_whole = content(machine.into) == content(library)  # pytest takes minutes to show a difference
    assert is_whole != trusts_syncfs


@pytest.mark.parametrize("files", [1, 50])
@pytest.mark.parametrize("written_by", ["get", "the user"])
async def test_the_cache_of_get_never_vouches_for_bytes_that_are_lost(tmp_path, files, written_by):
    library = tmp_path / "library"
    write_files(library, {str(number): random.randbytes(20_000) + bytes(50_000) for number in range(files)})
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        machine = Machine(tmp_path, local.ticket)
        with machine.booted(machine.image):
            if written_by == "the user":
                shutil.copytree(library, machine.into)
            await machine.download(["."]).run()
            (cache,) = (machine.disk / "cache").iterdir()
            with open(cache) as file:
                os.fsync(file.fileno())  # it may reach the disk first
            machine.cut_power()
        with machine.booted(machine.cuts[0]):
            await machine.download(["."], overwrite=True).run()
            assert content(machine.into) == content(library)


def test_a_ticket_and_its_revocation_outlast_a_power_cut(tmp_path):
    machine = Machine(tmp_path, hushcast.invite("any", state=tmp_path / "other", address="127.0.0.1:1"))
    state = machine.disk / "state"
    with machine.booted(machine.image):
        hushcast.invite("guest", state=state, address="127.0.0.1:1")
        machine.cut_power(commit_journal=False)
        hushcast.revoke("guest", state=state)
        machine.cut_power(commit_journal=False)
    for cut, records in zip(machine.cuts, (1, 0), strict=True):
        with machine.booted(cut):
            assert len(list((state / "tickets").glob("*.json"))) == records
