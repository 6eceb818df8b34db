"""A file's stamp: the facts about it that change when it is written or replaced.

A stamp is packed into bytes, just as a hash cache stores it. Separate numbers would take twice the memory.
"""

import os
import stat
import struct
from collections.abc import Callable
from typing import NewType, cast

Stamp = NewType("Stamp", bytes)
StampFields = tuple[int, int, int, int, bool]  # as `make_stamp` takes them

_LATEST_TIME_NS = 2**63 - 1  # in the year 2262; the earliest is in 1677
_LAYOUT = struct.Struct("<qqqQ?")
_CTIME_START = 16
_INODE_START = 24
_INODE_END = 32
STAMP_BYTES = _LAYOUT.size

_pack = cast(Callable[[int, int, int, int, bool], Stamp], _LAYOUT.pack)
fields_of: Callable[[bytes], StampFields] = _LAYOUT.unpack_from  # a stamp, or a record that begins with one


def make_stamp(size: int, mtime_ns: int, ctime_ns: int, inode: int, executable: bool) -> Stamp:
    return _pack(size, clamped(mtime_ns), clamped(ctime_ns), inode, executable)


def stamp_of(status: os.stat_result) -> Stamp:
    executable = status.st_mode & stat.S_IXUSR != 0
    try:
        return _pack(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino, executable)
    except struct.error:  # a time does not fit
        return make_stamp(status.st_size, status.st_mtime_ns, status.st_ctime_ns, status.st_ino, executable)


def stamp_in(record: bytes) -> Stamp:
    """The stamp with which these bytes begin."""
    return Stamp(record[:STAMP_BYTES])


def size_of(stamp: bytes) -> int:
    return fields_of(stamp)[0]


def mtime_of(stamp: Stamp) -> int:
    return fields_of(stamp)[1]


def ctime_of(stamp: Stamp) -> int:
    return fields_of(stamp)[2]


def inode_of(stamp: bytes) -> int:
    return fields_of(stamp)[3]


def is_executable(stamp: Stamp) -> bool:
    return fields_of(stamp)[4]


def differ_at_most_in_ctime(one: Stamp, other: Stamp) -> bool:
    """A rename, or the removal of another name of the file, moves that time alone."""
    return one[:_CTIME_START] == other[:_CTIME_START] and one[_INODE_START:] == other[_INODE_START:]


def without_inode(stamp: Stamp) -> Stamp:
    """For a file system whose inode numbers change by themselves. The number 0 stands for any."""
    return Stamp(stamp[:_INODE_START] + bytes(_INODE_END - _INODE_START) + stamp[_INODE_END:])


def differ_only_in_inode(one: Stamp, other: Stamp) -> bool:
    return one != other and without_inode(one) == without_inode(other)


def clamped(time_ns: int) -> int:
    """The nearest time that fits the 64 bits in which times are stored and sent."""
    return time_ns if abs(time_ns) < _LATEST_TIME_NS else max(-_LATEST_TIME_NS, min(_LATEST_TIME_NS, time_ns))
