"""Lists the files below a folder: the server's library, or what a client has."""

import os
import stat
import threading
from pathlib import Path
from typing import NamedTuple

from hushcast.content.sources import Source, Stamp

STAGING = ".hushcast"  # a client's folder of partial downloads, which is never part of a file's name


class Scan(NamedTuple):
    """The regular files that were found, and the reason for each thing that was skipped. Both go by name."""

    files: dict[str, Source]
    skipped: dict[str, str]


def scan(root: Path, stop: threading.Event, leave_out: Path | None = None) -> Scan:
    """Find the files below `root`, under their names relative to it. Links are not followed.

    The folder `leave_out` is not entered. Raises `OSError` only if `root` itself cannot be read.
    """
    found = Scan({}, {})
    left_out = leave_out.stat() if leave_out else None
    folders = [""]
    while folders and not stop.is_set():
        prefix = folders.pop()
        try:
            entries = list(os.scandir(os.path.join(root, prefix)))
        except OSError as error:
            if not prefix:
                raise
            found.skipped[prefix] = f"cannot be read: {error.strerror}"
            continue
        for entry in entries:
            name = prefix + entry.name
            try:
                status = entry.stat(follow_symlinks=False)
            except OSError as error:
                found.skipped[name] = f"cannot be read: {error.strerror}"
                continue
            if stat.S_ISREG(status.st_mode):
                found.files[name] = Source(entry.path, Stamp.of(status))
            elif not stat.S_ISDIR(status.st_mode):
                found.skipped[name] = "is a link or a special file"
            elif entry.name != STAGING and not (left_out and os.path.samestat(status, left_out)):
                folders.append(name + "/")
    return found
