"""Reads what only `--archive` copies of a name: its owner, set-id bits, extended attributes and device."""

import errno
import functools
import os
import stat
import sys
from typing import NamedTuple

from hushcast.errors import InputError

SET_ID_BITS = stat.S_ISUID | stat.S_ISGID
SPECIAL_TYPES = (stat.S_IFCHR, stat.S_IFBLK, stat.S_IFIFO, stat.S_IFSOCK)
ACCESS_ACL = b"system.posix_acl_access"
DEFAULT_ACL = b"system.posix_acl_default"
_DESCRIPTORS = "/proc/self/fd"
_INODE_BITS = 64

Xattrs = tuple[tuple[bytes, bytes], ...]  # names and values, sorted


class Metadata(NamedTuple):
    """What `--archive` adds to a node. ACLs and capabilities are among the extended attributes."""

    owner: int
    group: int
    set_id_bits: int = 0
    xattrs: Xattrs = ()
    special_type: int = 0  # one of `SPECIAL_TYPES`, for a special file
    device: int = 0


shared_metadata = functools.lru_cache(maxsize=1024)(Metadata)  # most names have the same


def require_support() -> None:
    if sys.platform != "linux" or not os.path.isdir(_DESCRIPTORS):
        raise InputError("--archive works only on Linux, with /proc mounted; mount it, or leave the flag out")


def path_of(descriptor: int) -> str:
    """A path to the very thing that is open, even a link, for the calls that take no such descriptor."""
    return f"{_DESCRIPTORS}/{descriptor}"


def inode_key(status: os.stat_result) -> int:
    """A number that two names share only if they are hard links."""
    return status.st_dev << _INODE_BITS | status.st_ino


def inode_number(key: int) -> int:
    return key % (1 << _INODE_BITS)


def is_copied(xattr: bytes) -> bool:
    """As in rsync: besides ACLs, the `system` namespace belongs to the file system."""
    return not xattr.startswith(b"system.") or xattr in (ACCESS_ACL, DEFAULT_ACL)


def read_metadata(descriptor: int, leaf: str | None, status: os.stat_result) -> Metadata:
    """That of a name in an open folder, or with no `leaf`, of what is open."""
    path = path_of(descriptor) if leaf is None else f"{path_of(descriptor)}/{leaf}"
    file_type = stat.S_IFMT(status.st_mode)
    return shared_metadata(
        status.st_uid,
        status.st_gid,
        status.st_mode & SET_ID_BITS,
        _read_xattrs(path, follow=leaf is None),
        file_type if file_type in SPECIAL_TYPES else 0,
        status.st_rdev if file_type in (stat.S_IFCHR, stat.S_IFBLK) else 0,
    )


def _read_xattrs(path: str, follow: bool) -> Xattrs:
    found = []
    try:
        names = os.listxattr(path, follow_symlinks=follow)
    except OSError as error:
        if error.errno != errno.ENOTSUP:
            raise
        return ()
    for name in filter(is_copied, sorted(map(os.fsencode, names))):
        try:
            found.append((name, os.getxattr(path, name, follow_symlinks=follow)))
        except OSError as error:
            if error.errno != errno.ENODATA:  # it has just been removed
                raise
    return tuple(found)
