"""Works out what an update would change, for a dry run."""

import threading
from pathlib import Path

from hushcast.client.planning.guard import FolderGuard
from hushcast.client.planning.holdings import survey
from hushcast.client.planning.inspection import Probe, inspect
from hushcast.client.planning.plan import Result, Step, plan_changes
from hushcast.client.planning.switches import order_switches
from hushcast.client.planning.target import Target
from hushcast.content.hashes import HashCache
from hushcast.content.names import nearest_in


def preview(
    folder: Path, target: Target, cache: HashCache, guard: FolderGuard, stop: threading.Event
) -> tuple[dict[str, Step], Result]:
    """The steps that would be taken, by name, and the result. Only caches are written."""
    guard.check_disks()
    local = inspect(folder, target, stop)
    collisions = {name: ours for name, ours in local.aliases.items() if not local.may_respell(name, target)}
    holdings = survey(target, local, cache, stop, will_compare=False)
    cache.save()
    plan = plan_changes(target, local._replace(aliases=collisions), holdings, Probe(folder))
    guard.check_deletions(plan)
    failures = order_switches(plan, plan.failures).held | plan.failures
    steps = {name: step for name, step in plan.changes.items() if not nearest_in(name, failures)}
    if not failures:
        steps |= {name: Step(local.kind_of(name), "deleted") for name in plan.deletions}
    return steps, plan.result(steps, failures)
