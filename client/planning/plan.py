"""Works out the changes that make a folder like its target. It does not touch the disk."""

import functools
import stat
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, cast

from hushcast.client.planning.hard_links import HardLinks, SharedInode, plan_hard_links
from hushcast.client.planning.routes import FILE, follow, node_in
from hushcast.client.planning.target import Target, is_copyable
from hushcast.client.results import UNAVAILABLE, Change, Failure, Kind, StuckError
from hushcast.content.names import all_parents, nearest_in, parents
from hushcast.content.scanning import ROOT, UNREADABLE, Node, Scan, usual_mode
from hushcast.content.stamps import Stamp, is_executable, mtime_of
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.causes import Cause
from hushcast.protocol.tree import HARD_LINKS, OWNERS, SET_ID, XATTRS

DIFFERENT_FILE = Failure(
    Cause.IN_THE_WAY, "a different file has that name; move it away, or pass --overwrite"
)
NO_FOLDER = Failure(Cause.IN_THE_WAY, "a file or a link stands where a folder is needed; move it away")
NOT_EMPTY = Failure(
    Cause.IN_THE_WAY, "a folder that is not empty has that name; move it away, or pass --delete"
)
SAME_NAME = Failure(Cause.IN_THE_WAY, "this disk takes it for another name, as it ignores case; exclude one")
_HOLDS_KEPT = Failure(
    Cause.IN_THE_WAY, "a folder with excluded names or a mount in it has that name; move it away"
)
_FOLDER = Failure(Cause.IN_THE_WAY, "a folder has that name; move it away")
_SPECIAL = Failure(Cause.IN_THE_WAY, "a device, a pipe or a socket has that name; move it away")
_EXCLUDED = Failure(Cause.IN_THE_WAY, "something that is excluded has that name; move it away")
_MOUNT = Failure(
    Cause.IN_THE_WAY, "it is another mount, so it is left alone; name it to fill it, or exclude it"
)
_READ_ONLY = Failure(
    Cause.NOT_WRITABLE, "its folder is read-only; make it writable, or choose another with --into"
)
_EMPTY_LIBRARY = Failure(
    Cause.EMPTY_LIBRARY, "the library is empty there, as when a disk is not mounted, so nothing is deleted"
)
_READ_BITS = stat.S_IRUSR | stat.S_IRGRP | stat.S_IROTH
_READ_TO_EXECUTE_SHIFT = 2
_EXECUTE_BITS = _READ_BITS >> _READ_TO_EXECUTE_SHIFT


class LocalTree(NamedTuple):
    """What the client's folder holds."""

    scan: Scan
    strays: Collection[str]  # its files that the target lacks
    entered_mounts: Collection[str]  # which are treated like any folder
    other_mounts: Collection[str]  # which are among the scan's excluded names
    aliases: dict[str, str]  # a wanted name, with the name that is there and that the disk takes it for
    roots: Collection[str]  # the folder's absolute paths
    inodes: Mapping[str, SharedInode]  # with `--archive`, of the names that have hard links
    has_other_names: Callable[[str], bool]  # a file has hard links, which a new mode or time would change too
    is_read_only: Callable[[str], bool]  # of a folder

    def lookup(self, name: str) -> Node | None:
        return UNREADABLE if name in self.scan.excluded else node_in(name, self.scan.files, self.scan.nodes)

    def kind_of(self, name: str) -> Kind:
        return _kind_to_show(self.lookup(name))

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


class Holdings(NamedTuple):
    """How a folder's files compare with the target's. One that is in neither list is just as wanted."""

    missing: list[Entry]  # they are absent, or have other bytes
    altered: list[Entry]  # they have the right bytes, and another time, mode or metadata
    hashes: dict[str, str]  # by name, of the folder's other files that may be of use for the missing ones


class Step(NamedTuple):
    """A `Change` without its name, so that very many names can share one."""

    kind: Kind
    action: Literal["created", "updated", "deleted"]


shared_step = functools.cache(Step)


def add_steps(earlier: dict[str, Step], later: dict[str, Step]) -> dict[str, Step]:
    """What two updates come to together. It may keep or change either dict, which saves memory."""
    if not earlier:
        return later
    for name, step in later.items():
        if not (step.action == "updated" and name in earlier and earlier[name].action == "created"):
            earlier[name] = step
    return earlier


class Result(NamedTuple):
    """What has become of a plan, by name. `warnings` are about what is no failure, and should be known."""

    failures: dict[str, Failure]
    failed: list[Change]  # the same, for the caller
    left_out: tuple[str, ...]
    warnings: list[str]


@dataclass
class Plan:
    """All that one update is to do. Nothing at or below a name in `failures` is among its `changes`.

    A *switch* is a change that takes something away: a link gets another target, or a name gets another kind.
    Each file that changes is `lacking`, `renamed` or `retouched`, or is linked by `hard_links`.
    """

    target: Target
    local: LocalTree
    holdings: Holdings
    changes: dict[str, Step] = field(default_factory=dict)
    switches: set[str] = field(default_factory=set)  # some of those
    lacking: dict[str, tuple[Entry, ...]] = field(default_factory=dict)  # by digest; to be fetched or copied
    renamed: dict[str, str] = field(default_factory=dict)  # each with its old name, which is about to go
    retouched: list[str] = field(default_factory=list)  # they only get another mode, time or metadata
    hard_links: HardLinks = field(default_factory=HardLinks)
    deletions: list[str] = field(default_factory=list)  # links first, and each name before its folder
    refusal: Failure | None = None  # why nothing is deleted, though there is something to delete
    failures: dict[str, Failure] = field(default_factory=dict)

    def mode_for(self, entry: Entry, mode_when_made: int) -> int:
        """A mirror takes the library's mode. `get` takes only its executable bit, for all who may read."""
        if self.target.policy.is_mirror:
            return self.target.mode_of(entry)
        mode = self.local.mode_of(entry.name) if entry.name in self.local.scan.files else mode_when_made
        if bool(mode & stat.S_IXUSR) == entry.executable:
            return mode
        return (
            mode | (mode & _READ_BITS) >> _READ_TO_EXECUTE_SHIFT
            if entry.executable
            else mode & ~_EXECUTE_BITS
        )

    def content_here(self, deleted: Collection[str]) -> dict[int, str]:
        """The library's content that the folder has, by id, each with a name. One that stays is preferred."""
        hashes, wanted = self.holdings.hashes, self.target.files
        missing = {entry.name for entry in self.holdings.missing} if self.local.scan.files else wanted
        content = {entry.id: name for name, entry in wanted.items() if entry.size and name not in missing}
        others = sorted(hashes.keys() - deleted, key=lambda name: (name not in self.changes, name))
        names = {hashes[name]: name for name in others}
        library = self.target.library.files.values() if names else ()
        for entry in [entry for entry in library if entry.digest in names and entry.size]:
            content.setdefault(entry.id, names[entry.digest])
        return content

    def current_files(self) -> set[str]:
        """The folder's files that are as the library has them."""
        library, hashes = self.target.library.files, self.holdings.hashes
        unselected = (
            name for name, digest in hashes.items() if name in library and library[name].digest == digest
        )
        return self.target.files.keys() - {entry.name for entry in self.holdings.missing} | set(unselected)

    def result(self, done: Collection[str], failures: dict[str, Failure]) -> Result:
        target = self.target
        warnings = _unarchived_warning(target.unarchived)
        warnings += [f"left out {name}, {reason}" for name, reason in sorted(target.left_out.items())]
        warnings += [f"nothing in the library matches {pattern!r}" for pattern in target.unmatched]
        if failures and (waiting := [name for name in self.deletions if name not in done]):
            warnings.append(f"names that are deleted only once nothing fails: {len(waiting):,}")
        failures = failures | ({ROOT: self.refusal} if self.refusal else {})
        if failures and target.policy.all_or_nothing and (held := self.changes.keys() - done):
            warnings.append(f"names that --all-or-nothing changes only once nothing fails: {len(held):,}")
        failed = [Change(name, self._kind_of(name), "failed", why.message) for name, why in failures.items()]
        return Result(failures, failed, tuple(sorted(target.left_out)), warnings)

    def _kind_of(self, name: str) -> Kind:
        if name == ROOT:
            return "folder"
        return _kind_to_show(node_in(name, self.target.files, self.target.nodes) or self.local.lookup(name))


def _kind_to_show(node: Node | None) -> Kind:
    return cast(Kind, node.kind) if node and is_copyable(node) else "file"


def _unarchived_warning(traits: Collection[str]) -> list[str]:
    if not (lost := [trait for trait in (OWNERS, SET_ID, HARD_LINKS, XATTRS) if trait in traits]):
        return []
    listed = ", ".join(lost) + ("" if XATTRS in lost else f", and any {XATTRS}")
    return [f"left out the library's {listed}; to copy them, pass --archive to both serve and sync"]


def plan_changes(
    target: Target, local: LocalTree, holdings: Holdings, ours: Mapping[str, Stamp] = {}
) -> Plan:
    """`ours` are the stamps of files that this run has written, which it may replace without `overwrite`.

    Raises `StuckError` if the selection stands for nothing at all.
    """
    plan, policy = Plan(target, local, holdings), target.policy
    extras = _find_extras(target, local) if policy.deletes else set()
    if target.matches_nothing and not extras:
        raise StuckError(Cause.NO_MATCH, target.no_match_error(target.unmatched[0]))
    if _looks_unmounted(target, extras):
        plan.failures = {ROOT: _EMPTY_LIBRARY}
        return plan
    plan.failures = _find_obstacles(plan, extras)
    if not policy.is_mirror:
        plan.failures |= _find_what_get_may_not_replace(plan, ours)
    if policy.max_delete is not None and len(extras) > policy.max_delete:
        plan.refusal = Failure(
            Cause.TOO_MANY_DELETIONS,
            f"nothing is deleted, since {len(extras):,} names would go and --max-delete is "
            f"{policy.max_delete:,}; check the library, or raise the limit",
        )
    else:
        plan.deletions = sorted(extras, key=lambda name: (_route_length(name, local), name), reverse=True)
    _plan_nodes(plan)
    if policy.archive:
        _plan_hard_links(plan)
    _plan_files(plan)
    return plan


def _plan_nodes(plan: Plan) -> None:
    """Folders, links and special files."""
    for name, node in plan.target.nodes.items():
        if node.kind == "file" or not is_copyable(node):
            continue
        ours = plan.local.lookup(name)
        if ours and node.kind == "folder":  # its time alone does not count, since any change moves that
            ours = ours._replace(mtime_ns=node.mtime_ns)
        if ours != node and name not in plan.local.other_mounts and not nearest_in(name, plan.failures):
            _add_step(plan, name, _kind_to_show(node))


def _plan_hard_links(plan: Plan) -> None:
    """Names are linked only if they are alike in all else, whatever the server says, and are on one mount."""
    target, local = plan.target, plan.local
    groups = defaultdict(list)
    for name in sorted({*target.link_groups, *local.inodes}):
        entry = target.files.get(name)
        is_linkable = entry or (target.is_made(name) and target.kind_of(name) in ("link", "special"))
        if is_linkable and not nearest_in(name, plan.failures):
            content = entry and (entry.digest, entry.mtime_ns)
            mount = nearest_in(name, local.entered_mounts)
            groups[target.link_groups.get(name, name), target.nodes.get(name), content, mount].append(name)
    wrong = {*plan.changes, *(entry.name for entry in plan.holdings.missing)}
    altered = {entry.name for entry in plan.holdings.altered}
    plan.hard_links = plan_hard_links(groups.values(), local.inodes, wrong, altered)
    for name in (*plan.hard_links.renewed, *plan.hard_links.linked):
        _add_step(plan, name, _kind_to_show(node_in(name, target.files, target.nodes)))


def _plan_files(plan: Plan) -> None:
    def without_failed(entries: list[Entry]) -> list[Entry]:
        return (
            [each for each in entries if not nearest_in(each.name, plan.failures)]
            if plan.failures
            else entries
        )

    to_write, sources = list(without_failed(plan.holdings.missing)), plan.local.scan.files
    files, hard_links = plan.target.files, plan.hard_links
    if plan.target.policy.archive:
        to_write = [entry for entry in to_write if not hard_links.replaces(entry.name)]
        to_write += (files[name] for name in sorted(hard_links.renewed) if name in files)
    for entry in to_write:
        _add_step(plan, entry.name, "file")
    plan.renamed = _find_renamed(plan, to_write)
    for entry in without_failed(plan.holdings.altered):
        if hard_links.replaces(entry.name):
            continue
        if plan.target.policy.is_mirror or is_executable(sources[entry.name].stamp) != entry.executable:
            _add_step(plan, entry.name, "file")
            if not plan.target.policy.archive and plan.local.has_other_names(entry.name):
                to_write.append(entry)
            else:
                plan.retouched.append(entry.name)
    plan.lacking = _by_digest(entry for entry in to_write if entry.name not in plan.renamed)


def _find_renamed(plan: Plan, missing: Collection[Entry]) -> dict[str, str]:
    """A file whose name is about to go can be linked to its new name, which takes no room.

    It must have its new mode, time and metadata already, since it keeps its old name until the update ends.
    """
    local, hashes, going = plan.local, plan.holdings.hashes, defaultdict(list)
    if not (hashes and plan.target.policy.is_mirror):
        return {}
    for name in sorted(hashes.keys() & {*plan.deletions, *plan.changes}):
        mtime_ns, metadata = mtime_of(local.scan.files[name].stamp), local.scan.nodes.get(name, FILE).metadata
        going[hashes[name], local.mode_of(name), mtime_ns, metadata].append(name)
    renamed = {}
    for entry in missing:
        mode, metadata = plan.target.mode_of(entry), plan.target.metadata_of(entry.name)
        candidates = going.get((entry.digest, mode, entry.mtime_ns, metadata), [])
        while candidates and entry.name not in renamed:
            if not plan.local.has_other_names(old_name := candidates.pop()):
                renamed[entry.name] = old_name
    return renamed


def _by_digest(entries: Iterable[Entry]) -> dict[str, tuple[Entry, ...]]:
    """Most content has one name, and a tuple takes less memory than a list."""
    firsts: dict[str, tuple[Entry, ...]] = {}
    duplicates = defaultdict(list)
    for entry in entries:
        if entry.digest in firsts:
            duplicates[entry.digest].append(entry)
        else:
            firsts[entry.digest] = (entry,)
    for digest, others in duplicates.items():
        firsts[digest] += tuple(others)
    return firsts


def _route_length(name: str, local: LocalTree) -> int:
    """A link has a longer route than any link that it leads through. Other names count as 0."""
    return len(follow(name, local.lookup, local.roots).names) if local.kind_of(name) == "link" else 0


def _add_step(plan: Plan, name: str, kind: Kind) -> None:
    ours = plan.local.lookup(name)
    plan.changes[name] = shared_step(kind, "updated" if ours else "created")
    if ours and plan.target.policy.is_mirror:
        is_redirected = kind == "link" and ours.target != plan.target.nodes[name].target
        if ours.kind != kind or is_redirected:
            plan.switches.add(name)


def _find_extras(target: Target, local: LocalTree) -> set[str]:
    """The selected names that the library lacks. A folder stays if it holds something that must."""
    scan = local.scan
    # What lies below these is not known to be gone from the library.
    unknown = {
        name
        for name, node in target.library.nodes.items()
        if not is_copyable(node) or (node.kind in ("link", "special") and name not in target)
    }
    kept = {ROOT, *local.entered_mounts} | all_parents(
        [*scan.excluded, *target.own_names, *local.entered_mounts]
    )
    return target.select(
        name
        for name in (*local.strays, *scan.nodes)
        if not target.is_offered(name) and name not in kept and not nearest_in(name, unknown)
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


def _find_obstacles(plan: Plan, extras: Collection[str]) -> dict[str, Failure]:
    """The names that cannot be made like the library's. Nothing below them is tried."""
    target, local, scan = plan.target, plan.local, plan.local.scan
    failures = {name: failure for kind, failure in UNAVAILABLE.items() for name in target.named(kind)}
    missing = (entry.name for entry in plan.holdings.missing)
    others = (name for name, node in target.nodes.items() if node.kind != "file" and is_copyable(node))
    above_wanted = all_parents([*missing, *others])
    is_wanted = target.is_made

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
        if node.kind == "folder" and target.kind_of(name) != "folder" and is_wanted(name)
    }
    if replaced:
        staying = {*scan.files, *scan.nodes, *scan.excluded}.difference(extras)
        for name in replaced & (all_parents(staying) | set(local.entered_mounts)):
            failures[name] = _HOLDS_KEPT if target.policy.deletes else NOT_EMPTY
    return failures


def _find_what_get_may_not_replace(plan: Plan, ours: Mapping[str, Stamp]) -> dict[str, Failure]:
    """`get` replaces only files and links, and only if it is asked to. It opens up no read-only folder."""
    local, failures = plan.local, {}
    is_read_only = functools.cache(lambda name: local.kind_of(name) == "folder" and local.is_read_only(name))
    for entry in plan.holdings.missing:
        node, source = local.lookup(entry.name), local.scan.files.get(entry.name)
        if is_read_only(entry.name.rpartition("/")[0] or ROOT):
            failures[entry.name] = _READ_ONLY
        elif node and node.kind in ("folder", "special"):
            failures[entry.name] = _FOLDER if node.kind == "folder" else _SPECIAL
        elif node and not (plan.target.policy.overwrite or (source and source.stamp == ours.get(entry.name))):
            failures[entry.name] = DIFFERENT_FILE
    return failures
