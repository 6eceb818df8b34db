"""Stages the small files of an update, which arrive in one piece and are verified before they are written."""

import contextlib
import os
import stat
import time

from hushcast.client.mirroring.editing import has_mode_and_time, set_mode_and_time
from hushcast.client.mirroring.new_folders import NewFolders
from hushcast.client.mirroring.plan import Plan
from hushcast.client.storage.partial import open_partial_file, write_all
from hushcast.content.digests import BLAKE3
from hushcast.content.flushing import CAN_FLUSH_DISKS
from hushcast.content.stamps import Stamp, stamp_of
from hushcast.protocol.catalogue import Entry


class WholeFiles:
    """Gives each file its mode and time while it is open, which saves opening it again.

    Where that fails, the `Applier` tries again, and reports it.
    """

    def __init__(self, plan: Plan) -> None:
        self._target = plan.target
        # Otherwise a file must be opened again anyway, to be copied or flushed.
        self._sets_mode_and_time = CAN_FLUSH_DISKS and not plan.local.named_mounts
        self.new_folders = NewFolders(plan)
        self.stamps: dict[str, Stamp] = {}  # by name, of the finished files outside `new_folders`
        self.is_inexact = False  # the disk could not hold some mode or time

    def stage_in_new_folder(self, entry: Entry, data: memoryview, staging: int) -> bool:
        """Returns False if the file cannot go into one of the `new_folders`."""
        mode = self._target.mode_of(entry)
        # If the folder is left behind, its files are read again, and are named by their BLAKE3 hashes.
        if not (self._sets_mode_and_time and mode & stat.S_IRUSR and entry.digest.startswith(BLAKE3.prefix)):
            return False
        if not (created := self.new_folders.create_file(entry.name, staging)):
            return False
        folder, descriptor = created
        folder.files.append(entry)
        if stamp := self._write_and_close(descriptor, data, mode, entry.mtime_ns):
            folder.stamps.append(stamp)
        return True

    def stage_under_digest(self, entry: Entry, data: memoryview, staging: int) -> None:
        descriptor = open_partial_file(staging, entry.digest)
        if stamp := self._write_and_close(descriptor, data, self._target.mode_of(entry), entry.mtime_ns):
            self.stamps[entry.name] = stamp

    def _write_and_close(self, descriptor: int, data: memoryview, mode: int, mtime_ns: int) -> Stamp | None:
        """Returns the file's stamp, if it has got its mode and time."""
        try:
            write_all(descriptor, 0, data)
            return self._finish(descriptor, mode, mtime_ns) if self._sets_mode_and_time else None
        finally:
            os.close(descriptor)

    def _finish(self, descriptor: int, mode: int, mtime_ns: int) -> Stamp | None:
        try:  # most files have the right mode from the start
            os.utime(descriptor, ns=(time.time_ns(), mtime_ns))
            if has_mode_and_time(status := os.fstat(descriptor), mode, mtime_ns):
                return stamp_of(status)
        except OSError:
            pass
        with contextlib.suppress(OSError):
            status = set_mode_and_time(descriptor, mode, mtime_ns)
            self.is_inexact |= not has_mode_and_time(status, mode, mtime_ns)
            return stamp_of(status)
        return None
