"""A server with a small library, and folders that mirror it: once, or as followers."""

import asyncio
import contextlib

import pytest

import hushcast
from hushcast.client.storage.writer import FolderWriter
from hushcast.concurrency import cancel_and_wait
from hushcast.server.fleet.status_socket import ask
from tests.client.folders import write_files
from tests.e2e.fleet.trees import described
from tests.support import eventually, local_server


class Site:
    def __init__(self, top, local):
        self.top, self.library, self.into, self.local = top, top / "library", top / "into", local

    async def sync(self, *names, ticket=None, **options):
        return await hushcast.sync(names, into=self.into, ticket=ticket or self.local.ticket, **options)

    def invite(self, **limits):
        return hushcast.invite("guest", state=self.top / "state", address=self.local.server.address, **limits)

    async def failures(self, *names, **options):
        """Of a `sync` that must fail: each name that failed, with its error."""
        with pytest.raises(hushcast.SyncError) as raised:
            await self.sync(*names, **options)
        return {change.name: change.error for change in raised.value.update.changes if change.error}

    def assert_alike(self):
        assert described(self.into) == described(self.library)


@contextlib.asynccontextmanager
async def site_in(top, **settings):
    write_files(top / "library", {"docs/a": b"a", "docs/old/b": b"b", "c": b"c"})
    async with local_server(top / "library", top / "state", max_wait=0, **settings) as local:
        yield Site(top, local)


class Killed(BaseException):
    """Stands for a signal that ends the process between two steps on the disk."""


@contextlib.contextmanager
def killed_after(steps):
    def dying(step):
        def counted(*arguments, **options):
            nonlocal steps
            if (steps := steps - 1) < 0:
                raise Killed
            return step(*arguments, **options)

        return counted

    making = ("make_folder", "make_node", "make_hard_link", "open_to_change", "set_folder_mode_and_time")
    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Killed):
        for step in (*making, "rename", "exchange", "remove"):
            patch.setattr(FolderWriter, step, dying(getattr(FolderWriter, step)))
        yield


def actions(update):
    return {change.name: change.action for change in update.changes}


class Fleet:
    def __init__(self, top, local):
        self.top, self.library, self.local = top, top / "library", local
        self.tasks, self.updates = {}, {}

    async def add(self, name, *names, **options):
        """Start a follower, and wait for its first update."""
        self.start(name, *names, **options)
        await eventually(
            lambda: self.updates[name] or (self.tasks[name].done() and self.tasks[name].result())
        )

    async def status(self, **question):
        return await asyncio.to_thread(ask, self.top / "state", **question)

    async def machines(self):
        return [machine for ticket in (await self.status())["tickets"] for machine in ticket["machines"]]

    async def until_shown(self, *states):
        """Wait until `status` shows just these pairs of a state and a cause."""
        async with asyncio.timeout(30):
            while [(each["state"], each["cause"]) for each in await self.machines()] != list(states):
                await asyncio.sleep(0.02)

    def start(self, name, *names, **options):
        options = {"ticket": self.local.ticket, "into": self.top / name, "delete": True} | options
        self.updates[name] = []
        self.tasks[name] = asyncio.create_task(
            hushcast.follow(names, on_update=self.updates[name].append, **options)
        )

    async def have(self, name):
        await eventually(
            lambda: all(
                any(change.name == name for update in each for change in update.changes)
                for each in self.updates.values()
            )
        )


@contextlib.asynccontextmanager
async def fleet_in(top, **settings):
    if not (top / "library").exists():
        write_files(top / "library", {"docs/first": b"1"})
    async with local_server(top / "library", top / "state", **{"max_wait": 0} | settings) as local:
        fleet = Fleet(top, local)
        try:
            yield fleet
        finally:
            assert await cancel_and_wait(list(fleet.tasks.values())) == []
