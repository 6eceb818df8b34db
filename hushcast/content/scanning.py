"""Lists what is below a folder: the server's library, or what a client has."""

import errno
import os
import stat
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

from hushcast.content.descriptors import FOLDER_FLAGS, closing_descriptor, open_below
from hushcast.content.sources import Source, Stamp, clamped, is_shortage

STAGING = ".hushcast"  # a client's folder of partial downloads, which is never part of a file's name
ROOT = "."  # the name of the scanned folder itself
MODE_BITS = 0o1777  # all but the set-id bits
DISK_FOLDER = "lost+found"  # is part of a mounted disk, and only root may read it
_LONGEST_FOLDER_NAME = 4096  # as the system limits a path; a scan goes no deeper

IsExcluded = Callable[[str, os.stat_result], bool]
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


def scan(root: Path, stop: threading.Event, is_excluded: IsExcluded | None = None) -> Scan:
    """Find what is below `root`, under the names relative to it. Links are not followed.

    A staging folder is always excluded. Raises `OSError` only if `root` itself cannot be read, or the process
    is out of descriptors or memory.
    """
    found = Scan({}, {}, {ROOT: _folder_node(root.stat())}, set())
    top, folders = os.fspath(root), [ROOT]
    while folders and not stop.is_set():
        folder = folders.pop()
        try:
            with closing_descriptor(_open_folder(top, folder)) as descriptor:
                folders += _add_entries(found, top, folder, descriptor, is_excluded)
        except OSError as error:
            if folder == ROOT or is_shortage(error):
                raise
            found.skipped[f"{folder}/"] = f"cannot be read: {error.strerror}"
            found.nodes[folder] = Node("special") if os.path.basename(folder) == DISK_FOLDER else UNREADABLE
    return found


def _open_folder(root: str, folder: str) -> int:
    if len(folder) > _LONGEST_FOLDER_NAME:
        raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG))
    return open_below(root, folder, FOLDER_FLAGS)


def _add_entries(
    found: Scan, root: str, folder: str, descriptor: int, is_excluded: IsExcluded | None
) -> list[str]:
    """Add what an open folder holds. Returns its subfolders, which are still to be scanned."""
    prefix, subfolders = "" if folder == ROOT else f"{folder}/", []
    for leaf in os.listdir(descriptor):
        name = prefix + leaf
        try:
            status = os.lstat(leaf, dir_fd=descriptor)
            is_folder = stat.S_ISDIR(status.st_mode)
            if (is_folder and leaf == STAGING) or (is_excluded and is_excluded(name, status)):
                found.excluded.add(name)
            elif is_folder:
                found.nodes[name] = _folder_node(status)
                subfolders.append(name)
            elif stat.S_ISREG(status.st_mode):
                _add_file(found, Source(root, name, Stamp.of(status)), status.st_mode & MODE_BITS)
            elif stat.S_ISLNK(status.st_mode):
                target = os.readlink(os.fsencode(leaf), dir_fd=descriptor)
                found.nodes[name] = Node("link", 0, clamped(status.st_mtime_ns), target)
            else:
                found.skipped[name] = "is a special file"
                found.nodes[name] = Node("special")
        except FileNotFoundError:
            pass  # it was removed after the folder was listed
        except OSError as error:
            found.skipped[name] = f"cannot be read: {error.strerror}"
            found.nodes[name] = UNREADABLE
    return subfolders


def _add_file(found: Scan, source: Source, mode: int) -> None:
    found.files[source.name] = source
    if mode != usual_mode(source.stamp.executable):
        found.nodes[source.name] = Node("file", mode)


def _folder_node(status: os.stat_result) -> Node:
    return Node("folder", status.st_mode & MODE_BITS, clamped(status.st_mtime_ns))
