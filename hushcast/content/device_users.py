"""Finds out what uses a block device or one of its partitions. Only Linux tells, in `/proc` and `/sys`."""

import contextlib
import os
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path

from hushcast.content.mounts import mounted_devices

_Names = Mapping[int, str]  # what to call each device in a message, by its number


def find_uses(device: int) -> Iterator[str]:
    """Each use of the device with this number, as a cause and its cure.

    The kernel refuses to open a device exclusively while it is mounted, is swap or has holders, but does not
    say which. It does not mind loop devices and ordinary writers, such as a virtual machine.
    """
    names = _with_partitions(device)
    for find in (_mounts, _swap_areas, _holders, _loop_devices, _writers):
        with contextlib.suppress(OSError):
            yield from find(names)


def _with_partitions(device: int) -> _Names:
    names = {device: "it"}
    with contextlib.suppress(OSError, ValueError):
        for marker in _folder_of(device).glob("*/partition"):
            major, minor = map(int, marker.with_name("dev").read_text().split(":"))
            names[os.makedev(major, minor)] = f"its partition {marker.parent.name}"
    return names


def _mounts(names: _Names) -> Iterator[str]:
    for place, device, source in mounted_devices():
        if name := names.get(device) or _name_of(source, names):  # btrfs shows a number of its own
            yield f"{name} is mounted on {place}; unmount it"


def _swap_areas(names: _Names) -> Iterator[str]:
    for line in os.fsdecode(Path("/proc/swaps").read_bytes()).splitlines()[1:]:
        if name := _name_of(line.split()[0], names):
            yield f"{name} is in use as swap; end that with swapoff"


def _holders(names: _Names) -> Iterator[str]:
    for device, name in names.items():
        for holder in os.listdir(_folder_of(device) / "holders"):
            yield f"{name} is in use by {holder}; stop that volume, RAID array or encrypted mapping"


def _loop_devices(names: _Names) -> Iterator[str]:
    for backing in Path("/sys/block").glob("loop*/loop/backing_file"):
        with contextlib.suppress(OSError):  # it has just been detached
            if name := _name_of(os.fsdecode(backing.read_bytes()).removesuffix("\n"), names):
                yield f"{name} is in use by {backing.parents[1].name}; detach that with losetup"


def _writers(names: _Names) -> Iterator[str]:
    """Readers do not count, since udev reads a device whenever it has changed."""
    for process in set(filter(str.isdecimal, os.listdir("/proc"))) - {os.readlink("/proc/self")}:
        with contextlib.suppress(OSError):  # it has ended, or is another user's
            for link in Path("/proc", process, "fd").iterdir():
                with contextlib.suppress(FileNotFoundError):
                    if (name := _name_of(os.readlink(link), names)) and link.lstat().st_mode & stat.S_IWUSR:
                        yield f"{name} is in use by process {process}, which may write to it; end that"


def _name_of(path: str, names: _Names) -> str | None:
    """Only paths below `/dev` are looked at, since any other may lie on a mount that hangs."""
    with contextlib.suppress(OSError):
        if path.startswith("/dev/") and stat.S_ISBLK((status := os.stat(path)).st_mode):
            return names.get(status.st_rdev)
    return None


def _folder_of(device: int) -> Path:
    return Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}")
