"""Starts processes, and measures their time, CPU and memory."""

import contextlib
import ctypes
import os
import select
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Self

HUSHCAST = (sys.executable, "-m", "hushcast")
_LOOK_SECONDS = 0.05
_SENT_COLUMN = 9
_SYS_PIDFD_OPEN = 434


def _pidfd_open(pid: int) -> int:
    """A descriptor that becomes readable when the process ends.

    A Python built for old kernels, such as conda-forge's, has no `os.pidfd_open`.
    """
    handle: int = ctypes.CDLL(None, use_errno=True).syscall(_SYS_PIDFD_OPEN, pid, 0)
    if handle < 0:
        number = ctypes.get_errno()
        raise OSError(number, os.strerror(number))
    return handle


class Process:
    def __init__(self, command: Sequence[str], log: Path, environment: Mapping[str, str]) -> None:
        self.log = log
        with open(log, "wb") as output:
            self._child = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={**os.environ, **environment},
            )
        self.pid = self._child.pid
        self.handle = _pidfd_open(self.pid)
        self.cpu_seconds = 0.0
        self.memory = 0  # the most anonymous bytes seen
        self.resident = 0  # the most bytes that have been in memory, with the program's code

    @property
    def status(self) -> int | None:
        return self._child.returncode

    def has_ended(self) -> bool:
        return bool(select.select([self.handle], [], [], 0)[0])

    def cpu_so_far(self) -> float:
        """The seconds of a process that still runs. The clock's id is what `clock_getcpuclockid` gives."""
        return time.clock_gettime(~self.pid << 3 | 2)

    def host_sent(self, interface: str) -> int:
        """The bytes that the process's host has sent. Unlike `Lan.sent`, this starts no other process."""
        lines = Path(f"/proc/{self.pid}/net/dev").read_text().replace(":", " ").splitlines()
        return next(int(words[_SENT_COLUMN]) for words in map(str.split, lines) if words[0] == interface)

    def look(self) -> None:
        if self.status is not None:
            return
        for line in Path(f"/proc/{self._child.pid}/status").read_text().splitlines():
            if line.startswith("RssAnon:"):
                self.memory = max(self.memory, int(line.split()[1]) * 1024)
            elif line.startswith("VmHWM:"):
                self.resident = int(line.split()[1]) * 1024
        pid, status, usage = os.wait4(self._child.pid, os.WNOHANG)
        if pid:
            self._child.returncode = os.waitstatus_to_exitcode(status)
            self.cpu_seconds = usage.ru_utime + usage.ru_stime

    def stop(self) -> None:
        for number in (signal.SIGTERM, signal.SIGKILL):
            if self.status is None:
                os.kill(self._child.pid, number)
                select.select([self.handle], [], [], 3)
                self.look()

    def close(self) -> None:
        self.stop()
        os.close(self.handle)


class Crew:
    """Processes that are all stopped at the end of a `with` block. Their output goes to files in `logs`."""

    def __init__(self, logs: Path) -> None:
        self._logs, self._stack = logs, contextlib.ExitStack()
        self.members: list[Process] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def start(self, command: Sequence[str], **environment: str) -> Process:
        process = Process(command, self._logs / f"{len(self.members)}.log", environment)
        self._stack.callback(process.close)
        self.members.append(process)
        return process

    def wait(self, processes: Sequence[Process], seconds: float) -> None:
        """Raises unless they all succeed in time."""
        deadline = time.monotonic() + seconds
        while running := [process.handle for process in processes if process.status is None]:
            if time.monotonic() > deadline:
                raise RuntimeError(f"it did not end within {seconds:g} s")
            select.select(running, [], [], _LOOK_SECONDS)
            for process in self.members:
                process.look()
            if failed := next((process for process in processes if process.status), None):
                last_words = failed.log.read_text(errors="replace").strip()[-300:]
                raise RuntimeError(f"a process ended with status {failed.status}: {last_words}")
