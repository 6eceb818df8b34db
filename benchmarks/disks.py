"""Restores eight loop devices beside udpcast with zstd and beside rsync, and fetches into pipes.

python -m benchmarks.disks [used|trimmed|blank|unrelated|killed|pipes|memory]...

It needs root, debootstrap, e2fsprogs, zstd, udpcast, rsync and pv, and about 10 GB of disk.
"""

import contextlib
import os
import random
import shlex
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import click

import hushcast
from benchmarks import tools, updates
from benchmarks.debian import minimal_root
from benchmarks.lan import INTERFACE, SERVER, address
from benchmarks.processes import HUSHCAST, Crew
from benchmarks.trial import MB, Launch, Site, Work, prepare, touch_memory
from hushcast.lab.workloads import Needs, make_library

CLIENTS = 8
IMAGE = "image"
IMAGE_BYTES = 400 * MB // 4096 * 4096
MBIT = 100
_SCRATCH_BYTES = 32 * MB
_LIMIT_SECONDS = 200
_TOOLS = ("debootstrap", "mkfs.ext4", "pv", "rsync", "udp-sender", "zstd")

Tool = Callable[[Site, Crew, Sequence[Path]], Launch]  # is also given each client's device


class Cost(NamedTuple):
    seconds: float
    wire_bytes: int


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
    updates.tree(top, updates.NEWEST).rename(root / "opt/app")
    library.mkdir()
    _run("mkfs.ext4", "-q", "-b", 4096, "-d", root, library / IMAGE, IMAGE_BYTES // 4096)
    shutil.rmtree(root)
    return library


def make_used(top: Path, image: Path, user: int, *, is_trimmed: bool) -> Path:
    """A copy of the image that has been mounted and used. Every second user also replaces a package.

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
            shutil.copytree(updates.tree(top, user) / package.name, package)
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


@contextlib.contextmanager
def _fresh_crew(site: Site) -> Iterator[Crew]:
    shutil.rmtree(site.scratch, ignore_errors=True)
    site.scratch.mkdir()
    with Crew(site.scratch) as crew:
        yield crew


def measure(site: Site, tool: Tool, originals: Sequence[Path | None]) -> Cost:
    """The clock stops once every device is flushed. All are then compared with the image."""
    with (
        _devices(site, originals) as devices,
        _mounted(site.scratch.with_name("small"), "-t", "tmpfs", "-o", f"size={_SCRATCH_BYTES}", "tmpfs"),
        _fresh_crew(site) as crew,
    ):
        touch_memory(CLIENTS * IMAGE_BYTES)
        os.sync()
        before = site.lan.sent()
        launch = tool(site, crew, devices)
        crew.wait(launch.awaited, _LIMIT_SECONDS)
        _run("sync", *devices)
        cost = Cost(time.monotonic() - launch.start, site.lan.sent() - before)
    for folder in site.folders:
        _run("cmp", site.library / IMAGE, folder / IMAGE)
    return cost


def _start_restore(site: Site, crew: Crew, host: int, ticket: str, device: Path):
    """All that the client may write, besides its device, is a small file system that all clients share."""
    small = site.scratch.with_name("small")
    get = [*HUSHCAST, "get", IMAGE, "--output", device, "--overwrite", "--retry", 60]
    places = dict.fromkeys(("HOME", "TMPDIR", "XDG_CACHE_HOME"), str(small))
    return crew.start(site.lan.on(host, "env", f"--chdir={small}", *get), HUSHCAST_TICKET=ticket, **places)


def with_hushcast(site: Site, crew: Crew, devices: Sequence[Path]) -> Launch:
    launch, ticket = tools.start_server(site, crew)
    for host, device in zip(site.lan.clients, devices, strict=True):
        _start_restore(site, crew, host, ticket, device)
    return launch


def as_plain_files(site: Site, crew: Crew, devices: Sequence[Path]) -> Launch:
    return tools.with_hushcast(site, crew, ["--overwrite"])


def with_udpcast(site: Site, crew: Crew, devices: Sequence[Path], level: int) -> Launch:
    """The image is compressed, and the receivers wait, before the clock starts."""
    lan, compressed = site.lan, site.library.with_name(f"{IMAGE}-{level}.zst")
    if not compressed.exists():
        _run("zstd", f"-{level}", "--threads=0", site.library / IMAGE, "-o", compressed)
    for host in (SERVER, *lan.clients):
        lan.ip(host, f"route replace 224.0.0.0/4 dev {INTERFACE}")
    session = ["--interface", INTERFACE, "--nokbd"]
    for host, device in zip(lan.clients, devices, strict=True):
        pipeline = f"udp-receiver {shlex.join(session)} | zstd -d --no-sparse > {device}"
        crew.start(lan.on(host, "bash", "-o", "pipefail", "-c", pipeline))
    time.sleep(0.5)
    receivers, start = list(crew.members), time.monotonic()
    flags = ["--full-duplex", "--min-receivers", CLIENTS, "--rexmit-hello-interval", 100]
    flags += ["--max-bitrate", MBIT * 970_000, "--file", compressed]
    return Launch(start, receivers, [crew.start(lan.on(SERVER, "udp-sender", *session, *flags))])


def with_rsync(site: Site, crew: Crew, devices: Sequence[Path]) -> Launch:
    """It updates the files behind the devices. With room for a second copy, it also finds what has moved."""
    server = tools.start_rsync_daemon(site, crew)
    start = time.monotonic()
    for host, folder in zip(site.lan.clients, site.folders, strict=True):
        flags = ["--compress", "--ignore-times", "--sparse", "--fsync", "--block-size=4096"]
        crew.start(site.lan.on(host, "rsync", *flags, f"rsync://{address(SERVER)}/library/{IMAGE}", folder))
    return Launch(start, crew.members[1:], [server])


def _compare(site: Site, rivals: dict[str, Tool], originals: Sequence[Path | None], runs: int) -> None:
    chosen = {"hushcast, to devices": with_hushcast, **rivals}
    costs = [{name: measure(site, tool, originals) for name, tool in chosen.items()} for _ in range(runs)]
    print("| Tool | Seconds | Wire MB | hushcast's share of the time, the bytes |\n|---|---|---|---|")
    medians = {
        name: Cost(
            *(sorted(figures)[runs // 2] for figures in zip(*(run[name] for run in costs), strict=True))
        )
        for name in chosen
    }
    ours = next(iter(medians.values()))
    for name, (seconds, wire_bytes) in medians.items():
        shares = f"{ours.seconds / seconds:.2f}, {ours.wire_bytes / wire_bytes:.2f}"
        print(f"| {name} | {seconds:.1f} | {wire_bytes / MB:.1f} | {shares} |", flush=True)


@contextlib.contextmanager
def _room(top: Path) -> Iterator[Site]:
    with prepare(Work("", make_image(top), [Needs((IMAGE,))] * CLIENTS, mbit=MBIT)) as site:
        yield site


def used(top: Path, runs: int, level: int, is_trimmed: bool = False) -> None:
    with _room(top) as site:
        originals = [
            make_used(top, site.library / IMAGE, user, is_trimmed=is_trimmed) for user in range(CLIENTS)
        ]
        rivals = {"hushcast, to plain files": as_plain_files, "rsync": with_rsync}
        _compare(site, rivals | _udpcast(level), originals, runs)


def trimmed(top: Path, runs: int, level: int) -> None:
    used(top, runs, level, is_trimmed=True)


def blank(top: Path, runs: int, level: int) -> None:
    with _room(top) as site:
        _compare(site, _udpcast(level), [None] * CLIENTS, runs)


def unrelated(top: Path, runs: int, level: int) -> None:
    """The devices hold random bytes, so the image's empty space must be written too."""
    with _room(top) as site:
        noise = make_library(top / "noise", {IMAGE: IMAGE_BYTES}) / IMAGE
        _compare(site, _udpcast(level), [noise] * CLIENTS, runs)


def _udpcast(level: int) -> dict[str, Tool]:
    return {f"udpcast, zstd -{level}": partial(with_udpcast, level=level)}


def killed(top: Path, runs: int, level: int) -> None:
    """Each client is killed once, at a moment of its own, and at once started again."""
    rng = random.Random(0)

    def with_kills(site: Site, crew: Crew, devices: Sequence[Path]) -> Launch:
        launch, ticket = tools.start_server(site, crew, ["--rounds", 1000, "--max-wait", 2])
        start = partial(_start_restore, site, crew, ticket=ticket)
        clients = {
            host: start(host, device=device) for host, device in zip(site.lan.clients, devices, strict=True)
        }
        for moment, host in sorted((rng.uniform(0, 12), host) for host in clients):
            time.sleep(max(0, launch.start + moment - time.monotonic()))
            clients[host].look()
            if clients[host].status is None:
                os.kill(clients[host].pid, signal.SIGKILL)
                clients[host].stop()
            clients[host] = start(host, device=devices[host - 1])
        return launch._replace(awaited=list(clients.values()))

    with _room(top) as site:
        originals = [
            make_used(top, site.library / IMAGE, user, is_trimmed=True) for user in range(CLIENTS // 2)
        ]
        for _ in range(runs):
            seconds, wire_bytes = measure(site, with_kills, [*originals, *[None] * (CLIENTS // 2)])
            print(f"All devices are right, after {seconds:.1f} s and {wire_bytes / MB:.1f} MB.", flush=True)


def _through_pipes(site: Site, readers: Sequence[str]) -> tuple[Cost, list[int]]:
    """Each reader is a shell command. Also returns the most memory that each client has had."""
    with _fresh_crew(site) as crew:
        before = site.lan.sent()
        ticket = hushcast.invite("everyone", state=site.scratch / "state", address=address(SERVER))
        start = time.monotonic()
        crew.start(site.lan.on(SERVER, *HUSHCAST, "serve", site.library, "--state", site.scratch / "state"))
        clients, checks = [], []
        for host, reader in zip(site.lan.clients, readers, strict=True):
            os.mkfifo(pipe := site.scratch / f"pipe-{host}")
            get = shlex.join([*HUSHCAST, "get", IMAGE, "--output", "-", "--retry", "60"])
            clients.append(
                crew.start(site.lan.on(host, "sh", "-c", f"exec {get} > {pipe}"), HUSHCAST_TICKET=ticket)
            )
            checks.append(crew.start(["sh", "-c", f"< {pipe} {reader} | cmp - {site.library / IMAGE}"]))
        crew.wait([*clients, *checks], _LIMIT_SECONDS)
        return Cost(time.monotonic() - start, site.lan.sent() - before), [each.resident for each in clients]


def pipes(top: Path, runs: int, level: int) -> None:
    size = 200 * MB
    with prepare(Work("", {IMAGE: size}, [Needs((IMAGE,))] * 3, mbit=MBIT, loss=0.02)) as site:
        for _ in range(runs):
            (seconds, wire_bytes), _ = _through_pipes(site, ["cat"] * 3)
            print(f"3 pipes at 2% loss: {seconds:.1f} s, {wire_bytes / size:.3f} × the file", flush=True)


def memory(top: Path, runs: int, level: int) -> None:
    print("| File | Reader | Seconds | Client's peak memory, MB |\n|---|---|---|---|")
    for size in (400 * MB, 4000 * MB):
        with prepare(Work("", make_library(top / str(size), {IMAGE: size}), [Needs((IMAGE,))])) as site:
            for title, reader in (("fast", "cat"), ("50 MB/s", f"pv --quiet --rate-limit {50 * MB}")):
                (seconds, _), [peak] = _through_pipes(site, [reader])
                print(f"| {size // MB:,} MB | {title} | {seconds:.1f} | {peak / MB:.0f} |", flush=True)


PARTS = {part.__name__: part for part in (used, trimmed, blank, unrelated, killed, pipes, memory)}


@click.command()
@click.argument("chosen", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--runs", default=3, show_default=True, type=click.IntRange(min=1))
@click.option(
    "--level", default=3, show_default=True, type=click.IntRange(1, 19), help="udpcast's, for zstd."
)
def main(chosen: tuple[str, ...], runs: int, level: int) -> None:
    if missing := [tool for tool in _TOOLS if not shutil.which(tool)]:
        raise click.ClickException(f"{', '.join(missing)} not found; install Debian's packages of them")
    for name in chosen or PARTS:
        print(f"\n### {name}\n", flush=True)
        with tempfile.TemporaryDirectory(prefix="hushcast-") as top:
            PARTS[name](Path(top), runs, level)


if __name__ == "__main__":
    main()
