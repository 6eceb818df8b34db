"""Gives an open file or folder its mode and time, and what it inherits from the folder that it is in."""

import contextlib
import errno
import functools
import os
import stat
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

from hushcast.content.scanning import MODE_BITS
from hushcast.content.stamps import clamped

_ACCESS_ACL = "system.posix_acl_access"
_DEFAULT_ACL = "system.posix_acl_default"
_NEW_FILE_MODE = 0o666
_NEW_FOLDER_MODE = 0o777


def set_mode(descriptor: int, status: os.stat_result, mode: int) -> None:
    """A folder keeps its set-group-id bit, which is how its owner shares it with a group here."""
    shared = status.st_mode & stat.S_ISGID if stat.S_ISDIR(status.st_mode) else 0
    _unless_the_disk_cannot(os.fchmod, descriptor, mode | shared)


def set_time(descriptor: int, mtime_ns: int) -> None:
    _unless_the_disk_cannot(os.utime, descriptor, ns=(time.time_ns(), mtime_ns))


def has_mode_and_time(status: os.stat_result, mode: int, mtime_ns: int) -> bool:
    return status.st_mode & MODE_BITS == mode and clamped(status.st_mtime_ns) == mtime_ns


class Inheritance(NamedTuple):
    """What a folder passes on to whatever is made in it, but not to what is moved there."""

    group: int | None  # if the folder has the set-group-id bit
    acl: bytes | None  # its default ACL

    @classmethod
    def of(cls, folder: int) -> "Inheritance":
        status, acl = os.fstat(folder), None
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # it has none
                acl = os.getxattr(folder, _DEFAULT_ACL)
        return cls(status.st_gid if status.st_mode & stat.S_ISGID else None, acl)

    @property
    def new_group(self) -> int:
        return os.getegid() if self.group is None else self.group

    def pass_to(self, descriptor: int) -> None:
        """Make a file or folder as if it had been made there, as far as the system allows."""
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        with contextlib.suppress(OSError):  # only a member of the group may do this
            os.fchown(descriptor, -1, self.new_group)
        for attribute in (_ACCESS_ACL, _DEFAULT_ACL) if is_folder else (_ACCESS_ACL,):
            self._set_acl(descriptor, attribute)
        allowed = os.fstat(descriptor).st_mode if self.acl else ~_umask()  # a default ACL overrides the umask
        mode = allowed & (_NEW_FOLDER_MODE if is_folder else _NEW_FILE_MODE)
        shared = stat.S_ISGID if is_folder and self.group is not None else 0
        _unless_the_disk_cannot(os.fchmod, descriptor, mode | shared)

    def _set_acl(self, descriptor: int, attribute: str) -> None:
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # there is none to remove, or the disk has no ACLs
                if self.acl:
                    os.setxattr(descriptor, attribute, self.acl)
                else:
                    os.removexattr(descriptor, attribute)


@functools.cache
def _umask() -> int:
    """It can only be read by setting it. Whatever another thread makes meanwhile is private."""
    umask = os.umask(0o077)
    os.umask(umask)
    return umask


def _unless_the_disk_cannot(
    change: Callable[..., None], descriptor: int, *mode: int, **times: object
) -> None:
    """FAT and some shares refuse modes and times even to a file's owner."""
    try:
        change(descriptor, *mode, **times)
    except OSError as error:
        is_ours = os.geteuid() in (0, os.fstat(descriptor).st_uid)
        if not (error.errno in (errno.ENOTSUP, errno.ENOSYS) or (error.errno == errno.EPERM and is_ours)):
            raise
