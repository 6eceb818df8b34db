"""One run of `sync`: an update of the folder, or one after another for as long as it follows."""

import asyncio
import logging
import math
import time
from collections.abc import Awaitable, Callable, Collection
from functools import partial
from operator import attrgetter
from typing import NoReturn

from hushcast.client import legacy
from hushcast.client.arguments import Arguments
from hushcast.client.connection import Connection, State
from hushcast.client.enrolment import Enrolment
from hushcast.client.hook import HookTimeoutError, OwedHook, RunHook
from hushcast.client.mirroring import Mirror, UpdateProgress
from hushcast.client.planning.holdings import cache_path
from hushcast.client.planning.plan import Result
from hushcast.client.planning.policy import Policy
from hushcast.client.planning.switches import WAITS
from hushcast.client.reconnecting import with_connection
from hushcast.client.results import Change, StuckError, SyncError, Update
from hushcast.concurrency import call_in_thread, closing_in_thread
from hushcast.errors import HushcastError, InputError, ProtocolError, RefusedError, printable
from hushcast.protocol.causes import Cause

log = logging.getLogger("hushcast")

_PAUSE_SECONDS = 5.0  # before a follower connects again after a fault
_SHOWN_WARNINGS = 20

OnUpdate = Callable[[Update], object]


class _EndedError(Exception):
    """The server has ended a follower's connection, after it had let the follower in."""


class Syncer:
    """Keeps a folder like what the arguments choose of the library."""

    def __init__(
        self, arguments: Arguments, policy: Policy, hook: RunHook | None = None, machine: str | None = None
    ) -> None:
        """`machine` is the name under which it follows. Raises `InputError` if that is not usable."""
        self._arguments = arguments
        self._is_archive = policy.archive
        policy.excludes.warn_of_paths_into(arguments.into)
        self._enrolment = Enrolment(arguments, policy, machine)
        record = cache_path(arguments.into, arguments.cache).with_suffix(
            f".{self._enrolment.part.hex()}.owed"
        )
        self._hook = OwedHook(record, hook) if hook else None
        self._warnings: Collection[str] = ()  # of the last update, so that a follower gives each once
        self._stuck_on = Cause.OTHER  # why the last update failed, if it did
        self._mirror = Mirror(arguments, policy, self._hook)
        self._is_only_checking = False  # the follower has not been told of a change

    async def once(self, *, dry_run: bool) -> Update:
        """It leaves the hook to `run_hook`."""
        work = self._preview if dry_run else partial(self._update, will_follow=False)
        return await with_connection(self._arguments.ticket, self._arguments.retry, work)

    async def run_hook(self) -> None:
        """Run the hook if it is owed, for this run's changes or an earlier one's. It may raise."""
        if self._hook:
            await self._hook.run_if_owed()

    async def follow(self, on_update: OnUpdate) -> NoReturn:
        """Ends only if the server will not let the client in, or `on_update` raises."""
        async with closing_in_thread(self._mirror):
            while True:
                try:
                    await with_connection(
                        self._arguments.ticket, math.inf, partial(self._follow_on, on_update)
                    )
                except (ProtocolError, _EndedError) as error:
                    log.error("%s; connecting again", printable(str(error)))
                    await asyncio.sleep(_PAUSE_SECONDS)

    async def _follow_on(self, on_update: OnUpdate, connection: Connection) -> None:
        """Returns if the folder is due for a check, and the server allows that only on a new connection."""
        connection.refuse_if_strict("--follow", "a follower would take part just when its own files change")
        self._agree_with(connection)
        connection.channel.post(await call_in_thread(self._enrolment.message, connection.interface()))
        try:
            while True:
                update_cause = await self._try_update(connection, on_update)
                hook_cause = await self._try_hook(connection)
                seconds = self._mirror.check_at - time.monotonic()
                is_told = await connection.wait_for_change(hook_cause or update_cause, seconds)
                self._is_only_checking = not is_told
                if not (is_told or connection.features.rechecks):
                    return
        except RefusedError as error:  # if the ticket is the cause, the next connection is refused too
            raise _EndedError(error) from None

    async def _try_update(self, connection: Connection, on_update: OnUpdate) -> Cause | None:
        """Returns why the update has failed, if it has."""
        try:
            update = await self._update(connection, will_follow=True)
        except (InputError, SyncError) as error:
            log.error("the update failed, and will be tried again: %s", printable(str(error)))
            if connection.state is State.GRANTED:
                connection.confirm(intact=False)
            if isinstance(error, SyncError):
                return self._stuck_on
            return error.cause if isinstance(error, StuckError) else Cause.OTHER
        if self._is_only_checking and not update.changes:
            return None
        if isinstance(result := on_update(update), Awaitable):
            await result
        return None

    async def _try_hook(self, connection: Connection) -> Cause | None:
        try:
            if self._hook:
                await self._hook.run_if_owed(on_start=connection.announce_hook)
        except HushcastError as error:
            log.error("%s", printable(str(error)))
            return Cause.HOOK_TIMED_OUT if isinstance(error, HookTimeoutError) else Cause.HOOK_FAILED
        return None

    async def _update(self, connection: Connection, *, will_follow: bool) -> Update:
        self._agree_with(connection)
        if self._hook:
            await self._hook.begin()
        return self._as_update(*await self._mirror.update(connection, will_follow=will_follow))

    async def _preview(self, connection: Connection) -> Update:
        self._agree_with(connection)
        return self._as_update(*await self._mirror.preview(connection))

    def _agree_with(self, connection: Connection) -> None:
        """Raises `RefusedError` if the server cannot do what is asked."""
        legacy.require_sync(connection.features)
        if self._is_archive and not connection.features.archive:
            raise RefusedError(
                "the server does not offer --archive; start it with `serve --archive`, after an upgrade if "
                "it is 0.3.0 or older"
            )
        connection.wants_archive = self._is_archive

    def _as_update(self, result: Result, progress: UpdateProgress) -> Update:
        """Raises `SyncError` if anything has failed."""
        self._warn(result.warnings)
        done = (Change(name, *step) for name, step in progress.changes.items() if name not in result.failures)
        stats = progress.stats
        update = Update(
            changes=tuple(sorted([*done, *result.failed], key=attrgetter("name"))),
            received_bytes=stats.received_bytes,
            saved_bytes=stats.saved_bytes(progress.reused_bytes),
            fallback=stats.fallback,
            left_out=result.left_out,
        )
        if result.failures:
            # A name that only waits for others is not the one to put right.
            first = min(result.failures, key=lambda name: (result.failures[name] is WAITS, name))
            self._stuck_on = result.failures[first].cause
            raise SyncError(update, first)
        return update

    def _warn(self, warnings: Collection[str]) -> None:
        new = [each for each in warnings if each not in self._warnings]
        self._warnings = set(warnings)
        for warning in new[:_SHOWN_WARNINGS]:
            log.warning("%s", printable(warning))
        if len(new) > _SHOWN_WARNINGS:
            log.warning(
                "%d more warnings are not shown; --json lists all that is left out",
                len(new) - _SHOWN_WARNINGS,
            )
