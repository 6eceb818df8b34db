"""Trees with all that `--archive` copies: how to edit them, and how to tell whether two are alike."""

import os
import shutil
import stat
import struct
import subprocess
from collections import defaultdict

import pytest

from tests.e2e.fleet.trees import described, edit, place_in, remove
from tests.support import cannot_run

CAPABILITY = struct.pack("<5I", 0x02000001, 1 << 13, 0, 0, 0)  # cap_net_raw=ep
NULL_DEVICE = os.makedev(1, 3)
METADATA_EDITS = ("owner", "bits", "xattr", "capability", "acl", "bare", "join", "join", "join", "split")
EDITS = (*METADATA_EDITS, "special", "special", "file", "file", "folder", "link", "remove", "rename", "touch")


def require_rights(folder):
    if not shutil.which("rsync"):
        cannot_run("rsync is not installed")
    try:
        os.mknod(folder / "probe", stat.S_IFCHR, NULL_DEVICE)
        os.chown(folder / "probe", 1, 1)
        os.setxattr(folder / "probe", "trusted.probe", b"")
        os.setxattr(folder / "probe", "system.posix_acl_access", acl(1, 4))
        os.unlink(folder / "probe")
    except OSError as error:
        pytest.skip(f"this needs root, and a disk with extended attributes: {error.strerror}")


def acl(user, rights):
    """As the system stores it: the owner, one more user, the group, the mask and all others."""
    entries = [(1, 7, -1), (2, rights, user), (4, 5, -1), (16, 7, -1), (32, 0, -1)]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)


def metadata_of(path):
    status = path.lstat()
    names = os.listxattr(path, follow_symlinks=False)
    xattrs = {name: os.getxattr(path, name, follow_symlinks=False) for name in names}
    return status.st_uid, status.st_gid, status.st_mode, status.st_mtime_ns, status.st_rdev, xattrs


def archived(top):
    """All that `--archive` copies of each name, with the names of its inode."""
    found, names = described(top), defaultdict(list)
    for name in sorted(found):
        names[(top / name).lstat().st_ino].append(name)
    return {name: (found[name], metadata_of(top / name), group) for group in names.values() for name in group}


def assert_same(library, copy):
    """rsync overlooks a hard link that only the copy has, and fractions of a second."""
    theirs, ours = archived(library), archived(copy)
    assert ours == theirs, [name for name in theirs | ours if theirs.get(name) != ours.get(name)]
    rsync = ["rsync", "-aHAXcni", "--numeric-ids", "--delete", f"{library}/", f"{copy}/"]
    assert subprocess.check_output(rsync) == b""


def edit_archive(top, rng, kinds=EDITS):
    """One random change. Those among `METADATA_EDITS` bring no new content."""
    kind = rng.choice(kinds)
    path = top / rng.choice(sorted(described(top)))
    mode = path.lstat().st_mode
    if kind == "owner":
        os.lchown(path, rng.choice([0, 1, 70_000]), rng.choice([0, 2, 2**31 + 1]))
    elif kind == "bits" and not stat.S_ISLNK(mode):
        path.chmod(rng.choice([0o4755, 0o2755, 0o6711, 0o2644, 0o1777, 0o644, 0]))
    elif kind == "xattr":
        space = rng.choice(["user", "trusted"]) if stat.S_ISREG(mode) or stat.S_ISDIR(mode) else "trusted"
        os.setxattr(
            path, f"{space}.{rng.choice('aé')}", rng.randbytes(rng.choice([0, 9])), follow_symlinks=False
        )
    elif kind == "capability" and stat.S_ISREG(mode):
        os.setxattr(path, "security.capability", CAPABILITY)
    elif kind == "acl" and not stat.S_ISLNK(mode):
        which = rng.choice(["access", "default"]) if stat.S_ISDIR(mode) else "access"
        os.setxattr(path, f"system.posix_acl_{which}", acl(rng.randrange(3), rng.randrange(8)))
    elif kind == "bare":
        for name in os.listxattr(path, follow_symlinks=False):
            os.removexattr(path, name, follow_symlinks=False)
    elif kind == "join" and not stat.S_ISDIR(mode):
        if not path.is_relative_to(other := place_in(top, rng)):
            remove(other)
            os.link(path, other, follow_symlinks=False)
    elif kind == "split" and not stat.S_ISDIR(mode):
        subprocess.run(["cp", "-a", path, top / "aside"], check=True)
        os.rename(top / "aside", path)
    elif kind == "special":
        remove(path := place_in(top, rng))
        special = rng.choice([stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK])
        os.mknod(path, special | 0o640, os.makedev(0, rng.randrange(1, 3)))  # no driver has such a number
    elif kind not in METADATA_EDITS:
        edit(top, rng, kind)
