"""Works out what an update would change, for a dry run."""

import threading
from pathlib import Path

from hushcast.client.mirroring.guard import FolderGuard
from hushcast.client.mirroring.inspection import inspect
from hushcast.client.mirroring.options import MirrorOptions
from hushcast.client.mirroring.plan import Result, Step, plan_changes
from hushcast.client.mirroring.switches import order_switches
from hushcast.client.mirroring.target import Target
from hushcast.client.storage.holdings import HashCaches, survey
from hushcast.client.storage.shortfall import is_in_place
from hushcast.client.sync_results import Change
from hushcast.content.names import nearest_in
from hushcast.protocol.catalogue import algorithm_in


def preview(
    folder: Path,
    caches: HashCaches,
    target: Target,
    options: MirrorOptions,
    guard: FolderGuard,
    stop: threading.Event,
) -> Result:
    """Only the hash cache is written."""
    guard.check_disks()
    local = inspect(folder, target, stop)
    collisions = {name: ours for name, ours in local.aliases.items() if not local.may_respell(name, target)}
    plan = plan_changes(target, local._replace(aliases=collisions), options)
    if options.deletes:
        guard.check_deletions(plan)
    hashes = survey(
        local.scan.files, plan.files, caches.of(algorithm_in(plan.files)), stop, suspects=()
    ).hashes
    caches.close()
    failures = order_switches(plan, plan.failures).held | plan.failures
    outdated = {each.name: Step("file", "updated") for each in plan.files if not is_in_place(each, hashes)}
    steps = outdated | plan.changes
    changes = {name: Change(name, *step) for name, step in steps.items() if not nearest_in(name, failures)}
    if not failures:
        changes |= {name: Change(name, local.kind_of(name), "deleted") for name in plan.deletions}
    return plan.result(changes, failures)
