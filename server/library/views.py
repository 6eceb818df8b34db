"""What a ticket sees of the library: all of it, or the part in its scope.

A view is told only of the names in it. It makes its own snapshots, ids and history from those, and reads only
its own files. So nothing that is worked out from a view can depend on what lies outside.

The whole library's view follows every update. One with a scope only notes which of its names have changed,
and catches up when its own clients or events ask for that. Otherwise its ids would show which passing states
the updates had met, and so when something outside had caused or delayed one.
"""

import asyncio
from collections import defaultdict, deque
from collections.abc import Collection, Iterable, Mapping
from itertools import chain
from typing import NamedTuple

from hushcast.content.digests import BLAKE3
from hushcast.content.layers import flat
from hushcast.content.names import composed, nearest_in, parents
from hushcast.content.scanning import Node
from hushcast.content.stamps import STAMP_BYTES
from hushcast.protocol.scopes import Scope
from hushcast.server.library.content_ids import ContentIds
from hushcast.server.library.entries import File
from hushcast.server.library.snapshot import Difference, Snapshot

_MOST_HISTORY_NAMES = 200_000  # in one view; a client that is further behind is sent everything
_MOST_PENDING_NAMES = 200_000  # a view that is further behind compares all names


class History:
    """Tells which names differ between two recent snapshots, so that a follower is sent only those."""

    def __init__(self) -> None:
        self._steps: deque[tuple[int, Collection[str]]] = deque()
        self._names = 0

    def add(self, number: int, changed: Collection[str]) -> None:
        self._steps.append((number, changed))
        self._names += 1 + len(changed)
        while self._names > _MOST_HISTORY_NAMES:
            self._names -= 1 + len(self._steps.popleft()[1])

    def changed_between(self, earlier: int, later: int) -> set[str] | None:
        """The names that differ between two snapshots, and perhaps more; None if that is forgotten."""
        steps = [changed for number, changed in self._steps if earlier < number <= later]
        return set[str]().union(*steps) if len(steps) == later - earlier else None


class Changes(NamedTuple):
    """What is new since a view's last snapshot. Its files have no ids yet."""

    records: Mapping[str, bytes]  # of the files that are new or changed, in the order of their names
    lost_files: Collection[str]
    nodes: Mapping[str, Node | None]
    excluded: frozenset[str]  # the names that have become so, or have ceased to be
    unsendable: frozenset[str]  # likewise


class Step(NamedTuple):
    """A view's next snapshot, and the names that clients see changed in it."""

    snapshot: Snapshot
    changed: set[str]


class View:
    """Keeps a `snapshot` of the names in a scope, or of all. Tickets with the same scope share one."""

    def __init__(self, root: str, scope: Scope | None = None, first_id: int = 0) -> None:
        self.scope = scope
        self.first_id = first_id  # of its content in a round; see `planning/id_spaces.py`
        self.snapshot = Snapshot(root)
        self.history = History()
        self.ids = ContentIds()
        self.news = asyncio.Event()  # is set when there is a new snapshot, or a reason to make one
        self.pending: set[str] | None = None if scope else set()  # names that it is behind on; None is all
        self.catching_up = asyncio.Lock()

    def has(self, name: str) -> bool:
        return self.scope is None or name in self.scope

    @property
    def unready(self) -> frozenset[str]:
        return self.snapshot.named("unready")

    @property
    def is_behind(self) -> bool:
        return self.pending != set()

    def fall_behind(self, names: set[str] | None) -> None:
        """These of its names have changed in the whole library. With None, any may have."""
        if names is None or self.pending is None or len(self.pending) + len(names) > _MOST_PENDING_NAMES:
            self.pending = None
        else:
            self.pending |= names
        self.news.set()

    def step_to(self, whole: Snapshot, names: set[str] | None) -> Step | None:
        """To what these names, or all, are in the whole library; None if that is no change. Use a thread."""
        own = self.snapshot
        if names is None:
            names = {*filter(self.has, _all_names(whole)), *_all_names(own)}
        blocked = self._blocked_paths(whole)
        ordered = sorted(names.union(self.scope.paths if self.scope else ()))
        nodes = ((name, whole.nodes.get(name) or blocked.get(name)) for name in ordered)
        files = ((name, whole.files.get(name), own.files.get(name)) for name in ordered)
        changes = Changes(
            {name: new.record for name, new, old in files if new and not (old and old.record == new.record)},
            {name for name in ordered if name in own.files and name not in whole.files},
            {name: node for name, node in nodes if node != own.nodes.get(name)},
            (whole.excluded & names) ^ (own.excluded & names),
            (whole.unsendable & names) ^ (own.unsendable & names),
        )
        return self.next_step(changes) if any(changes) or not own.number else None

    def next_step(self, changes: Changes) -> Step:
        """It may run in a thread. The step must be taken before the next is made."""
        earlier = self.snapshot
        records = changes.records
        ids = self.ids.assign((record[STAMP_BYTES:] for record in records.values()), earlier.number)
        files: dict[str, File | None] = dict.fromkeys(changes.lost_files)
        files.update(zip(records, map(File, ids, records.values()), strict=True))
        excluded = earlier.excluded ^ changes.excluded
        unsendable = earlier.unsendable ^ changes.unsendable
        later = earlier.changed(Difference(files, changes.nodes, excluded, unsendable))
        if not earlier.number:
            return Step(later, set())
        replaced = [earlier.files[name] for name in files if name in earlier.files]
        gone = {file.content_hash for file in replaced if file.id not in later.names}
        self.ids.retire(gone, earlier.number)
        return Step(later, {*changes.nodes, *(name for name in files if _differs(name, earlier, later))})

    def take(self, step: Step) -> None:
        self.history.add(step.snapshot.number, step.changed)
        self.snapshot = step.snapshot
        self.news.set()

    def _blocked_paths(self, whole: Snapshot) -> dict[str, Node]:
        """The scope's paths that lie below something unreadable or unready, and so must not seem gone."""
        unavailable = {composed(name): whole.nodes[name] for name in whole.unavailable}
        nearest = {path: nearest_in(path, unavailable) for path in self.scope.paths} if self.scope else {}
        return {path: unavailable[above] for path, above in nearest.items() if above and above != path}


def names_by_view(names: Iterable[str], views: Iterable[View]) -> dict[View, set[str]]:
    """For each of the views with a scope, those of the names that it has, if there are any."""
    by_path = defaultdict(list)
    for view in views:
        for path in view.scope.paths if view.scope else ():
            by_path[path].append(view)
    found = defaultdict(set)
    for name in names if by_path else ():
        spelling = composed(name)
        for path in (spelling, *parents(spelling)):
            for view in by_path.get(path, ()):
                found[view].add(name)
    return found


def _all_names(snapshot: Snapshot) -> Iterable[str]:
    return chain(flat(snapshot.files), flat(snapshot.nodes), snapshot.excluded, snapshot.unsendable)


def _differs(name: str, earlier: Snapshot, later: Snapshot) -> bool:
    """Whether a file's entry has changed, and not only its stamp."""
    before = earlier.files.get(name)
    after = later.files.get(name)
    return not (before and after and before.as_entry(name, BLAKE3) == after.as_entry(name, BLAKE3))
