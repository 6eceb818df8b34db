"""`make test-bundle`: runs the bundle on read-only roots that have no Python.

One root is a minimal Debian. The other holds nothing but glibc, not even `/proc` or `/dev`.
It needs root and debootstrap.
"""

import asyncio
import contextlib
import os
import pty
import re
import select
import shutil
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import hushcast
from benchmarks.debian import minimal_root

BUNDLE = Path("dist/hushcast")
_IMAGE = os.urandom(3_000_000) + bytes(3_000_000) + b"compressible" * 500_000
_SECONDS = 60


def _run(*command: object) -> str:
    return subprocess.check_output(list(map(str, command)), text=True).strip()


def _only_glibc(root: Path) -> None:
    """The libraries that the bundle's own program links to, and librt."""
    libraries = [Path(path) for path in re.findall(r"(/\S+) \(", _run("ldd", BUNDLE / "hushcast"))]
    for library in (*libraries, libraries[0].with_name("librt.so.1")):
        (root / library.parent.relative_to("/")).mkdir(parents=True, exist_ok=True)
        shutil.copy(library, root / library.relative_to("/"))


def _debian(root: Path) -> None:
    _run("cp", "--archive", minimal_root(), root)
    assert not list(root.glob("usr/bin/python*"))


@contextlib.contextmanager
def _read_only(root: Path, device: str) -> Iterator[None]:
    """With the bundle in /hushcast and the device as /disk. Only /mnt can be written."""
    shutil.copytree(BUNDLE, root / "hushcast")
    (root / "mnt").mkdir(exist_ok=True)
    _run("cp", "--archive", device, root / "disk")
    _run("mount", "--bind", "-o", "ro", root, root)
    try:
        _run("mount", "-t", "tmpfs", "tmpfs", root / "mnt")
        if (root / "proc").exists():
            _run("mount", "-t", "proc", "proc", root / "proc")
        yield
    finally:
        _run("umount", "--lazy", root)


def check(root: Path, device: str, ticket: str) -> None:
    environment = {"HUSHCAST_TICKET": ticket}

    def start(*arguments: str, **options) -> subprocess.Popen[bytes]:
        command = [str(shutil.which("chroot")), root, "/hushcast/hushcast", *arguments]
        return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, **options)

    def output_of(*arguments: str, **options) -> bytes:
        process = start(*arguments, **options)
        output, _ = process.communicate(timeout=_SECONDS)
        assert process.returncode == 0, arguments
        return output

    assert b"sync" in output_of("--help")
    assert "café".encode() in output_of("ls")
    assert output_of("get", "café", "--output", "-") == _IMAGE
    output_of("get", "café", "--output", "/disk", "--overwrite")
    assert Path(device).read_bytes().startswith(_IMAGE)
    (root / "mnt/café").write_bytes(_IMAGE[1000:])  # an older version, for the libraries that compare
    output_of("get", "café", "--into", "/mnt", "--overwrite", stderr=pty.openpty()[1])  # with a progress bar
    assert (root / "mnt/café").read_bytes() == _IMAGE
    output_of("sync", "--into", "/mnt/copy")
    assert (root / "mnt/copy/café").read_bytes() == _IMAGE
    if (root / "bin/sh").exists():  # a hook ends with a `sync` that is killed
        environment["TMPDIR"] = "/mnt"  # for the names that the hook is given
        sync = start("sync", "--into", "/mnt/hooked", "--exec", "echo $$; exec sleep 60")
        while not (line := sync.stdout.readline()).strip().isdigit():
            assert line, "the hook has not run"
        hook = os.pidfd_open(int(line))
        sync.kill()
        assert select.select([hook], [], [], _SECONDS / 2)[0]


async def main(top: Path) -> None:
    (top / "library").mkdir()
    (top / "library/café").write_bytes(_IMAGE)
    options = {"listen": "127.0.0.1:0", "ttl": 0, "max_wait": 0}
    async with hushcast.Server(top / "library", state=top / "state", **options) as server:
        ticket = hushcast.invite("bundle", state=top / "state", address=server.address)
        for title, make_root in (("a minimal Debian", _debian), ("nothing but glibc", _only_glibc)):
            root, disk = top / title, top / f"{title}.img"
            make_root(root)
            disk.write_bytes(os.urandom(16 << 20))
            device = _run("losetup", "--find", "--show", disk)
            try:
                with _read_only(root, device):
                    await asyncio.to_thread(check, root, device, ticket)
            finally:
                _run("losetup", "--detach", device)
            print(f"The bundle works with {title}.")


with tempfile.TemporaryDirectory(prefix="hushcast-") as folder:
    asyncio.run(main(Path(folder)))
