"""The part of the library that a ticket is limited to: some files and folders, by their paths."""

import os
import posixpath
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from hushcast.content.names import composed, nearest_in
from hushcast.errors import InputError
from hushcast.protocol.catalogue import is_safe

_WHOLE_LIBRARY = "."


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

    def __contains__(self, name: str) -> bool:
        return _WHOLE_LIBRARY in self.paths or nearest_in(composed(name), self.paths) is not None


def _tidy(path: str) -> str:
    tidy = posixpath.normpath(path)
    if not path or ".." in path.split("/") or not (tidy == _WHOLE_LIBRARY or is_safe(os.fsencode(tidy))):
        raise InputError(f"{path!r} is not a path within the library; write it as `hushcast ls` lists it")
    return composed(tidy)
