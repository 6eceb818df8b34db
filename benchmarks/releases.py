"""Successive releases of real software, as a tree and as a tar image. Each is made under `top`."""

import os
import subprocess
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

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
