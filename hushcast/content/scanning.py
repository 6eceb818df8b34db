"""Lists what is below a folder: the server's library, or what a client has."""

import os
import stat
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

from hushcast.content.sources import Source, Stamp, clamped, is_shortage

STAGING = ".hushcast"  # a client's folder of partial downloads, which is never part of a file's name
ROOT = "."  # the name of the scanned folder itself
MODE_BITS = 0o1777  # all but the set-id bits
DISK_FOLDER = "lost+found"  # is part of a mounted disk, and only root may read it

Kind = Literal["file", "folder", "link", "special", "unreadable", "unready"]


class Node(NamedTuple):
    """What a faithful copy needs to know of a name, besides a file's bytes and time."""

    kind: Kind
    mode: int = 0  # of a file or folder
    mtime_ns: int = 0  # of a folder or link
    target: bytes = b""  # of a link


UNREADABLE = Node("unreadable")
UNREADY = Node("unready")  # a library file that is still being written or hashed


class Scan(NamedTuple):
    """What is below a folder, by name.

    A regular file is in `files`, and has a node only if it lacks its `usual_mode`. `skipped` says why a name
    cannot be read or copied. The `excluded` names are in none of these, and nothing below them is known.
    """

    files: dict[str, Source]
    skipped: dict[str, str]
    nodes: dict[str, Node]
    excluded: set[str]


def usual_mode(executable: bool) -> int:
    return 0o755 if executable else 0o644


def scan(
    root: Path, stop: threading.Event, is_excluded: Callable[[str, os.stat_result], bool] | None = None
) -> Scan:
    """Find what is below `root`, under the names relative to it. Links are not followed.

    A staging folder is always excluded. Raises `OSError` only if `root` itself cannot be read, or the process
    is out of descriptors or memory.
    """
    found = Scan({}, {}, {ROOT: _folder_node(root.stat())}, set())
    folders = [""]
    while folders and not stop.is_set():
        prefix = folders.pop()
        try:
            entries = list(os.scandir(os.path.join(root, prefix)))
        except OSError as error:
            if not prefix or is_shortage(error):
                raise
            found.skipped[prefix] = f"cannot be read: {error.strerror}"
            name = prefix.removesuffix("/")
            found.nodes[name] = Node("special") if os.path.basename(name) == DISK_FOLDER else UNREADABLE
            continue
        for entry in entries:
            name = prefix + entry.name
            try:
                status = entry.stat(follow_symlinks=False)
                is_folder = stat.S_ISDIR(status.st_mode)
                if (is_folder and entry.name == STAGING) or (is_excluded and is_excluded(name, status)):
                    found.excluded.add(name)
                elif is_folder:
                    found.nodes[name] = _folder_node(status)
                    folders.append(name + "/")
                else:
                    _add(found, name, entry.path, status)
            except FileNotFoundError:
                pass  # it was removed after the folder was listed
            except OSError as error:
                found.skipped[name] = f"cannot be read: {error.strerror}"
                found.nodes[name] = UNREADABLE
    return found


def _add(found: Scan, name: str, path: str, status: os.stat_result) -> None:
    if stat.S_ISREG(status.st_mode):
        stamp, mode = Stamp.of(status), status.st_mode & MODE_BITS
        found.files[name] = Source(path, stamp)
        if mode != usual_mode(stamp.executable):
            found.nodes[name] = Node("file", mode)
    elif stat.S_ISLNK(status.st_mode):
        found.nodes[name] = Node("link", 0, clamped(status.st_mtime_ns), os.readlink(os.fsencode(path)))
    else:
        found.skipped[name] = "is a special file"
        found.nodes[name] = Node("special")


def _folder_node(status: os.stat_result) -> Node:
    return Node("folder", status.st_mode & MODE_BITS, clamped(status.st_mtime_ns))
