"""What the tests on real sockets and processes share."""

import asyncio
import contextlib
import os
import random
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import pytest

from hushcast import Delivery, HushcastError, RoundReport, Server, invite
from hushcast.cli.group import cli
from hushcast.client.download import Download
from hushcast.content.sources import Source
from hushcast.content.stamps import stamp_of
from hushcast.lab.workloads import stock_all
from hushcast.observer import Observer
from hushcast.protocol.addresses import parse_address
from hushcast.protocol.channel import Channel, tls_context
from hushcast.protocol.tickets import parse_ticket

HUSHCAST = [sys.executable, "-m", "hushcast"]
MB = 1_000_000


def cannot_run(reason):
    if os.environ.get("CI"):
        pytest.fail(reason)
    pytest.skip(reason)


def prose(size, seed=0):
    """Bytes that compress to about a third, and have no chunk in common with those of another seed."""
    rng = random.Random(seed)
    words = np.frombuffer(rng.randbytes(64 * 4), "V4")
    return np.random.default_rng(seed).choice(words, size // 4 + 1).tobytes()[:size]


def source_of(path):
    return Source(str(path.parent), path.name, stamp_of(path.stat()))


def content(folder):
    """Every file below a folder, by name."""
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def assert_holds(folder, library, names):
    """The folder has exactly these files of the library, and nothing half done."""
    found = content(folder)
    assert sorted(found) == sorted(names)
    assert [name for name in names if found[name] != (library / name).read_bytes()] == []


class LocalServer(NamedTuple):
    server: Server
    ticket: str
    reports: list[RoundReport]


class LocalRound(NamedTuple):
    report: RoundReport
    deliveries: list[Delivery]
    folders: list[Path]


@contextlib.asynccontextmanager
async def local_server(library, state, **options):
    """A server in this process, which multicasts on loopback with TTL 0, and a ticket for it."""
    reports, options = [], {"listen": "127.0.0.1:0", "ttl": 0} | options
    async with Server(library, state=state, on_report=reports.append, **options) as server:
        yield LocalServer(server, invite("local", state=state, address=server.address), reports)


def fetch(local, names, into, observer=None, **options):
    return Download(names, into, parse_ticket(local.ticket), observer=observer or Observer(), **options).run()


async def run_round(library, needs, scratch, observers=None, **options):
    """One round with all clients in this process, on one ticket. `observers` goes by client."""
    folders, observers = stock_all(library, needs, scratch), observers or {}
    async with local_server(library, scratch / "state", min_clients=len(needs), rounds=1, **options) as local:
        downloads = (
            fetch(local, each.wants, folder, observers.get(client), cache=scratch / "cache")
            for client, (each, folder) in enumerate(zip(needs, folders, strict=True))
        )
        deliveries = await asyncio.gather(*downloads)
        await local.server.wait()
    return LocalRound(local.reports[0], deliveries, folders)


async def last_words(peer):
    with pytest.raises(HushcastError) as raised:
        async with asyncio.timeout(20):
            while True:
                await peer.receive()
    return str(raised.value)


async def stranger(local):
    return Channel(
        *await asyncio.open_connection(*parse_address(local.server.address)), tls_context(server=False)
    )


def _holds(condition):
    """A condition may read a folder that is being updated. If a name vanishes under it, it is asked again."""
    try:
        return condition()
    except FileNotFoundError:
        return False


async def eventually(condition, seconds=30):
    async with asyncio.timeout(seconds):
        while not _holds(condition):
            await asyncio.sleep(0.01)


def wait_until(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not _holds(condition):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)


class Recorder(Observer):
    """Keeps a client's grant and all that it hears."""

    def __init__(self):
        self.grant, self.batches = None, []

    def on_grant_received(self, catalogue, grant):
        self.grant = grant

    def on_datagrams_received(self, datagrams):
        self.batches.append(datagrams.copy())
        return datagrams


class OnGrant(Observer):
    """Does something once, between a client's grant and its first report."""

    def __init__(self, action):
        self._actions = [action]

    def on_grant_received(self, catalogue, grant):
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
        defaults = {"--state": "state", "--listen": listen, "--ttl": 1 if prefix else 0, "--report": "-"}
        flags += tuple(word for pair in defaults.items() if pair[0] not in flags for word in pair)
        process = self.start("serve", library, *flags, prefix=prefix)
        while " not serving " in (line := process.stderr.readline()):
            pass
        assert " serving " in line, line
        return process, line.split(" on ")[1].split()[0]


def check_usage(line):
    """Raises `click.UsageError` unless this is a command with flags that it takes."""
    name, *arguments = shlex.split(re.sub(r" [>#|].*", "", line))
    command = cli.get_command(click.Context(cli), name)
    command.make_parser(click.Context(command)).parse_args(arguments)


def finish(process, seconds=90):
    out, err = process.communicate(timeout=seconds)
    assert "Traceback" not in err, err
    return subprocess.CompletedProcess(process.args, process.returncode, out, err)
