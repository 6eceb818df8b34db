"""Notices when a folder is not the one that the user meant, as when its disk has gone away.

An unmounted disk leaves an ordinary folder behind, which looks as if all files had been deleted. So both
sides keep a record of the mount points that they have seen. It is msgpack: `[version, [path, ...]]`. Deleting
the record is how an operator says that a disk is gone for good.
"""

import contextlib
import functools
import hashlib
import logging
import os
import shlex
import socket
from collections.abc import Callable
from pathlib import Path

import msgspec

from hushcast.content.mounts import mounted_disks
from hushcast.content.safe_writes import write_private
from hushcast.content.scanning import ROOT
from hushcast.errors import describe

log = logging.getLogger("hushcast")

VERSION = 1
_ID_BYTES = 16


class KnownDisks:
    """Remembers the disks that a folder is on, and those that are mounted below it. It touches the disk."""

    def __init__(self, record: Path) -> None:
        self._record = record
        self._known: set[Path] = set()
        self._is_saved = True  # otherwise this process knows more than the record does
        self._device: int | None = None  # that the record was last seen on

    def missing(self, folder: Path, matters: Callable[[str], bool]) -> dict[str, str]:
        """The disks that were mounted once and are not now, each with a message that gives the cure.

        They go by their names below the folder, and the folder's own disk by `ROOT`. Below the folder, only
        the disks whose name `matters` count.
        """
        top = folder.resolve()

        def name_of(place: Path) -> str:
            return str(place.relative_to(top)) if place.is_relative_to(top) else ROOT

        def is_relevant(place: Path) -> bool:
            is_above = top.is_relative_to(place) and place != place.parent
            return is_above or (top in place.parents and matters(name_of(place)))

        self._load()
        mounted = mounted_disks()
        if absent := set(filter(is_relevant, self._known - mounted)):
            for place in absent:
                os.access(f"{place}/.", os.F_OK)  # an automounter mounts it at this
            absent -= mounted_disks()
        if new := set(filter(is_relevant, mounted - self._known)):
            self._known |= new
            self._save()
        cure = f"run: rm {shlex.quote(str(self._record))}" if self._is_saved else "start hushcast again"
        return {
            name_of(place): f"the disk at {place} is not mounted; mount it, or if it is gone for good, {cure}"
            for place in absent
        }

    def _load(self) -> None:
        try:
            version, paths = msgspec.msgpack.decode(self._record.read_bytes(), type=tuple[int, list[bytes]])
        except FileNotFoundError:
            # Unless its folder is on the same disk as before, the record may be on the one that is missing.
            if self._is_saved and self._device_of_record() == self._device:
                self._known = set()
        except (OSError, ValueError, RecursionError, msgspec.MsgspecError):
            pass  # the next disk that is seen replaces it
        else:
            if version == VERSION:
                self._known |= {Path(os.fsdecode(path)) for path in paths}
                self._device = self._device_of_record()

    def _save(self) -> None:
        stored = msgspec.msgpack.encode((VERSION, sorted(map(os.fsencode, self._known))))
        try:
            write_private(self._record, stored)
            self._is_saved = True
            self._device = self._device_of_record()
        except OSError as error:
            self._is_saved = False
            log.debug("the mounted disks are not recorded: %s", describe(error))

    def _device_of_record(self) -> int | None:
        with contextlib.suppress(OSError):
            return self._record.parent.stat().st_dev
        return None


def folder_id(folder: Path) -> bytes | None:
    """It is the same for every path to the folder, also from a container, and differs on any other machine.

    None if the folder cannot be reached.
    """
    try:
        status = folder.stat()
    except OSError:
        return None
    return hashlib.sha256(f"{_boot_id()} {status.st_dev} {status.st_ino}".encode()).digest()[:_ID_BYTES]


@functools.cache
def _boot_id() -> str:
    with contextlib.suppress(OSError):
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    return ascii(socket.gethostname())
