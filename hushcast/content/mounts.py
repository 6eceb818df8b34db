"""Finds the mount points above and below a folder, without touching them. Only Linux tells."""

import os
import re
from collections.abc import Iterator
from pathlib import Path, PurePath
from typing import NamedTuple

_AUTOMOUNTER = "autofs"  # holds the place of a disk that is not mounted


class _Mount(NamedTuple):
    """A line of `/proc/self/mountinfo`."""

    parent_id: str
    device: str
    origin: PurePath  # the folder of its file system that it shows
    place: Path
    system: str
    source: str


def mount_points() -> dict[Path, str]:
    """Each with the type of its file system."""
    return {mount.place: mount.system for _, mount in _read_mounts()}


def mounted_devices() -> Iterator[tuple[Path, int, str]]:
    """Each mount point, with the number of its device and the path that was mounted."""
    for _, mount in _read_mounts():
        major, minor = map(int, mount.device.split(":"))
        yield mount.place, os.makedev(major, minor), mount.source


def mounts_below(folder: Path) -> set[str]:
    """Their names relative to the folder. A bind mount is among them, though it has its parent's device."""
    top = folder.resolve()
    return {str(place.relative_to(top)) for place in mount_points() if top in place.parents}


def mounted_disks() -> set[Path]:
    """The mount points that show other files than they would if nothing were mounted on them.

    That leaves out a folder that is bound onto itself, as systemd does to confine a service.
    """
    mounts = dict(_read_mounts())

    def hides_files(mount: _Mount) -> bool:
        parent = mounts.get(mount.parent_id)
        if parent is None or parent.device != mount.device or not mount.place.is_relative_to(parent.place):
            return True
        return mount.origin != parent.origin / mount.place.relative_to(parent.place)

    return {mount.place for mount in mounts.values() if mount.system != _AUTOMOUNTER and hides_files(mount)}


def paths_to(folder: Path) -> set[Path]:
    """A path with no link in it, and the others by which bind mounts show the same folder."""
    mounts = [mount for _, mount in _read_mounts()]
    above = [mount for mount in reversed(mounts) if folder.is_relative_to(mount.place)]
    if not above:
        return {folder}
    own = max(above, key=lambda mount: len(mount.place.parts))
    origin = own.origin / folder.relative_to(own.place)
    showing = (
        mount for mount in mounts if mount.device == own.device and origin.is_relative_to(mount.origin)
    )
    return {mount.place / origin.relative_to(mount.origin) for mount in showing}


def _read_mounts() -> Iterator[tuple[str, _Mount]]:
    """Each with its id. Of several on one mount point, the topmost comes last."""
    try:
        lines = os.fsdecode(Path("/proc/self/mountinfo").read_bytes()).split("\n")
    except OSError:
        return
    for line in filter(None, lines):
        mount_id, parent_id, device, origin, place, *rest = line.split(" ")
        system, source, *_ = rest[rest.index("-") + 1 :]
        yield mount_id, _Mount(parent_id, device, _unescaped(origin), _unescaped(place), system, source)


def _unescaped(path: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), path))
