"""The library's disk refuses writes and loses power. The server never vouches for bytes that it has lost.

The disk is an ext4 image whose free blocks are holes, on a small tmpfs. When that is full, writes fail.
"""

import contextlib
import os
import random
import subprocess

import pytest

from hushcast.content import hashes
from hushcast.lab.workloads import mark_finished
from tests.client.folders import write_files
from tests.e2e.disks import Mounts, make_image
from tests.e2e.fleet.sites import fleet_in
from tests.e2e.fleet.test_power_cuts import MOUNT_OPTIONS

pytestmark = pytest.mark.slow

FILE_BYTES = 20_000


class ServerDisk:
    def __init__(self, top, mounts):
        self.top, self.library = top, top / "library"
        self.pool = mounts.tmpfs(top / "pool", size="24m")
        self.image = make_image(self.pool / "image", 16, "mkfs.ext4", "-q", "-E", "lazy_itable_init=0")

    @contextlib.contextmanager
    def powered(self):
        """At the end the journal is committed, and all else that is not on the disk is lost."""
        subprocess.run(["fallocate", "--length", "16m", self.image], check=True)
        with Mounts() as mounts:
            mounts.ext4(self.image, self.library, MOUNT_OPTIONS)
            subprocess.run(["fstrim", self.library], check=True)
            yield
            with open(self.library / "journal", "ab") as other:
                other.write(b".")
                other.flush()
                os.fsync(other.fileno())
            subprocess.run(["cp", self.image, self.top / "cut"], check=True)
        self.image.unlink()
        subprocess.run(["cp", self.top / "cut", self.image], check=True)

    def refuse_writes(self):
        with contextlib.suppress(OSError), open(self.pool / "filler", "wb", buffering=0) as filler:
            while filler.write(bytes(1 << 16)):
                pass

    def accept_writes(self):
        (self.pool / "filler").unlink(missing_ok=True)

    def rewrite(self, name, data):
        with open(self.library / name, "r+b" if (self.library / name).exists() else "wb") as file:
            file.write(data)
        mark_finished(self.library / name)

    def replace_what_is_lost(self, rng):
        self.forget_clean_pages()
        for name, data in files_in(self.library).items():
            if data is None:
                (self.library / name).unlink()
                self.rewrite(name, rng.randbytes(FILE_BYTES))

    def forget_clean_pages(self):
        for path in self.library.glob("file*"):
            with open(path) as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def files_in(folder):
    """A file whose write has failed may be unreadable for good."""
    files = dict.fromkeys(path.name for path in folder.glob("file*"))
    for name in files:
        with contextlib.suppress(OSError):
            files[name] = (folder / name).read_bytes()
    return files


async def untrue_successes(top, mounts, seed):
    rng, disk, untrue = random.Random(seed), ServerDisk(top, mounts), []

    def compare(moment):
        disk.forget_clean_pages()
        if files_in(top / "machine") != files_in(disk.library):
            untrue.append(moment)

    def change_files(boot):
        for number in rng.sample(range(40), rng.choice([2, 40])):
            disk.rewrite(f"file{number}", rng.randbytes(FILE_BYTES * rng.randint(1, 2)))
        disk.rewrite(f"file-new{boot}", rng.randbytes(FILE_BYTES))

    with disk.powered():
        write_files(disk.library, {f"file{number}": rng.randbytes(FILE_BYTES) for number in range(40)})
        subprocess.run(["sync", "--file-system", disk.library], check=True)
    for boot, trouble in enumerate([*rng.sample(["power cut", "refused writes"], 2), None]):
        with disk.powered():
            async with fleet_in(top, exclude=["lost+found", "journal"]) as fleet:
                await fleet.add("machine")
                assert (await fleet.status(wait=20, forget="local"))["in_step"]
                compare(f"after boot {boot}")
                if trouble == "refused writes":
                    disk.refuse_writes()
                    change_files(boot)
                    is_in_step = (await fleet.status(wait=1))["in_step"]
                    subprocess.run(["sync", "--file-system", disk.library], capture_output=True)
                    disk.accept_writes()
                    if is_in_step:
                        compare(trouble)
                    disk.replace_what_is_lost(rng)
                elif trouble == "power cut":
                    change_files(boot)
                assert (await fleet.status(wait=20))["in_step"]
    return untrue


@pytest.mark.parametrize("seed", range(3))
async def test_a_fleet_that_is_in_step_has_what_is_on_the_servers_disk(tmp_path, mounts, seed):
    assert await untrue_successes(tmp_path, mounts, seed) == []


async def test_without_flushing_it_has_not(tmp_path, mounts, monkeypatch):
    monkeypatch.setattr(hashes, "flush_files", lambda root, names: None)
    untrue = await untrue_successes(tmp_path, mounts, seed=0)
    assert "refused writes" in untrue and any("boot" in moment for moment in untrue)
