"""Gives an open file or folder its mode, time and metadata, or what it inherits from its folder."""

import contextlib
import errno
import functools
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from hushcast.client.results import Failure
from hushcast.client.storage.ledger import FailedError
from hushcast.content.metadata import ACCESS_ACL, DEFAULT_ACL, Metadata, Xattrs, path_of, read_metadata
from hushcast.content.scanning import MODE_BITS
from hushcast.content.stamps import clamped
from hushcast.protocol.causes import Cause

_SELINUX_LABEL = b"security.selinux"
_REFUSALS = (errno.EPERM, errno.EACCES, errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.E2BIG, errno.ERANGE)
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


def set_metadata(descriptor: int, mode: int, wanted: Metadata) -> bool:
    """Give anything that is open, even by `O_PATH`, its metadata and mode. Returns whether it had others.

    The order matters. A new owner makes the system drop set-id bits and capabilities, and an ACL changes the
    mode. The set-id bits go first and come last, so that they never apply to another owner or ACL.
    """
    path, status = path_of(descriptor), os.fstat(descriptor)
    ours = read_metadata(descriptor, None, status)
    has_mode = not stat.S_ISLNK(status.st_mode)
    if ours == wanted and (status.st_mode & MODE_BITS == mode or not has_mode):
        return False
    has_other_owner = (ours.owner, ours.group) != (wanted.owner, wanted.group)
    if has_mode and (has_other_owner or ours.xattrs != wanted.xattrs):
        with _naming_refusal("set its mode"):  # its owner needs the right to write, to set attributes
            os.chmod(path, status.st_mode & mode | stat.S_IRUSR | stat.S_IWUSR)
    if has_other_owner:
        with _naming_refusal(f"set its owner to {wanted.owner}:{wanted.group}"):
            os.chown(path, wanted.owner, wanted.group)
            status = os.fstat(descriptor)
            _require((status.st_uid, status.st_gid) == (wanted.owner, wanted.group))
    if ours.xattrs or wanted.xattrs:
        _set_xattrs(path, read_metadata(descriptor, None, status).xattrs, wanted.xattrs)
    if has_mode:
        with _naming_refusal("set its mode"):
            os.chmod(path, mode | wanted.set_id_bits)
            _require(stat.S_IMODE(os.fstat(descriptor).st_mode) == mode | wanted.set_id_bits)
    return True


def _set_xattrs(path: str, ours: Xattrs, wanted: Xattrs) -> None:
    """The access ACL comes last, since it may take away the right to set the others."""
    for name in dict(ours).keys() - dict(wanted).keys():
        with _naming_refusal(f"remove its attribute {os.fsdecode(name)}"):
            try:
                os.removexattr(path, name)
            except PermissionError:
                if name != _SELINUX_LABEL:  # where SELinux runs, everything must have one
                    raise
    for name, value in sorted(set(wanted).difference(ours), key=lambda xattr: xattr[0] == ACCESS_ACL):
        with _naming_refusal(f"set its attribute {os.fsdecode(name[:255])}"):
            os.setxattr(path, name, value)


def _require(has_worked: bool) -> None:
    """Some disks ignore what they cannot hold."""
    if not has_worked:
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))


@contextlib.contextmanager
def _naming_refusal(action: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
        raise refusal_to(action, error) from None


def refusal_to(action: str, error: OSError) -> FailedError:
    cure = "run as root with all its rights, on a disk that can hold that, or leave out --archive"
    return FailedError(Failure(Cause.NOT_WRITABLE, f"cannot {action}: {error.strerror}; {cure}"))


class Inheritance(NamedTuple):
    """What a folder passes on to whatever is made in it, but not to what is moved there."""

    group: int | None  # if the folder has the set-group-id bit
    acl: bytes | None  # its default ACL

    @classmethod
    def of(cls, folder: int) -> "Inheritance":
        status, acl = os.fstat(folder), None
        if sys.platform == "linux":
            with contextlib.suppress(OSError):  # it has none
                acl = os.getxattr(folder, DEFAULT_ACL)
        return cls(status.st_gid if status.st_mode & stat.S_ISGID else None, acl)

    @property
    def new_group(self) -> int:
        return os.getegid() if self.group is None else self.group

    def pass_to(self, descriptor: int) -> None:
        """Make a file or folder as if it had been made there, as far as the system allows."""
        is_folder = stat.S_ISDIR(os.fstat(descriptor).st_mode)
        with contextlib.suppress(OSError):  # only a member of the group may do this
            os.fchown(descriptor, -1, self.new_group)
        for attribute in (ACCESS_ACL, DEFAULT_ACL) if is_folder else (ACCESS_ACL,):
            self._set_acl(descriptor, attribute)
        allowed = os.fstat(descriptor).st_mode if self.acl else ~_umask()  # a default ACL overrides the umask
        mode = allowed & (_NEW_FOLDER_MODE if is_folder else _NEW_FILE_MODE)
        shared = stat.S_ISGID if is_folder and self.group is not None else 0
        _unless_the_disk_cannot(os.fchmod, descriptor, mode | shared)

    def _set_acl(self, descriptor: int, attribute: bytes) -> None:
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
