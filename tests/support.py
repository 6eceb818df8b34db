"""What the tests on real sockets and processes share."""

import asyncio
import contextlib
import os
import subprocess
import sys
import time

from hushcast.client.download import Download
from hushcast.client.transfer import Tap
from hushcast.protocol.tickets import parse_ticket

HUSHCAST = [sys.executable, "-m", "hushcast"]
MB = 1_000_000


def content(folder):
    """Every file below a folder, by name."""
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_holds(folder, library, names):
    """The folder has exactly these files of the library, and nothing half done."""
    found = content(folder)
    assert sorted(found) == sorted(names)
    assert [name for name in names if found[name] != (library / name).read_bytes()] == []


def fetch(local, names, into, tap=None, **options):
    return Download(names, into, parse_ticket(local.ticket), tap=tap or Tap()).run(**options)


async def eventually(condition, seconds=30):
    async with asyncio.timeout(seconds):
        while not condition():
            await asyncio.sleep(0.01)


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


class Recorder(Tap):
    """Keeps a client's grant and all that she hears."""

    def __init__(self):
        self.grant, self.batches = None, []

    def granted(self, catalogue, grant):
        self.grant = grant

    def filter(self, datagrams):
        self.batches.append(datagrams.copy())
        return datagrams


class OnGrant(Tap):
    """Does something once, between a client's grant and her first report."""

    def __init__(self, action):
        self._actions = [action]

    def granted(self, catalogue, grant):
        while self._actions:
            self._actions.pop()()


def journaled(folder):
    """Whether a part of some file is verified and noted for a resume."""
    with contextlib.suppress(FileNotFoundError):
        return any(path.stat().st_size > 16 for path in (folder / ".hushcast").glob("*.spans"))


class Commands(contextlib.ExitStack):
    """Runs `hushcast` in processes, which are killed at the end of the test."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder

    def start(self, *arguments, ticket=None, prefix=(), **options):
        environment = {key: value for key, value in os.environ.items() if key != "HUSHCAST_TICKET"}
        process = subprocess.Popen(
            [*prefix, *HUSHCAST, *map(str, arguments)],
            cwd=self.folder,
            env=environment | ({"HUSHCAST_TICKET": ticket} if ticket else {}),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )
        self.enter_context(process)
        self.callback(process.kill)
        return process

    def run(self, *arguments, **options):
        return finish(self.start(*arguments, **options))

    def serve(self, library, *flags, listen="127.0.0.1:0", prefix=()):
        """Returns the process and its address, once it serves."""
        ttl = 1 if prefix else 0
        flags = ["--state", "state", "--listen", listen, "--ttl", ttl, "--report", "-", *flags]
        process = self.start("serve", library, *flags, prefix=prefix)
        line = process.stderr.readline()
        assert " serving " in line, line
        return process, line.split(" on ")[1].split()[0]


def finish(process, seconds=90):
    out, err = process.communicate(timeout=seconds)
    assert "Traceback" not in err, err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)
