"""Finds the catalogue's files that names, folders and globs stand for."""

import bisect
import fnmatch
import posixpath
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple, Protocol, TypeVar

from hushcast.errors import InputError

_COMPARED = 1000  # names to either side of a misspelt one
_LEAST_LIKENESS = 0.7  # for a name to be suggested
_AFTER_SLASH = chr(ord("/") + 1)


class _Named(Protocol):
    """A file, or for `sync` also a folder or a link."""

    @property
    def name(self) -> str: ...


class Name(NamedTuple):
    """A name of the library, as `select` takes it."""

    name: str


_T = TypeVar("_T", bound=_Named)


def select(catalogue: Sequence[_T], patterns: Sequence[str], *, must_match: bool = True) -> list[_T]:
    """The files that the patterns stand for.

    A pattern is taken as an exact name, else as a folder, else as a glob whose `*` also matches `/`. With
    `must_match`, one that matches nothing raises `InputError`, with a hint.
    """
    keyed = sorted((_normal(entry.name), index) for index, entry in enumerate(catalogue))
    names = [name for name, _ in keyed]
    chosen: set[int] = set()
    for pattern in patterns:
        wanted = _normal(posixpath.normpath(pattern)) if pattern else "/"
        places = _matches(names, wanted)
        if must_match and not places and wanted != ".":
            raise InputError(f"nothing in the library matches {pattern!r}{_hint(names, wanted)}")
        found = [keyed[place][1] for place in places]
        is_spelt_as_typed = any(catalogue[index].name == pattern for index in found)
        chosen.update(
            index
            for index in found
            if not is_spelt_as_typed or f"{catalogue[index].name}/".startswith(pattern + "/")
        )
    return [catalogue[index] for index in sorted(chosen)]


def _normal(name: str) -> str:
    """An accent may be one character or two, depending on the system that typed it."""
    return unicodedata.normalize("NFC", name)


def _matches(names: list[str], wanted: str) -> Sequence[int]:
    """The places in the sorted names that one pattern matches."""
    if wanted == ".":
        return range(len(names))
    exact = range(bisect.bisect_left(names, wanted), bisect.bisect_right(names, wanted))
    below = range(bisect.bisect_left(names, wanted + "/"), bisect.bisect_left(names, wanted + _AFTER_SLASH))
    if exact or below:
        return [*exact, *below]
    globs = {wanted, wanted.replace("**/", "")}
    glob = re.compile("|".join(fnmatch.translate(each + tail) for each in globs for tail in ("", "/*")))
    return [place for place, name in enumerate(names) if glob.match(name)]


def _hint(names: list[str], wanted: str) -> str:
    """The end of the error for a pattern that matches nothing."""
    import difflib  # only a mistake pays for this

    typed, nearby = wanted.casefold(), bisect.bisect_left(names, wanted)
    spellings = {posixpath.basename(name).casefold(): name for name in names}
    if typed in spellings:
        return f"; did you mean {spellings[typed]!r}?"
    candidates = names[max(0, nearby - _COMPARED) : nearby + _COMPARED]
    spellings = {form.casefold(): name for name in candidates for form in (posixpath.basename(name), name)}
    close = difflib.get_close_matches(typed, spellings, n=1, cutoff=_LEAST_LIKENESS)
    return f"; did you mean {spellings[close[0]]!r}?" if close else "; `hushcast ls` lists what is there"
