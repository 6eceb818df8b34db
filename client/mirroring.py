"""Makes one update of a mirror after another, and keeps what the next needs to know of the last.

A *full* update looks at all of the folder. A follower's updates are *quick* where they can be, and look only
at the names that have changed. Now and then it makes a full one, which puts right what others have changed.
"""

import math
import threading
import time
from dataclasses import dataclass, field
from functools import partial

from hushcast.client.arguments import Arguments
from hushcast.client.baseline import Baseline
from hushcast.client.connection import Connection
from hushcast.client.hook import OwedHook
from hushcast.client.planning.holdings import survey
from hushcast.client.planning.inspection import inspect
from hushcast.client.planning.plan import Plan, Result, Step, add_steps, plan_changes
from hushcast.client.planning.policy import Policy
from hushcast.client.planning.switches import order_switches
from hushcast.client.planning.target import Target
from hushcast.client.receiving.transfer import TransferStats
from hushcast.client.results import StuckError
from hushcast.client.storage.folder_update import FolderUpdate
from hushcast.client.updating import Updater
from hushcast.concurrency import call_in_thread, in_thread
from hushcast.content.hashes import HashCache
from hushcast.content.names import nearest_in

# A follower makes a full update after so many seconds, or so many times what a scan of the folder takes.
_CHECK_SECONDS = 60.0
_CHECK_FACTOR = 500


@dataclass
class UpdateProgress:
    """What has been done since the last complete update, over however many tries and connections."""

    changes: dict[str, Step] = field(default_factory=dict)
    stats: TransferStats = field(default_factory=TransferStats)
    reused_bytes: int = 0


class Mirror:
    """Keeps a folder like the library. `check_at` is when a full update is due."""

    def __init__(self, arguments: Arguments, policy: Policy, hook: OwedHook | None) -> None:
        self._into = arguments.into
        self._updater = Updater(arguments, policy)
        self._hook = hook
        self._baseline: Baseline | None = None  # if the last update has succeeded
        self._is_flushed = False  # the last update has come to its end
        self._progress = UpdateProgress()
        self.check_at = math.inf

    def close(self) -> None:
        self._updater.caches.close()

    async def preview(self, connection: Connection) -> tuple[Result, UpdateProgress]:
        """What an update would change. Only caches are written."""
        target = await self._updater.choose(connection)
        cache = await call_in_thread(self._updater.hash_cache, connection)
        plan = await in_thread(partial(self._plan_without_changing, target, cache))
        failures = order_switches(plan, plan.failures).held | plan.failures
        steps = {name: step for name, step in plan.changes.items() if not nearest_in(name, failures)}
        if target.policy.all_or_nothing and (failures or plan.refusal):
            steps = {}
        elif not failures:
            steps |= {name: Step(plan.local.kind_of(name), "deleted") for name in plan.deletions}
        return plan.result(steps, failures), UpdateProgress(steps)

    async def update(self, connection: Connection, *, will_follow: bool) -> tuple[Result, UpdateProgress]:
        baseline, self._baseline = self._baseline, None
        if baseline and time.monotonic() < self.check_at:
            update, result = await self._try(connection, baseline)
            if update.is_quick and result.failures:  # perhaps because of names that it has not looked at
                update, result = await self._try(connection, None)
        else:
            self.check_at = time.monotonic() + _CHECK_SECONDS  # in case it raises
            update, result = await self._try(connection, None)
        if baseline and update.is_quick:
            result = result._replace(
                left_out=baseline.left_out, warnings=[*baseline.warnings, *result.warnings]
            )
        else:
            self.check_at = time.monotonic() + max(_CHECK_SECONDS, _CHECK_FACTOR * update.looking_seconds)
        if self._hook:
            result.warnings.extend(self._hook.loop_warnings(update.plan, update.changes))
        if will_follow and not result.failures:
            self._baseline = await call_in_thread(Baseline.after, update.plan, result, baseline)
        progress, self._progress = self._progress, UpdateProgress()
        return result, progress

    async def _try(self, connection: Connection, baseline: Baseline | None) -> tuple[FolderUpdate, Result]:
        """With a baseline, the update is a quick one if it can be."""
        updater, stats = self._updater, self._progress.stats
        may_be_unflushed, self._is_flushed = not self._is_flushed, False
        update = None
        try:
            await call_in_thread(updater.guard.check_disks)
            async with updater.locked(self._hook.before_changing if self._hook else None) as update:
                choose = partial(updater.choose, connection, baseline)
                async with updater.fetching(update, connection, stats, choose, baseline):
                    result = await updater.apply(update, may_be_unflushed=may_be_unflushed)
                connection.confirm(intact=not result.failures)
        except StuckError:
            if update is None and connection.has_listing:  # or a follower is told of the same change at once
                await connection.browse_tree(updater.catalogue_cache)
            raise
        finally:
            if update:
                await call_in_thread(self._take_account, update)
        self._is_flushed = True
        return update, result

    def _plan_without_changing(self, target: Target, cache: HashCache, stop: threading.Event) -> Plan:
        self._updater.guard.check_disks()
        local = inspect(self._into, target, stop)
        collisions = {
            name: ours for name, ours in local.aliases.items() if not local.may_respell(name, target)
        }
        holdings = survey(target, local, cache, stop, will_compare=False)
        cache.save()
        plan = plan_changes(target, local._replace(aliases=collisions), holdings)
        self._updater.guard.check_deletions(plan)
        return plan

    def _take_account(self, update: FolderUpdate) -> None:
        progress = self._progress
        progress.changes = add_steps(progress.changes, update.changes)
        progress.reused_bytes += update.job.reused_bytes
        if update.has_begun:
            update.cache.save_if_worthwhile()
        if self._hook:
            self._hook.after_changing(update.changes)
