"""Finds the mount points at and below a folder. Only Linux tells; elsewhere none are found."""

import os
import re
from pathlib import Path


def mount_points() -> dict[Path, str]:
    """Each with the type of its file system."""
    try:
        lines = os.fsdecode(Path("/proc/self/mounts").read_bytes()).split("\n")
    except OSError:
        return {}
    return {_unescaped(place): system for _, place, system, *_ in (line.split(" ") for line in lines if line)}


def mounts_below(folder: Path) -> set[str]:
    """Their names relative to the folder. A bind mount is among them, though it has its parent's device."""
    top = folder.resolve()
    return {str(place.relative_to(top)) for place in mount_points() if top in place.parents}


def _unescaped(place: str) -> Path:
    return Path(re.sub(r"\\([0-7]{3})", lambda escape: chr(int(escape[1], 8)), place))
