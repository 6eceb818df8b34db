"""How many connections and how much memory a server may use, from the limits that its process has."""

import contextlib
import os
import resource
from pathlib import Path
from typing import NamedTuple, Self

from hushcast.protocol import limits

_RESERVED_DESCRIPTORS = 20  # for the library's files, the senders and the like
_PENDING_SHARE = 0.25  # of the other descriptors
_MEMORY_PER_CLIENT = 1 << 20  # a connection takes under a quarter of this, besides what it reserves
_REQUEST_SHARE = 3 / 8  # of the memory
_CGROUP_LIMIT = Path("/sys/fs/cgroup/memory.max")  # a container's


class Capacity(NamedTuple):
    """How many clients, pending connections and bytes of requests a server has room for.

    `cause` names what limits the clients, with the cure.
    """

    clients: int
    pending: int
    request_bytes: int
    cause: str

    @classmethod
    def of_this_process(cls) -> Self:
        memory, descriptors = _memory_bytes(), _soft_limit(resource.RLIMIT_NOFILE)
        spare = descriptors - len(os.listdir("/dev/fd")) - _RESERVED_DESCRIPTORS
        pending = max(1, min(limits.PENDING_CONNECTIONS, int(spare * _PENDING_SHARE)))
        clients, cause = min(
            (limits.CONNECTIONS, "the most that one server takes"),
            (
                spare - pending,
                f"as it may open only {descriptors:,} files; raise `ulimit -n` or LimitNOFILE",
            ),
            (memory // _MEMORY_PER_CLIENT, f"as it may use only {memory >> 20:,} MiB of memory"),
        )
        return cls(max(1, clients), pending, int(memory * _REQUEST_SHARE), cause)


def _soft_limit(kind: int) -> int:
    soft, _ = resource.getrlimit(kind)
    return 2**62 if soft == resource.RLIM_INFINITY else soft


def _memory_bytes() -> int:
    known = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"), _soft_limit(resource.RLIMIT_AS)]
    with contextlib.suppress(OSError, ValueError):
        known.append(int(_CGROUP_LIMIT.read_text()))
    return min(known)
