"""Patterns that exclude names, written as in `.gitignore`. A server sends its own to its clients."""

import fnmatch
import logging
import os
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from itertools import dropwhile, groupby
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple, Self

from hushcast.content.encodings import detect_encoding
from hushcast.content.names import parents
from hushcast.errors import InputError, describe, printable
from hushcast.protocol import globs, limits
from hushcast.protocol.patterns import Pattern, spellings, trimmed
from hushcast.protocol.scopes import Borders

log = logging.getLogger("hushcast")

_FILE_BYTES = 1 << 22
# CRs alone end a line too, but not the one in `Icon[\r]`, which matches a file that macOS makes.
_LINE_END = re.compile(r"(?<!\r)\r\n|\n|(?<![\[\r])\r++(?![\]\n])")
_MACOS_ICON = "Icon\r"
_ROOT_FOLDERS = ("Users", "Volumes", "data", "home", "media", "mnt", "opt", "root", "srv", "tmp", "var")

Patterns = str | Iterable[str]
PatternFiles = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None


class _Rule(NamedTuple):
    """Some patterns that are used alike, compiled together."""

    match: Callable[[str], object]
    is_anchored: bool
    is_composed: bool
    is_negated: bool


class Excludes:
    """Tells which names some patterns exclude. As in git, the last pattern that matches decides."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        """Raises `InputError` if a pattern is not usable."""
        lines = [each for each in patterns if trimmed(each) and not each.startswith("#")]
        if len(lines) > limits.EXCLUDES:
            raise InputError(
                f"there are over {limits.EXCLUDES:,} patterns to exclude; use fewer and wider ones"
            )
        self._patterns = [Pattern(line) for line in lines]
        self._folder_rules = _compile(self._patterns)
        self._file_rules = _compile([each for each in self._patterns if not each.only_folders])
        self._warned_of: set[Pattern] = set()

    @classmethod
    def from_options(cls, exclude: Patterns, exclude_from: PatternFiles) -> Self:
        """The files' patterns come first, in order, so that the others can override them.

        It warns of those that look like slips. An `exclude` that begins with `./` is refused, but such a line
        of a file is not, since the file may be shared with git.
        """
        listed = [exclude] if isinstance(exclude, str) else list(exclude)
        for each in listed:
            if each.removeprefix("!").startswith(("./", "../")):
                raise InputError(
                    f"the pattern {each!r} would match nothing; begin it with / for the top folder"
                )
        excludes = cls([line for path in pattern_files(exclude_from) for line in _read_lines(path)] + listed)
        for pattern in excludes._patterns:
            if pattern.cure:
                excludes._warn(pattern, f"matches nothing; {pattern.cure}")
            elif _has_unseen_end(pattern):
                excludes._warn(pattern, "ends in white space that a name must have too; remove it")
        return excludes

    def __bool__(self) -> bool:
        return bool(self._patterns)

    def matches(self, name: str, is_folder: bool) -> bool:
        """Whether a name is excluded, given that the folders above it are not."""
        rules = self._folder_rules if is_folder else self._file_rules
        if not rules:
            return False
        exact, composed = spellings(name)
        for match, is_anchored, is_composed, is_negated in rules:
            path = composed if is_composed else exact
            if match(path if is_anchored else path.rpartition("/")[2]):
                return not is_negated
        return False

    def patterns_for(self, paths: Collection[str] | None) -> list[str]:
        """Those that may decide on one of these paths, or on a name above or below one. None is all."""
        if paths is None:
            return [each.line for each in self._patterns]
        reaching = (each for each in self._patterns if any(map(each.may_reach, paths)))
        return [each.line for each in dropwhile(attrgetter("is_negated"), reaching)]

    def warn_of_names_told(self, excluded: Collection[str], borders: Borders) -> None:
        """Warn of each pattern that is just a name, if it has excluded that name only outside all scopes.

        It holds in the scopes too, so their clients must be told it, or they might delete what has that name.
        """
        inside = {name.rpartition("/")[2] for name in filter(borders.zone_of, excluded)}
        others = {leaf: name for name in excluded if (leaf := name.rpartition("/")[2]) not in inside}
        for pattern in self._patterns:
            if name := others.get(trimmed(pattern.line).removesuffix("/")):
                self._warn(
                    pattern, f"is told to tickets with a scope; if that name is private, write '/{name}'"
                )

    def warn_of_paths_into(self, top: str | os.PathLike[str]) -> None:
        """Warn of each pattern that begins with the path of the top folder, from which it should start."""
        if not self._patterns:
            return
        for start in _paths_to(top):
            for pattern in self._patterns:
                text = trimmed(pattern.line).removeprefix("!")
                rest = text.removeprefix(f"{start}/")
                if rest in ("", text) or self._has(top, start.lstrip("/")):
                    continue
                # A relative path may well be meant as it stands, for a folder that is yet to come.
                if start.startswith(("/", "~")) or _has_entry_like(top, rest.partition("/")[0]):
                    self._warn_of_path(pattern, start, rest)

    def warn_of_paths_on_server(self, in_library: Callable[[str], object]) -> None:
        """A client is not told the library's path, but knows an absolute path that ends in a name there."""
        for pattern in self._patterns:
            root, *parts = trimmed(pattern.line).removeprefix("!").split("/")
            if root or len(parts) < 3 or parts[0] not in _ROOT_FOLDERS or in_library("/".join(parts[:2])):
                continue
            for depth in range(2, len(parts)):
                if in_library(parts[depth]):
                    self._warn_of_path(pattern, "/" + "/".join(parts[:depth]), "/".join(parts[depth:]))

    def _has(self, top: str | os.PathLike[str], folder: str) -> bool:
        """An excluded folder is not looked at, since it may be a mount that hangs."""
        is_excluded = any(self.matches(each, is_folder=True) for each in (folder, *parents(folder)))
        return not is_excluded and os.path.isdir(os.path.join(top, folder))

    def _warn_of_path(self, pattern: Pattern, start: str, rest: str) -> None:
        right = f"{'!' * pattern.is_negated}/{rest}"
        self._warn(pattern, f"starts from the top folder; if that is {start}, write '{right}'")

    def _warn(self, pattern: Pattern, words: str) -> None:
        if pattern not in self._warned_of:
            self._warned_of.add(pattern)
            log.warning("%s", printable(f"the pattern '{pattern.line}' {words}"))


def pattern_files(exclude_from: PatternFiles) -> list[Path]:
    """The files that an `exclude_from` argument names. Raises `InputError` if a path is empty."""
    if exclude_from is None:
        return []
    paths = [exclude_from] if isinstance(exclude_from, str | os.PathLike) else list(exclude_from)
    if not all(map(os.fspath, paths)):
        raise InputError("the path of a file of patterns to exclude is empty; name a file, or leave it out")
    return [Path(path) for path in paths]


def _compile(patterns: Sequence[Pattern]) -> list[_Rule]:
    """The last comes first. Neighbours that all exclude, or all include, can be tried in any order."""
    rules = []
    for is_negated, neighbours in groupby(reversed(patterns), attrgetter("is_negated")):
        regexes = defaultdict[tuple[bool, bool], list[str]](list)
        for pattern in neighbours:
            for is_composed, forms in ((False, pattern.forms), (True, pattern.composed_forms)):
                for form in forms:
                    regexes[pattern.is_anchored, is_composed].append(globs.to_regex(form))
        for (is_anchored, is_composed), each in regexes.items():
            rules.append(_Rule(re.compile("|".join(each)).match, is_anchored, is_composed, is_negated))
    return rules


def _has_unseen_end(pattern: Pattern) -> bool:
    """Git trims only spaces, so a tab or a second CR at the end is part of the pattern."""
    text = trimmed(pattern.line)
    seen = text.rstrip()
    return seen not in ("", text) and not seen.endswith("\\") and not text.endswith(_MACOS_ICON)


def _paths_to(top: str | os.PathLike[str]) -> list[str]:
    """The ways in which a user may write a folder's path, except those that would fit any pattern."""
    paths = {os.path.abspath(top), os.path.realpath(top), os.path.normpath(top)}
    if (here := os.environ.get("PWD")) and os.path.realpath(here) == os.path.realpath("."):
        paths.add(os.path.normpath(os.path.join(here, top)))  # as the shell has it, with its links
    home = os.path.expanduser("~")
    paths |= {"~" + path.removeprefix(home) for path in paths if f"{path}/".startswith(f"{home}/")}
    return sorted(paths - {"/", "."})


def _has_entry_like(folder: str | os.PathLike[str], glob: str) -> bool:
    try:
        return bool(fnmatch.filter(os.listdir(folder), glob))
    except OSError:
        return False


def _read_lines(path: Path) -> list[str]:
    try:
        with open(path, "rb") as file:
            data = file.read(_FILE_BYTES + 1)
        if len(data) > _FILE_BYTES:
            raise InputError(f"{path} is over {_FILE_BYTES >> 20} MiB; name a file of patterns, one a line")
        text = data.decode(detect_encoding(data))
    except OSError as error:
        raise InputError(f"cannot read the patterns to exclude: {describe(error)}") from None
    except UnicodeDecodeError:  # a guess could leave a name unprotected
        raise InputError(f"{path} is not in UTF-8 or UTF-16; save it as UTF-8") from None
    # Files that were joined have byte-order marks in the middle, and one from DOS may end in Ctrl-Z.
    text = text.removesuffix("\x1a")
    if "\n" in text:
        text += "\n"  # so that CRs at the end of the last line count as on any other
    return [line.lstrip("\ufeff") for line in _LINE_END.split(text)]
