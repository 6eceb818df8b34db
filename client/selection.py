"""Finds the catalogue's files that names, folders and globs stand for."""

import bisect
import posixpath
from collections.abc import Sequence

from hushcast.content.names import composed, nearest_in
from hushcast.errors import InputError
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.selections import glob_of

_COMPARED = 1000  # names to either side of a misspelt one
_LEAST_LIKENESS = 0.7  # for a name to be suggested
_AFTER_SLASH = chr(ord("/") + 1)


class NameIndex:
    """Finds the names that a pattern stands for.

    A pattern is taken as an exact name, else as a folder, else as a glob whose `*` also matches `/`.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names = sorted(names, key=composed)
        self._keys = list(map(composed, self._names))

    def has_literally(self, pattern: str) -> bool:
        return bool(self._literal_places(tidy_pattern(pattern)))

    def names_matching(self, pattern: str, *, as_glob: bool | None = None) -> list[str]:
        """`as_glob` says whether to try the pattern as a glob too. By default, if no name is just that."""
        wanted = tidy_pattern(pattern)
        places = self._literal_places(wanted)
        if (as_glob or (as_glob is None and not places)) and (glob := glob_of(wanted)):
            places = sorted({*places, *(place for place, key in enumerate(self._keys) if glob.match(key))})
        found = [self._names[place] for place in places]
        if as_glob is None and pattern in found:
            # Of two spellings of an accent, only the one that was typed is meant.
            return [name for name in found if f"{name}/".startswith(pattern + "/")]
        return found

    def no_match_error(self, pattern: str) -> str:
        return f"nothing in the library matches {pattern!r}{_hint(self._keys, tidy_pattern(pattern))}"

    def _literal_places(self, wanted: str) -> Sequence[int]:
        keys = self._keys
        if wanted == ".":
            return range(len(keys))
        exact = range(bisect.bisect_left(keys, wanted), bisect.bisect_right(keys, wanted))
        below = range(bisect.bisect_left(keys, wanted + "/"), bisect.bisect_left(keys, wanted + _AFTER_SLASH))
        return [*exact, *below]


def tidy_pattern(pattern: str) -> str:
    """An empty pattern becomes one that matches nothing."""
    return composed(posixpath.normpath(pattern)) if pattern else "/"


def is_named(patterns: Sequence[str], folder: str) -> bool:
    """Whether the user has named this very folder, or something in it."""
    return any(nearest_in(tidy_pattern(pattern), [composed(folder)]) for pattern in patterns)


def select(catalogue: Sequence[Entry], patterns: Sequence[str]) -> list[Entry]:
    """The files that the patterns stand for. One that matches none raises `InputError`."""
    names = NameIndex([entry.name for entry in catalogue])
    chosen: set[str] = set()
    for pattern in patterns:
        found = names.names_matching(pattern)
        if not found and tidy_pattern(pattern) != ".":
            raise InputError(names.no_match_error(pattern))
        chosen.update(found)
    return [entry for entry in catalogue if entry.name in chosen]


def _hint(names: list[str], wanted: str) -> str:
    """The end of the error for a pattern that matches nothing."""
    import difflib  # only a mistake pays for this

    typed = wanted.casefold()
    nearby = bisect.bisect_left(names, wanted)
    spellings = {posixpath.basename(name).casefold(): name for name in names}
    if typed in spellings:
        return f"; did you mean {spellings[typed]!r}?"
    candidates = names[max(0, nearby - _COMPARED) : nearby + _COMPARED]
    spellings = {form.casefold(): name for name in candidates for form in (posixpath.basename(name), name)}
    close = difflib.get_close_matches(typed, spellings, n=1, cutoff=_LEAST_LIKENESS)
    return f"; did you mean {spellings[close[0]]!r}?" if close else "; `hushcast ls` lists what is there"
