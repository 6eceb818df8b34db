"""Decides which links and switches of a plan may be made, and in which order, so that no link breaks."""

from collections import defaultdict
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

from hushcast.client.planning.plan import Plan
from hushcast.client.planning.routes import Route, follow, node_in
from hushcast.client.results import Failure
from hushcast.content.names import all_parents, nearest_in
from hushcast.content.scanning import ROOT, SPECIAL, Node
from hushcast.protocol.causes import Cause

WAITS = Failure(Cause.OTHER, "it is left as it is, until the names that have failed are in place")


class SwitchOrder(NamedTuple):
    """The switches to make, in order, and the switches and new links that are held back."""

    switches: list[str]
    held: dict[str, Failure]


def order_switches(plan: Plan, failed: Collection[str]) -> SwitchOrder:
    """`failed` are the names that could not be made like the library's."""
    if plan.refusal:
        failed = {*failed, ROOT}
    if not plan.switches and not failed:
        return SwitchOrder([], {})
    trees = _Trees(plan, failed)
    held = {name: failure for name in plan.switches if (failure := _lost_destination(trees, name))}
    held |= dict.fromkeys(_find_waiting(trees, {*failed, *held}), WAITS)
    ordered, breaking = _order_harmlessly(trees, plan.switches.difference(failed, held), held)
    if failed or held:
        return SwitchOrder(ordered, held | dict.fromkeys(breaking, WAITS))
    return SwitchOrder(ordered + breaking, held)  # these depend on each other, so none can go first


class _Trees:
    """Follows links in the library, and in the folder as it is before, during and after the update."""

    def __init__(self, plan: Plan, failed: Collection[str]) -> None:
        self.plan = plan
        self._failed = failed
        self._deleted = set(plan.deletions)

    def in_library(self, name: str) -> Route:
        return follow(name, self.plan.target.in_library, [*self.plan.local.roots, *self.plan.target.roots])

    def before(self, name: str) -> Route:
        return follow(name, self.plan.local.lookup, self.plan.local.roots)

    def during(self, name: str, unswitched: Collection[str]) -> Route:
        """Once all that is new has been added, and all switches but these have been made."""

        def lookup(each: str) -> Node | None:
            is_old = each in unswitched or each in self._failed
            return self.plan.local.lookup(each) if is_old else self._new_or_old(each)

        return follow(name, lookup, self.plan.local.roots)

    def after(self, name: str) -> Route:
        """Once an update has succeeded."""
        return follow(
            name,
            lambda each: None if each in self._deleted else self._new_or_old(each),
            self.plan.local.roots,
        )

    def _new_or_old(self, name: str) -> Node | None:
        plan = self.plan
        node = node_in(name, plan.target.files, plan.target.nodes) or plan.local.lookup(name)
        # A folder above the selection is made for it.
        return node or (plan.target.in_library(name) if name in self._selected_parents else None)

    @cached_property
    def _selected_parents(self) -> set[str]:
        return all_parents([*self.plan.target.files, *self.plan.target.nodes])

    def is_partly_selected(self, name: str) -> bool:
        return name == ROOT or name in self.plan.target or name in self._selected_parents


def _lost_destination(trees: _Trees, name: str) -> Failure | None:
    """Why a link must not replace what works: it leads somewhere in the library that the folder lacks."""
    target, local = trees.plan.target, trees.plan.local
    if target.kind_of(name) != "link" or trees.before(name).is_broken:
        return None
    route = trees.in_library(name)
    if route.end is None or (route.is_broken and target.is_visible(route.end)):
        return None  # the library itself says that it leads elsewhere, or nowhere
    if trees.after(name).end is None or target.in_library(route.end) == SPECIAL:
        return None  # no selection could bring what it leads to
    is_incomplete = not trees.is_partly_selected(route.end) and any(
        nearest_in(file, [route.end]) and file not in local.scan.files and not target.is_excluded(file, False)
        for file in target.library.files
    )
    if trees.after(name).is_broken or is_incomplete:
        return Failure(
            Cause.LINK_TARGET,
            f"it is now a link to {route.end!r}, which is not here; select that too, or pass --copy-links",
        )
    return None


def _find_waiting(trees: _Trees, failed: set[str]) -> set[str]:
    """The switches and new links that lead to something that has failed or waits, or would delete."""
    plan = trees.plan
    new_links = {name for name, change in plan.changes.items() if change.kind == "link"}
    new_links = {name for name in new_links if name in plan.switches or not plan.local.lookup(name)}
    routes = {name: trees.in_library(name) for name in new_links - failed}
    stuck = set(failed)
    if failed:  # deletions wait, and so do the switches that would take a folder's contents along
        stuck |= plan.switches & all_parents([*plan.local.scan.files, *plan.local.scan.nodes])
    while stuck:
        incomplete = stuck | all_parents(stuck) | {ROOT}
        more = (plan.switches & incomplete) | {
            name
            for name, route in routes.items()
            if route.end in incomplete or not stuck.isdisjoint(route.names)
        }
        if more <= stuck:
            break
        stuck |= more
    return stuck - failed


def _order_harmlessly(
    trees: _Trees, switches: Collection[str], held: Collection[str]
) -> tuple[list[str], list[str]]:
    """The switches in an order in which none breaks a link, and those for which there is no such order."""
    local, deleted = trees.plan.local, set(trees.plan.deletions)
    guarded = [
        name
        for name, node in local.scan.nodes.items()
        if node.kind == "link" and name not in deleted
        if not trees.before(name).is_broken and not trees.after(name).is_broken
    ]
    users = defaultdict(set)  # by name: the guarded links whose routes pass it
    for link in guarded:
        for name in trees.before(link).names:
            users[name].add(link)

    ordered: list[str] = []
    unswitched = {*switches, *held}
    # The deepest go first, so that a folder is complete before a link is switched to it.
    waiting = sorted(switches, key=lambda name: (-name.count("/"), name))
    while True:
        count = len(ordered)
        for switch in waiting:
            unswitched.remove(switch)
            routes = {link: trees.during(link, unswitched) for link in users[switch]}
            if any(route.is_broken for route in routes.values()):
                unswitched.add(switch)
                continue
            ordered.append(switch)
            for link, route in routes.items():
                for name in route.names:
                    users[name].add(link)
        waiting = [switch for switch in waiting if switch in unswitched]
        if len(ordered) == count:
            return ordered, waiting
