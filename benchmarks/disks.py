"""Restores eight loop devices from an ext4 image of real software."""

import contextlib
import os
import random
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path

from benchmarks import releases, tools
from benchmarks.debian import minimal_root
from benchmarks.lan import SERVER, address
from benchmarks.processes import HUSHCAST, Crew
from benchmarks.trial import MB, Cost, Launch, Site, Work, check_copies, fresh_crew, prepare, settle
from hushcast.lab.workloads import Needs

CLIENTS = 8
IMAGE = "image"
IMAGE_BYTES = 400 * MB // 4096 * 4096
_SCRATCH_BYTES = 32 * MB
_LIMIT_SECONDS = 120

Tool = Callable[[Site, Crew, Sequence[Path]], Launch]  # is also given each client's device


def _run(*command: object) -> str:
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True).stdout.strip()


@contextlib.contextmanager
def _mounted(folder: Path, *what: object) -> Iterator[Path]:
    folder.mkdir(exist_ok=True)
    _run("mount", *what, folder)
    try:
        yield folder
    finally:
        _run("umount", folder)


def make_image(top: Path) -> Path:
    """A library with an ext4 image of a minimal Debian, with numpy and matplotlib in /opt."""
    root, library = top / "root", top / "library"
    _run("cp", "--archive", minimal_root(), root)
    releases.tree(top, releases.NEWEST).rename(root / "opt/app")
    library.mkdir()
    _run("mkfs.ext4", "-q", "-b", 4096, "-d", root, library / IMAGE, IMAGE_BYTES // 4096)
    shutil.rmtree(root)
    return library


def make_used(top: Path, image: Path, user: int, *, is_trimmed: bool) -> Path:
    """A copy of the image that has been mounted and used.

    Each user deletes 5% of the files, edits 5% and adds 20 MB. Every second one also replaces a package.
    Unless it `is_trimmed`, as an SSD is, most of what was deleted is still there.
    """
    rng, used = random.Random(user), top / f"used-{user}"
    _run("cp", image, used)
    with _mounted(top / "mounted", "-o", "loop", used) as root:
        files = sorted(path for path in root.rglob("*") if path.is_file() and not path.is_symlink())
        chosen = rng.sample(files, len(files) // 10)
        for path in chosen[::2]:
            path.unlink()
        for path in chosen[1::2]:
            with open(path, "r+b") as file:
                os.pwrite(file.fileno(), b"edited", rng.randrange(path.stat().st_size + 1))
        package = root / "opt/app" / rng.choice(["numpy", "matplotlib"])
        if user % 2:
            shutil.rmtree(package)
        _run("sync", "--file-system", root)  # so that what is written next may take the freed blocks
        if user % 2:
            shutil.copytree(releases.tree(top, user) / package.name, package)
        for number in range(100):
            (root / f"home/work-{number}").write_bytes(rng.randbytes(rng.randrange(400_000)))
        if is_trimmed:
            _run("sync", "--file-system", root)
            _run("fstrim", root)
    return used


@contextlib.contextmanager
def _devices(site: Site, originals: Sequence[Path | None]) -> Iterator[list[Path]]:
    """A loop device for each client, over the file `IMAGE` in its folder. With no original, it is blank."""
    with contextlib.ExitStack() as stack:
        devices = []
        for folder, original in zip(site.folders, originals, strict=True):
            (folder / IMAGE).unlink(missing_ok=True)
            if original:
                _run("cp", original, folder / IMAGE)
            _run("truncate", "--size", IMAGE_BYTES, folder / IMAGE)
            devices.append(Path(_run("losetup", "--find", "--show", folder / IMAGE)))
            stack.callback(_run, "losetup", "--detach", devices[-1])
        yield devices


def measure(site: Site, tool: Tool, originals: Sequence[Path | None]) -> Cost:
    """The clock stops once every device is flushed. All are then compared with the image."""
    with (
        _devices(site, originals) as devices,
        _mounted(site.scratch.with_name("small"), "-t", "tmpfs", "-o", f"size={_SCRATCH_BYTES}", "tmpfs"),
        fresh_crew(site) as crew,
    ):
        settle(site)
        before = site.lan.sent()
        launch = tool(site, crew, devices)
        crew.wait(launch.awaited, _LIMIT_SECONDS)
        _run("sync", *devices)
        cost = Cost(time.monotonic() - launch.start, site.lan.sent() - before)
    check_copies(site)
    return cost


def with_hushcast(site: Site, crew: Crew, devices: Sequence[Path]) -> Launch:
    """All that a client may write, besides its device, is a small file system that all clients share."""
    small = site.scratch.with_name("small")
    places = dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME"), str(small))
    launch, ticket = tools.start_server(site, crew)
    for host, device in zip(site.lan.clients, devices, strict=True):
        get = [*HUSHCAST, "get", IMAGE, "--output", device, "--overwrite", "--retry", 60]
        crew.start(site.lan.on(host, "env", f"--chdir={small}", *get), HUSHCAST_TICKET=ticket, **places)
    return launch


def with_rsync(site: Site, crew: Crew, devices: Sequence[Path]) -> Launch:
    """It updates the files behind the devices. With room for a second copy, it also finds what has moved."""
    server = tools.start_rsync_daemon(site, crew)
    start = time.monotonic()
    for host, folder in zip(site.lan.clients, site.folders, strict=True):
        flags = ["--compress", "--ignore-times", "--sparse", "--fsync", "--block-size=4096"]
        crew.start(site.lan.on(host, "rsync", *flags, f"rsync://{address(SERVER)}/library/{IMAGE}", folder))
    return Launch(start, crew.members[1:], [server])


@contextlib.contextmanager
def trials(top: Path, *, is_used: bool, is_trimmed: bool = False) -> Iterator[dict[str, Callable[[], Cost]]]:
    """On blank disks, rsync could only send each client a whole copy, so it is left out there."""
    work = Work("", make_image(top), [Needs((IMAGE,))] * CLIENTS, mbit=100)
    chosen: dict[str, Tool] = {"hushcast": with_hushcast, "udpcast + zstd": tools.with_udpcast_and_zstd}
    originals: list[Path | None] = [None] * CLIENTS
    if is_used:
        chosen["rsync"] = with_rsync
        image = top / "library" / IMAGE
        originals = [make_used(top, image, user, is_trimmed=is_trimmed) for user in range(CLIENTS)]
    with prepare(work) as site:
        yield {name: partial(measure, site, tool, originals) for name, tool in chosen.items()}
