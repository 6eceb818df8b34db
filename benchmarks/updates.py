"""Work in which clients have an older version of what they want. Each is made in an empty folder."""

import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from benchmarks.trial import MB, Work
from hushcast.lab.workloads import Needs, make_library

CLIENTS = 8
# Nine successive releases of two packages, which are fetched from PyPI once.
NUMPY = "2.2.2 2.2.3 2.2.4 2.2.5 2.2.6 2.3.0 2.3.1 2.3.2 2.3.3"
MATPLOTLIB = "3.9.2 3.9.3 3.9.4 3.10.0 3.10.1 3.10.3 3.10.5 3.10.6 3.10.7"
RELEASES = list(zip(NUMPY.split(), MATPLOTLIB.split(), strict=True))
NEWEST = len(RELEASES) - 1
WHEELS = Path(tempfile.gettempdir(), "hushcast-wheels")
_DAY_SECONDS = 86_400


def _dated(folder: Path, day: int) -> Path:
    """Each version gets a time of its own, or rsync would take a file of the same size for the same."""
    for path in folder.rglob("*"):
        os.utime(path, (day * _DAY_SECONDS,) * 2)
    return folder


def tree(top: Path, release: int) -> Path:
    numpy, matplotlib = RELEASES[release]
    wheels, folder = WHEELS / str(release), top / f"tree-{release}"
    if len(list(wheels.glob("*.whl"))) < len(RELEASES[release]):
        download = [sys.executable, "-m", "pip", "download", "-qq", "--no-deps", "--only-binary=:all:"]
        subprocess.run([*download, "-d", wheels, f"numpy=={numpy}", f"matplotlib=={matplotlib}"], check=True)
    for wheel in wheels.glob("*.whl"):
        with zipfile.ZipFile(wheel) as archive:
            archive.extractall(folder)
    return _dated(folder, release)


def tar_image(top: Path, release: int) -> Path:
    folder = top / f"image-{release}"
    folder.mkdir()
    with tarfile.open(folder / "image", "w", format=tarfile.GNU_FORMAT) as archive:
        archive.add(_dated(tree(top, release), 0), ".")
    return _dated(folder, release)


def ext4_image(top: Path, release: int) -> Path:
    folder = top / f"image-{release}"
    folder.mkdir()
    make = ["mkfs.ext4", "-q", "-b", "4096", "-d", tree(top, release), folder / "image", "128M"]
    subprocess.run(make, check=True, stdout=subprocess.DEVNULL)
    return _dated(folder, release)


def _update(title: str, library: Path, older: Sequence[Path]) -> Work:
    needs = [Needs((".",))] * len(older)
    return Work(f"{title}; 100 Mbit/s", library, needs, mbit=100, asks_for_all=True, older=older)


def from_the_last_release(top: Path, make, what: str) -> Work:
    return _update(
        f"8 clients get the next release of {what}", make(top, NEWEST), [make(top, NEWEST - 1)] * CLIENTS
    )


def from_eight_releases(top: Path) -> Work:
    older = [tar_image(top, release) for release in range(CLIENTS)]
    return _update("8 clients on 8 earlier releases get the 82 MB image", tar_image(top, NEWEST), older)


def one_byte(top: Path, replaced: int) -> Work:
    older = _dated(make_library(top / "older", {"file": 32 * MB}), 0)
    data, library = bytearray((older / "file").read_bytes()), shutil.copytree(older, top / "library")
    data[10 * MB : 10 * MB + replaced] = [data[10 * MB] ^ 1]
    (library / "file").write_bytes(data)
    title = (
        f"One byte is {'changed in' if replaced else 'inserted into'} 32 MB of random bytes, for 8 clients"
    )
    return _update(title, library, [older] * CLIENTS)


def holes(top: Path) -> Work:
    for folder in ("library", "older"):
        (top / folder).mkdir()
    with open(top / "library/file", "wb") as file:
        file.truncate(1000 * MB)
    return _update("A new file of 1 GB of holes, for 8 clients", top / "library", [top / "older"] * CLIENTS)


UPDATES = {
    "image": partial(from_the_last_release, make=tar_image, what="an 82 MB tar image"),
    "images": from_eight_releases,
    "ext4": partial(from_the_last_release, make=ext4_image, what="a 128 MiB ext4 image"),
    "tree": partial(from_the_last_release, make=tree, what="a tree of 80 MB"),
    "changed-byte": partial(one_byte, replaced=1),
    "inserted-byte": partial(one_byte, replaced=0),
    "holes": holes,
}
