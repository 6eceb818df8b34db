"""Holds the views of the library, and gives rounds the content of them all."""

import asyncio
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple
from weakref import WeakValueDictionary

from hushcast.concurrency import shielded
from hushcast.content.names import composed, nearest_in
from hushcast.content.sources import Source
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.scopes import Borders, Scope
from hushcast.server.library.snapshot import Snapshot
from hushcast.server.library.views import Changes, View, names_by_view
from hushcast.server.planning.id_spaces import SCOPED_FIRST_IDS, AcrossSpaces

_MOST_KEPT_VIEWS = 16_384  # that no connection uses; with those that are used, far fewer than the id spaces


class Contents(NamedTuple):
    """What a round may send at one moment, by the ids of `planning/id_spaces.py`."""

    sizes: Mapping[int, int]
    sources: Mapping[int, Source]
    borders: Borders
    entries: Sequence[Entry]  # of the whole library


class Index:
    """The view of the `whole` library, and one for each scope that has been used.

    A scope's view lasts for as long as a ticket has that scope, or someone holds the view.
    """

    def __init__(self, root: str) -> None:
        self.whole = View(root)
        self.borders = Borders()  # of all tickets, since one may write to its folder without ever connecting
        self._scoped: WeakValueDictionary[Scope, View] = WeakValueDictionary()
        self._kept: dict[Scope, View] = {}  # the oldest first
        self._first_ids = itertools.cycle(SCOPED_FIRST_IDS)
        self._contents: Contents | None = None

    @property
    def views(self) -> list[View]:
        return [self.whole, *self._scoped.values()]

    @property
    def contents(self) -> Contents:
        if self._contents is None:
            whole = self.whole.snapshot
            self._contents = Contents(whole.sizes, whole.sources, self.borders, whole.entries)
            if self._scoped:
                snapshots = {view.first_id: view.snapshot for view in self.views}
                self._contents = self._contents._replace(
                    sizes=AcrossSpaces({first_id: each.sizes for first_id, each in snapshots.items()}),
                    sources=AcrossSpaces({first_id: each.sources for first_id, each in snapshots.items()}),
                )
        return self._contents

    async def view(self, scope: Scope | None) -> View:
        """What a ticket with this scope sees. To it, nothing else exists."""
        if scope is None or scope.is_everything:
            return self.whole
        view = self._scoped.get(scope) or self._add_view(scope)
        if not view.snapshot.number:
            await self.catch_up(view)
        return view

    def set_scopes(self, of_tickets: Collection[Scope]) -> None:
        self._kept = {scope: view for scope, view in self._kept.items() if scope in of_tickets}
        if (borders := Borders.of([*of_tickets, *self._scoped])) != self.borders:
            self.borders = borders
            self._contents = None

    async def change(self, changes: Changes) -> None:
        """Give the whole library its next snapshot. The other views that this concerns fall behind."""
        earlier = self.whole.snapshot
        known = set(self._scoped.values())
        step = await asyncio.to_thread(self.whole.next_step, changes)
        concerned = (
            await asyncio.to_thread(_concerned, known, changes, earlier, step.snapshot) if known else {}
        )
        # All at one moment, or a view that catches up meanwhile might take over only some of the changes.
        self.whole.take(step)
        self._contents = None
        for view, names in concerned.items():
            view.fall_behind(names)
        for view in set(self._scoped.values()) - known:
            view.fall_behind(None)

    async def catch_up(self, view: View) -> None:
        """Make a view show its part of the whole library's snapshot."""
        if view.is_behind or view.catching_up.locked():
            await shielded(asyncio.create_task(self._catch_up(view)))

    async def _catch_up(self, view: View) -> None:
        async with view.catching_up:
            if not view.is_behind:
                return
            names = view.pending
            view.pending = set()
            try:
                step = await asyncio.to_thread(view.step_to, self.whole.snapshot, names)
            except MemoryError:
                view.fall_behind(None)
                raise
            if step:
                view.take(step)
                self._contents = None

    def _add_view(self, scope: Scope) -> View:
        in_use = {view.first_id for view in self.views}
        first_id = next(each for each in self._first_ids if each not in in_use)
        view = self._scoped[scope] = self._kept[scope] = View(self.whole.snapshot.root, scope, first_id)
        if len(self._kept) > _MOST_KEPT_VIEWS:
            del self._kept[next(iter(self._kept))]
        return view


def _concerned(
    views: Collection[View], changes: Changes, earlier: Snapshot, later: Snapshot
) -> dict[View, set[str]]:
    """The changed names of each view. A path counts too if what is above it is unavailable, or was."""
    toggled = set(map(composed, earlier.unavailable ^ later.unavailable))
    paths = (path for view in views if toggled and view.scope for path in view.scope.paths)
    below = [path for path in paths if nearest_in(path, toggled)]
    return names_by_view(itertools.chain(*changes, below), views)
