"""The part of the library that a ticket is limited to: some files and folders, by their paths."""

import os
import posixpath
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Self, TypeVar

from hushcast.content.names import composed, nearest_in
from hushcast.errors import InputError
from hushcast.protocol.catalogue import is_safe

_WHOLE_LIBRARY = "."
_T = TypeVar("_T")


@dataclass(frozen=True)
class Scope:
    """The paths that a ticket is limited to. A name is in the scope if it is one of them, or below one."""

    paths: frozenset[str]

    @classmethod
    def of(cls, paths: Iterable[str | os.PathLike[str]]) -> Self:
        """The scope of these paths, as an operator types them. Raises `InputError` if one is not usable."""
        scope = cls(frozenset(_tidy(os.fspath(path)) for path in paths))
        if not scope.paths:
            raise InputError("a ticket that is limited to no path would be of no use; name at least one")
        return scope

    @property
    def is_everything(self) -> bool:
        return _WHOLE_LIBRARY in self.paths

    def __contains__(self, name: str) -> bool:
        return self.is_everything or nearest_in(composed(name), self.paths) is not None


@dataclass(frozen=True)
class Borders:
    """The paths of some scopes. They cut the library into *zones*, and a scope has all of a zone or none."""

    paths: frozenset[str] = frozenset()

    @classmethod
    def of(cls, scopes: Iterable[Scope]) -> Self:
        return cls(frozenset(path for scope in scopes if not scope.is_everything for path in scope.paths))

    def zone_of(self, name: str) -> str | None:
        """The nearest of the paths at or above a name. None is the zone that is in no scope."""
        return nearest_in(composed(name), self.paths)

    def apart(self, items: Iterable[_T], name_of: Callable[[_T], str]) -> list[list[_T]]:
        """The items of each zone that has some, in their order."""
        by_zone = defaultdict(list)
        for item in items:
            by_zone[self.zone_of(name_of(item))].append(item)
        return list(by_zone.values())


def _tidy(path: str) -> str:
    tidy = posixpath.normpath(path)
    if not path or ".." in path.split("/") or not (tidy == _WHOLE_LIBRARY or is_safe(os.fsencode(tidy))):
        raise InputError(f"{path!r} is not a path within the library; write it as `hushcast ls` lists it")
    return composed(tidy)
