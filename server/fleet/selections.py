"""Tells which names of the library a follower has selected, by the rules with which the follower chooses."""

import contextlib
import enum
from collections.abc import Collection, Iterable

from hushcast.content.layers import flat
from hushcast.content.names import composed, parents
from hushcast.content.scanning import ROOT
from hushcast.errors import InputError
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.messages import Selection
from hushcast.protocol.scopes import Scope
from hushcast.protocol.selections import glob_of, part_id, read_selection, write_selection
from hushcast.server.fleet.identity import Follower
from hushcast.server.library.snapshot import Snapshot


class Coverage(enum.StrEnum):
    """How much of a path a follower has selected. The value is what `status` shows."""

    NONE = "none"
    PART = "part"
    ALL = "all"
    UNKNOWN = "unknown"


class PathContents:
    """What one snapshot has at and below a path. Making it and asking it take a while, so use a thread."""

    def __init__(self, snapshot: Snapshot, path: str) -> None:
        self._path = path
        nodes = flat(snapshot.nodes)
        self._spellings = {composed(name) for name in (*flat(snapshot.files), *nodes)}
        within = Scope(frozenset([path]))
        names = {name for name in (*flat(snapshot.files), *nodes) if name in within}
        folders = {name for name in names if name in nodes and nodes[name].kind == "folder"}
        self._are_folders = names == folders  # which count only if there is nothing else
        self._names = names - folders or folders
        self._known: dict[tuple[Selection, Scope | None], Coverage] = {}

    def __bool__(self) -> bool:
        return bool(self._names)

    def coverage(self, follower: Follower, scope: Scope | None) -> Coverage:
        selection = follower.selection or self._guess_selection(follower.part)
        if selection is None:
            is_visible = scope is None or any(name in scope for name in self._names)
            return Coverage.UNKNOWN if is_visible else Coverage.NONE
        if (selection, scope) not in self._known:
            self._known[selection, scope] = Coverage.UNKNOWN
            with contextlib.suppress(InputError):  # no follower of ours sends such patterns
                self._known[selection, scope] = self._compare(selection, scope)
        return self._known[selection, scope]

    def _compare(self, selection: Selection, scope: Scope | None) -> Coverage:
        names, patterns = read_selection(selection)
        literal = {name for name in names if name in self._spellings and (scope is None or name in scope)}
        chosen = _Names(names, globs=[name for name in names if name not in literal])
        excludes = Excludes(patterns)

        def is_selected(name: str) -> bool:
            if name not in chosen or (scope is not None and name not in scope):
                return False
            return not excludes or not (
                excludes.matches(name, self._are_folders)
                or any(excludes.matches(each, is_folder=True) for each in parents(name))
            )

        selected = sum(map(is_selected, self._names))
        return (
            Coverage.NONE if not selected else Coverage.ALL if selected == len(self._names) else Coverage.PART
        )

    def _guess_selection(self, part: str) -> Selection | None:
        """Version 0.3.0 sends only a hash of its arguments. That gives away the plainest ones."""
        for name in (self._path, *parents(self._path), ROOT):
            if part_id([name], []).hex() == part:
                return write_selection([name], [], copy_links=False)
        return None


def is_unaffected(selection: Selection | None, changed: Iterable[str]) -> bool:
    """Whether it is certain that changes to these names of the library leave a follower's copy right."""
    if selection is None or selection.copy_links:
        return False
    names, _ = read_selection(selection)
    chosen = _Names(names, globs=names)
    return not any(name in chosen for name in changed)


class _Names:
    """Holds what some arguments of `sync` stand for. Those among `globs` are also taken as such."""

    def __init__(self, names: Collection[str], globs: Iterable[str]) -> None:
        self._literal = Scope(frozenset(names))
        self._globs = list(filter(None, map(glob_of, globs)))

    def __contains__(self, name: str) -> bool:
        return name in self._literal or any(glob.match(composed(name)) for glob in self._globs)
