"""Trees of files, folders and links: how to edit them, and how to tell whether two are alike."""

import os
import shutil
import stat
from pathlib import Path

from hushcast.lab.workloads import mark_finished
from tests.client.folders import write_files
from tests.support import content

NAMES = ("a", "b", "c", "-x y\n$(z)")
MODES = (0o644, 0o600, 0o755, 0o444, 0o700, 0o555)
TARGETS = ("a", "../b", "/nowhere", ".", "..")
# Runs a command without root's right to any file.
UNPRIVILEGED = [] if os.geteuid() else ["setpriv", "--bounding-set=-dac_override,-dac_read_search,-fowner"]
EDITS = ("file", "file", "folder", "link", "remove", "rename", "swap", "mode", "touch", "append")


def described(top):
    """All that `sync` copies of each name below a folder."""
    found = {}
    for folder, folders, files in os.walk(top):
        for path in [Path(folder), *(Path(folder, name) for name in folders + files)]:
            status = path.lstat()
            data = os.readlink(path) if path.is_symlink() else path.read_bytes() if path.is_file() else None
            found[str(path.relative_to(top))] = stat.filemode(status.st_mode), status.st_mtime_ns, data
    return found


def installed(top):
    """The files below a folder, without the downloads that wait in its staging folder."""
    return {name: data for name, data in content(top).items() if not name.startswith(".hushcast/")}


def relink(link, target):
    remove(link)
    link.symlink_to(target)


def working_links(top):
    return {name for name, (mode, _, _) in described(top).items() if mode[0] == "l" and (top / name).exists()}


def remove(path):
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)


def place_in(top, rng):
    """A path in a real folder, with or without something there."""
    folders = [Path(folder) for folder, _, _ in os.walk(top) if len(Path(folder).relative_to(top).parts) < 3]
    return rng.choice(sorted(folders)) / rng.choice(NAMES)


def edit(top, rng, kind=None):
    """One random change. Folders stay writable, and a file named `keep` stays."""
    if not (top / "keep").exists():
        write_files(top, {"keep": b"so that the library is never empty"})
    path, other, kind = place_in(top, rng), place_in(top, rng), kind or rng.choice(EDITS)
    is_file = path.is_file() and not path.is_symlink()
    are_apart = not path.is_relative_to(other) and not other.is_relative_to(path)
    if kind in ("file", "folder", "link", "remove"):
        remove(path)
    if kind == "file":
        path.write_bytes(rng.randbytes(rng.choice([0, 10, 40_000, 400_000])))
        mark_finished(path)
    elif kind == "folder":
        path.mkdir()
    elif kind == "link":
        path.symlink_to(rng.choice(TARGETS))
    elif kind in ("rename", "swap") and are_apart and os.path.lexists(path):
        if kind == "swap" and os.path.lexists(other):
            other.rename(top / "aside")
        remove(other)
        path.rename(other)
        if os.path.lexists(top / "aside"):
            (top / "aside").rename(path)
    elif kind == "mode" and os.path.lexists(path) and not path.is_symlink():
        path.chmod(rng.choice(MODES) | (0 if is_file else 0o700))
    elif kind == "touch" and os.path.lexists(path):
        os.utime(path, ns=(0, rng.randrange(10**18)), follow_symlinks=False)
    elif kind == "append" and is_file and os.access(path, os.W_OK):
        with open(path, "ab") as file:
            file.write(b"more")
        mark_finished(path)
