"""Ends a command together with all the processes that it has started.

A process group would not do. At a terminal, a command must stay in ours to prompt there, and programs such
as `timeout` make groups of their own. So a process belongs to the family if any of these holds:

- It is the leader, which is the process that we have started, or it is in the leader's own group.
- Its environment has the family's mark, a variable that the leader was given. Only Linux shows this.
- Its parent belongs.

That misses only one which has lost its parent, has cleared its environment, and is in another group.

It imports nothing of hushcast, so that it also runs as a script: `process_family.py MARK [LEADER]`.
"""

import contextlib
import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

_GRACE_SECONDS = 2.0
_POLL_SECONDS = 0.05
_ENDED_STATES = ("Z", "X")  # a process that only waits for its parent to notice


class _Process(NamedTuple):
    """A line of the system's table of processes."""

    pid: int
    parent: int
    group: int
    state: str


class ProcessFamily:
    """Start the leader with `mark` as the name of a variable in its environment, and then set `leader`."""

    def __init__(self, mark: str | None = None, leader: int | None = None) -> None:
        self.mark = mark or f"HUSHCAST_RUN_{os.urandom(8).hex().upper()}"
        self.leader = leader
        self._known: set[int] = set()  # they still belong when their parents have ended

    def end(self) -> None:
        """Send SIGTERM to all, and after a grace SIGKILL to the rest. This blocks until they have ended.

        It gives up on a process that we may not signal, or that is stuck in the kernel.
        """
        _send(self._members(), signal.SIGTERM)
        deadline = time.monotonic() + _GRACE_SECONDS
        while self._members() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        deadline = time.monotonic() + _GRACE_SECONDS
        while (left := self._members()) and time.monotonic() < deadline:
            _send(left, signal.SIGKILL)
            time.sleep(_POLL_SECONDS)

    def _members(self) -> list[int]:
        """Parents come first, or a shell could see its command end and go on with the next one."""
        running = [process for process in _all_processes() if not process.state.startswith(_ENDED_STATES)]
        found = {process.pid for process in running if self._belongs_by_itself(process)}
        while children := {process.pid for process in running if process.parent in found} - found:
            found |= children
        self._known = found
        parents = {process.pid: process.parent for process in running if process.pid in found}
        return sorted(found, key=lambda pid: _depth(pid, parents))

    def _belongs_by_itself(self, process: _Process) -> bool:
        if process.pid in self._known or self.leader in (process.pid, process.group):
            return True
        try:
            return f"{self.mark}=".encode() in Path(f"/proc/{process.pid}/environ").read_bytes()
        except OSError:
            return False


def _depth(pid: int, parents: dict[int, int]) -> int:
    depth = 0
    while (pid := parents[pid]) in parents and depth < len(parents):
        depth += 1
    return depth


def _send(pids: list[int], number: signal.Signals) -> None:
    for pid in pids:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.kill(pid, number)


def _all_processes() -> list[_Process]:
    return _listed_in_proc() if os.path.exists("/proc/self/stat") else _listed_by_ps()


def _listed_in_proc() -> list[_Process]:
    processes = []
    for pid in filter(str.isdecimal, os.listdir("/proc")):
        with contextlib.suppress(OSError, ValueError):  # it has just ended, or is hidden from us
            # The line is `PID (NAME) STATE PARENT GROUP ...`, and a name may hold anything.
            state, parent, group, *_ = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()
            processes.append(_Process(int(pid), int(parent), int(group), state.decode()))
    return processes


def _listed_by_ps() -> list[_Process]:
    command = ["/bin/ps", "-A", "-o", "pid=", "-o", "ppid=", "-o", "pgid=", "-o", "stat="]
    lines = map(str.split, subprocess.run(command, capture_output=True, text=True).stdout.splitlines())
    return [_Process(int(pid), int(parent), int(group), state) for pid, parent, group, state in lines]


if __name__ == "__main__":
    ProcessFamily(sys.argv[1], *map(int, sys.argv[2:])).end()
