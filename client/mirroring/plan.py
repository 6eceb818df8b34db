"""Works out the changes that make a folder like its target, apart from which files have other bytes."""

import functools
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hushcast.client.mirroring.options import MirrorOptions
from hushcast.client.mirroring.routes import follow, node_in
from hushcast.client.mirroring.target import Target
from hushcast.client.results import UNAVAILABLE, Failure, StuckError
from hushcast.client.storage.folder import NO_FOLDER
from hushcast.client.sync_results import Change, Kind
from hushcast.content.names import all_parents, nearest_in, parents
from hushcast.content.scanning import ROOT, UNREADABLE, Node, Scan, usual_mode
from hushcast.content.stamps import fields_of, is_executable
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.causes import Cause

NOT_EMPTY = Failure(
    Cause.IN_THE_WAY, "a folder that is not empty has that name; move it away, or pass --delete"
)
SAME_NAME = Failure(Cause.IN_THE_WAY, "this disk takes it for another name, as it ignores case; exclude one")
_HOLDS_KEPT = Failure(
    Cause.IN_THE_WAY, "a folder with excluded names or a mount in it has that name; move it away"
)
_EXCLUDED = Failure(Cause.IN_THE_WAY, "something that is excluded has that name; move it away")
_MOUNT = Failure(
    Cause.IN_THE_WAY, "it is another mount, so it is left alone; name it to fill it, or exclude it"
)
_EMPTY_LIBRARY = Failure(
    Cause.EMPTY_LIBRARY, "the library is empty there, as when a disk is not mounted, so nothing is deleted"
)


class LocalTree(NamedTuple):
    """What the client's folder holds."""

    scan: Scan
    named_mounts: Collection[str]  # which are treated like any folder
    other_mounts: Collection[str]  # which are among the scan's excluded names
    aliases: dict[str, str]  # a wanted name, with the name that is there and that the disk takes it for
    roots: Collection[str]  # the folder's absolute paths

    def lookup(self, name: str) -> Node | None:
        return UNREADABLE if name in self.scan.excluded else node_in(name, self.scan.files, self.scan.nodes)

    def kind_of(self, name: str) -> Kind:
        node = self.lookup(name)
        return node.kind if node and (node.kind == "folder" or node.kind == "link") else "file"

    def may_respell(self, wanted: str, target: Target) -> bool:
        """Whether the alias of a wanted name may get its spelling. Otherwise the two collide.

        What is excluded below the alias must still be excluded afterwards.
        """
        ours = self.aliases[wanted]
        kept = [name for name in self.scan.excluded if nearest_in(name, [ours])]
        return not target.in_library(ours) and all(
            name != ours
            and target.is_excluded(wanted + name.removeprefix(ours), self._is_folder(name, target))
            for name in kept
        )

    @staticmethod
    def _is_folder(excluded: str, target: Target) -> bool:
        """A scan does not tell, but a name that would not be excluded as a file must be a folder."""
        return not target.is_excluded(excluded, is_folder=False)

    def mode_of(self, file: str) -> int:
        node = self.scan.nodes.get(file)
        return node.mode if node else usual_mode(is_executable(self.scan.files[file].stamp))


class Result(NamedTuple):
    """What has become of a plan, by name. `warnings` are about what is no failure, and should be known."""

    changes: dict[str, Change]  # with those that have failed
    failures: dict[str, Failure]
    left_out: tuple[str, ...]
    warnings: list[str]


class Step(NamedTuple):
    """A `Change` that is still to be made, without its name."""

    kind: Kind
    action: Literal["created", "updated"]


_shared_step = functools.cache(Step)


@dataclass
class Plan:
    """All that one update is to do. Nothing at or below a name in `failures` is in any other field.

    A *switch* is a change that takes something away: a link gets another target, or a name gets another kind.
    """

    target: Target
    local: LocalTree
    changes: dict[str, Step] = field(default_factory=dict)  # all that differs other than in its bytes
    switches: set[str] = field(default_factory=set)  # some of those
    files: list[Entry] = field(default_factory=list)  # all, for their bytes to be compared
    deletions: list[str] = field(default_factory=list)  # links first, and each name before its folder
    refusal: Failure | None = None  # why nothing is deleted, though there is something to delete
    failures: dict[str, Failure] = field(default_factory=dict)

    def result(self, changes: dict[str, Change], failures: dict[str, Failure]) -> Result:
        target = self.target
        warnings = [f"left out {name}, {reason}" for name, reason in sorted(target.left_out.items())]
        warnings += [f"nothing in the library matches {pattern!r}" for pattern in target.unmatched]
        if failures and (waiting := [name for name in self.deletions if name not in changes]):
            warnings.append(f"names that are deleted only once nothing fails: {len(waiting):,}")
        failures = failures | ({ROOT: self.refusal} if self.refusal else {})
        failed = {
            name: Change(name, self._kind_of(name), "failed", why.message) for name, why in failures.items()
        }
        return Result(
            changes | failed if failed else changes, failures, tuple(sorted(target.left_out)), warnings
        )

    def _kind_of(self, name: str) -> Kind:
        kind = "folder" if name == ROOT else self.target.kind_of(name) or self.local.kind_of(name)
        return "folder" if kind == "folder" else "link" if kind == "link" else "file"


def plan_changes(target: Target, local: LocalTree, options: MirrorOptions) -> Plan:
    """Raises `StuckError` if the selection stands for nothing at all."""
    plan = Plan(target, local)
    extras = _find_extras(target, local) if options.deletes else set()
    if target.matches_nothing and not extras:
        raise StuckError(Cause.NO_MATCH, target.no_match_error())
    if _looks_unmounted(target, extras):
        plan.failures = {ROOT: _EMPTY_LIBRARY}
        return plan
    plan.failures = _find_obstacles(target, local, extras, options)
    if options.max_delete is not None and len(extras) > options.max_delete:
        plan.refusal = Failure(
            Cause.TOO_MANY_DELETIONS,
            f"nothing is deleted, since {len(extras):,} names would go and --max-delete is "
            f"{options.max_delete:,}; check the library, or raise the limit",
        )
    else:
        plan.deletions = sorted(extras, key=lambda name: (_route_length(name, local), name), reverse=True)

    plan.files = list(target.files.values())
    if plan.failures:
        plan.files = [entry for entry in plan.files if not nearest_in(entry.name, plan.failures)]
    for name in _differing_files(plan):
        _add_step(plan, name, "file")
    for name, node in target.nodes.items():
        is_left_alone = name in local.other_mounts or nearest_in(name, plan.failures)
        if (node.kind == "folder" or node.kind == "link") and not is_left_alone:
            ours = local.lookup(name)
            if ours and node.kind == "folder":  # its time alone does not count, since any change moves that
                ours = ours._replace(mtime_ns=node.mtime_ns)
            if ours != node:
                _add_step(plan, name, node.kind)
    return plan


def _route_length(name: str, local: LocalTree) -> int:
    """A link has a longer route than any link that it leads through. Other names count as 0."""
    return len(follow(name, local.lookup, local.roots).names) if local.kind_of(name) == "link" else 0


def _differing_files(plan: Plan) -> Iterator[str]:
    """The plan's files that are absent, or have another size, time or mode."""
    sources, our_nodes, their_nodes = plan.local.scan.files, plan.local.scan.nodes, plan.target.nodes
    for entry in plan.files:
        name = entry.name
        if (source := sources.get(name)) is not None:
            size, mtime_ns, _, _, executable = fields_of(source.stamp)
            if (
                size == entry.size
                and mtime_ns == entry.mtime_ns
                and executable == entry.executable
                and our_nodes.get(name) == their_nodes.get(name)  # for a mode that is unusual
            ):
                continue
        yield name


def _add_step(plan: Plan, name: str, kind: Kind) -> None:
    ours = plan.local.lookup(name)
    plan.changes[name] = _shared_step(kind, "updated" if ours else "created")
    if ours and (ours.kind != kind or (kind == "link" and ours.target != plan.target.nodes[name].target)):
        plan.switches.add(name)


def _find_extras(target: Target, local: LocalTree) -> set[str]:
    """The selected names that the library lacks. A folder stays if it holds something that must."""
    scan = local.scan
    # What lies below these is not known to be gone from the library.
    unknown = {
        name
        for name, node in target.library.nodes.items()
        if node.kind in (*UNAVAILABLE, "special") or (node.kind == "link" and name not in target)
    }
    kept = {ROOT, *local.named_mounts} | all_parents([*scan.excluded, *target.own_names, *local.named_mounts])
    return target.select(
        name
        for name in (*scan.files, *scan.nodes)
        if name not in target.files
        and not target.is_offered(name)
        and name not in kept
        and not nearest_in(name, unknown)
    )


def _looks_unmounted(target: Target, extras: Collection[str]) -> bool:
    """Whether the selection has no file or link left, and an extra name is in a folder that has none."""
    if not extras or target.files or target.named("link"):
        return False
    library = target.library
    contents = [*library.files, *(name for name, node in library.nodes.items() if node.kind == "link")]
    filled = all_parents(contents) | {*contents, *[ROOT] * bool(contents)}
    nearest = (next((each for each in parents(name) if target.in_library(each)), ROOT) for name in extras)
    return not filled.issuperset(nearest)


def _find_obstacles(
    target: Target, local: LocalTree, extras: Collection[str], options: MirrorOptions
) -> dict[str, Failure]:
    """The names that cannot be made like the library's. Nothing below them is tried."""
    scan = local.scan
    failures = {name: failure for kind, failure in UNAVAILABLE.items() for name in target.named(kind)}
    above_wanted = all_parents([*target.files, *target.named("folder"), *target.named("link")])

    def is_wanted(name: str) -> bool:
        return target.kind_of(name) in ("file", "folder", "link")

    def is_needed(name: str) -> bool:
        return name in above_wanted or is_wanted(name)

    for name in filter(is_needed, scan.excluded):
        if name not in local.other_mounts:
            failures[name] = _EXCLUDED
        elif name in above_wanted or target.kind_of(name) != "folder":
            failures[name] = _MOUNT
    for name, node in scan.nodes.items():
        if node.kind == "unreadable" and is_needed(name):
            cause = scan.skipped.get(name) or scan.skipped[f"{name}/"]
            failures[name] = Failure(Cause.NOT_WRITABLE, f"the copy here {cause}; check its owner and mode")
    for name in above_wanted - failures.keys():
        if not is_wanted(name) and (ours := local.lookup(name)) and ours.kind != "folder":
            failures[name] = NO_FOLDER
    failures |= dict.fromkeys(local.aliases, SAME_NAME)

    replaced = {
        name
        for name, node in scan.nodes.items()
        if node.kind == "folder" and target.kind_of(name) in ("file", "link")
    }
    if replaced:
        staying = {*scan.files, *scan.nodes, *scan.excluded}.difference(extras)
        for name in replaced & (all_parents(staying) | set(local.named_mounts)):
            failures[name] = _HOLDS_KEPT if options.deletes else NOT_EMPTY
    return failures
