"""Lists what is below a folder: the server's library, or what a client has."""

import errno
import functools
import os
import stat
import threading
from collections import defaultdict
from collections.abc import Callable, Collection
from pathlib import Path
from typing import Literal, NamedTuple

from hushcast import stages
from hushcast.content.descriptors import FOLDER_FLAGS, closing_descriptor, open_below
from hushcast.content.metadata import Metadata, read_metadata
from hushcast.content.names import all_parents
from hushcast.content.sources import Source, is_shortage
from hushcast.content.stamps import clamped, stamp_of

STAGING = ".hushcast"  # a client's folder of partial downloads, which is never part of a file's name
ROOT = "."  # the name of the scanned folder itself
MODE_BITS = 0o1777  # all but the set-id bits
DISK_FOLDER = "lost+found"  # is part of a mounted disk, and only root may read it
_USUAL_FILES = (stat.S_IFREG | 0o644, stat.S_IFREG | 0o755)
_LONGEST_FOLDER_NAME = 4096  # as the system limits a path; a scan goes no deeper

NameTest = Callable[[str, os.stat_result], bool]
Kind = Literal["file", "folder", "link", "special", "unreadable", "unready"]


class Node(NamedTuple):
    """What a faithful copy needs to know of a name, besides a file's bytes and time."""

    kind: Kind
    mode: int = 0  # of all but a link
    mtime_ns: int = 0  # of all but a file
    target: bytes = b""  # of a link
    metadata: Metadata | None = None  # with `--archive`, of every name that can be copied
    inode: int = 0  # likewise; unless it is 0, the names that share it are hard links


PLAIN_FIELDS = 4  # those that a node has without `--archive`
UNREADABLE = Node("unreadable")
UNREADY = Node("unready")  # a library file that is still being written or hashed
SPECIAL = Node("special")  # one that is not copied

InodeOf = Callable[[str, os.stat_result], int]


class Scan(NamedTuple):
    """What is below a folder, by name.

    A regular file is in `files`, and has a node only if it lacks its `usual_mode`. `skipped` says why a name
    cannot be read or copied. The `excluded` names are in none of these, and nothing below them is known.
    """

    files: dict[str, Source]
    skipped: dict[str, str]
    nodes: dict[str, Node]
    excluded: set[str]


class Part(NamedTuple):
    """Limits a scan to some names and the folders above them.

    A folder that the scan comes to is listed in full, unless it `is_known`.
    """

    names: Collection[str]
    is_known: Callable[[str], bool]


def usual_mode(executable: bool) -> int:
    return 0o755 if executable else 0o644


@functools.cache
def file_node(st_mode: int) -> Node | None:
    """That of a regular file, which has none if it has its `usual_mode`."""
    mode = st_mode & MODE_BITS
    return None if mode == usual_mode(bool(mode & stat.S_IXUSR)) else Node("file", mode)


def plain_node(node: Node) -> Node | None:
    """What a scan without `--archive` gives for the same name."""
    if node.kind == "file":
        return file_node(node.mode)
    return SPECIAL if node.kind == "special" else node._replace(metadata=None, inode=0)


def scan(
    root: Path,
    stop: threading.Event,
    is_excluded: NameTest | None = None,
    part: Part | None = None,
    *,
    tests_files: bool = True,
    untouched: Collection[str] = (),
    on_folder: Callable[[str, int], None] | None = None,
    archive: InodeOf | None = None,
) -> Scan:
    """Find what is below `root`, under the names relative to it. Links are not followed.

    A staging folder is always excluded. So are the `untouched` names, without a look at them, since that
    would hang on a dead mount. `on_folder` gets each folder's name and descriptor, before it is listed.

    Without `tests_files`, it saves the time of asking whether a file with a `usual_mode` is excluded.

    With `archive`, every name has a node with metadata, and all but folders have the `inode` that it gives.

    Names are taken in order, as in a catalogue. Comparing the two is then much quicker, since it goes through
    memory in one direction.

    Raises `OSError` only if `root` itself cannot be read, or the process is out of descriptors or memory.
    """
    found = Scan({}, {}, {ROOT: folder_node(root.stat())}, set())
    top = os.fspath(root)
    folders = [ROOT]
    chosen = _leaves_by_folder(_with_parents(part))
    names = 0
    avoided = _leaves_by_folder(untouched)
    while folders and not stop.is_set():
        folder = folders.pop()
        stages.announce(f"scanning: {names:,} names")
        try:
            with closing_descriptor(_open_folder(top, folder)) as descriptor:
                if on_folder:
                    on_folder(folder, descriptor)
                if on_folder or archive:
                    status = os.fstat(descriptor)
                    metadata = read_metadata(descriptor, None, status) if archive else None
                    found.nodes[folder] = folder_node(status, metadata)
                if part and (folder == ROOT or part.is_known(folder)):
                    leaves = _without_other_spellings(chosen[folder], descriptor)
                else:
                    leaves = sorted(os.listdir(descriptor))
                names += len(leaves)
                for leaf in set(avoided[folder]).intersection(leaves) if folder in avoided else ():
                    leaves.remove(leaf)
                    found.excluded.add(leaf if folder == ROOT else f"{folder}/{leaf}")
                folders += reversed(
                    _add_entries(found, top, folder, descriptor, leaves, is_excluded, tests_files, archive)
                )
        except OSError as error:
            if folder == ROOT or is_shortage(error):
                raise
            found.skipped[f"{folder}/"] = f"cannot be read: {error.strerror}"
            found.nodes[folder] = SPECIAL if os.path.basename(folder) == DISK_FOLDER else UNREADABLE
    return found


def _with_parents(part: Part | None) -> set[str]:
    return all_parents(part.names).union(part.names) - {ROOT} if part else set()


def _leaves_by_folder(names: Collection[str]) -> dict[str, list[str]]:
    leaves = defaultdict(list)
    for name in names:
        folder, _, leaf = name.rpartition("/")
        leaves[folder or ROOT].append(leaf)
    return leaves


def _without_other_spellings(leaves: list[str], descriptor: int) -> list[str]:
    """A disk that ignores case or the form of accents finds a name that the folder does not list."""

    def may_be_misspelt(leaf: str) -> bool:
        other = leaf.swapcase()
        return not leaf.isascii() or (
            other != leaf and os.access(other, os.F_OK, dir_fd=descriptor, follow_symlinks=False)
        )

    if any(map(may_be_misspelt, leaves)):
        return list(set(leaves).intersection(os.listdir(descriptor)))
    return leaves


def _open_folder(root: str, folder: str) -> int:
    if len(folder) > _LONGEST_FOLDER_NAME:
        raise OSError(errno.ENAMETOOLONG, os.strerror(errno.ENAMETOOLONG))
    return open_below(root, folder, FOLDER_FLAGS)


def _add_entries(
    found: Scan,
    root: str,
    folder: str,
    descriptor: int,
    leaves: list[str],
    is_excluded: NameTest | None,
    tests_files: bool,
    archive: InodeOf | None,
) -> list[str]:
    """Add these names of an open folder. Returns the subfolders among them, which are still to be scanned."""
    prefix = "" if folder == ROOT else f"{folder}/"
    subfolders = []
    is_hasty = not (tests_files or archive)
    for leaf in leaves:
        name = prefix + leaf
        try:
            status = os.lstat(leaf, dir_fd=descriptor)
            mode = status.st_mode
            if mode in _USUAL_FILES and is_hasty:
                found.files[name] = Source(root, name, stamp_of(status))
            elif (leaf == STAGING and stat.S_ISDIR(mode)) or (is_excluded and is_excluded(name, status)):
                found.excluded.add(name)
            elif archive and not stat.S_ISDIR(mode):
                found.nodes[name] = _archive_node(descriptor, leaf, status, archive(name, status))
                if stat.S_ISREG(mode):
                    found.files[name] = Source(root, name, stamp_of(status))
            elif stat.S_ISREG(mode):
                found.files[name] = Source(root, name, stamp_of(status))
                if node := file_node(mode):
                    found.nodes[name] = node
            elif stat.S_ISDIR(mode):
                found.nodes[name] = folder_node(status)
                subfolders.append(name)
            elif stat.S_ISLNK(mode):
                target = os.readlink(os.fsencode(leaf), dir_fd=descriptor)
                found.nodes[name] = Node("link", 0, clamped(status.st_mtime_ns), target)
            else:
                found.skipped[name] = "is a special file"
                found.nodes[name] = SPECIAL
        except FileNotFoundError:
            pass  # it has been removed
        except OSError as error:
            found.skipped[name] = f"cannot be read: {error.strerror}"
            found.nodes[name] = UNREADABLE
    return subfolders


def _archive_node(folder: int, leaf: str, status: os.stat_result, inode: int) -> Node:
    metadata = read_metadata(folder, leaf, status)
    mode = status.st_mode & MODE_BITS
    if stat.S_ISREG(status.st_mode):
        return Node("file", mode, 0, b"", metadata, inode)
    if stat.S_ISLNK(status.st_mode):
        target = os.readlink(os.fsencode(leaf), dir_fd=folder)
        return Node("link", 0, clamped(status.st_mtime_ns), target, metadata, inode)
    return Node("special", mode, clamped(status.st_mtime_ns), b"", metadata, inode)


def folder_node(status: os.stat_result, metadata: Metadata | None = None) -> Node:
    return Node("folder", status.st_mode & MODE_BITS, clamped(status.st_mtime_ns), b"", metadata)
