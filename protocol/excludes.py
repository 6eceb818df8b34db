"""Patterns that exclude names, written as in `.gitignore`. A server sends its own to its clients."""

import fnmatch
import os
import re
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple, Self

from hushcast.content.encodings import detect_encoding
from hushcast.content.names import composed
from hushcast.errors import InputError, describe
from hushcast.protocol import limits

_FILE_BYTES = 1 << 22
_END = "/\0"  # a last part that no name has

Patterns = str | Iterable[str]
PatternFiles = str | os.PathLike[str] | Iterable[str | os.PathLike[str]] | None


class _Rule(NamedTuple):
    """One pattern, compiled."""

    pattern: str
    regex: re.Pattern[str]
    is_negated: bool
    only_folders: bool


class Excludes:
    """Tells which names some patterns exclude. As in git, the last pattern that matches decides."""

    def __init__(self, patterns: Sequence[str] = ()) -> None:
        """Raises `InputError` if a pattern is not usable."""
        self._rules = [_compile(each) for each in patterns if each.strip() and not each.startswith("#")]
        if len(self._rules) > limits.EXCLUDES:
            raise InputError(
                f"there are over {limits.EXCLUDES:,} patterns to exclude; use fewer and wider ones"
            )

    @classmethod
    def from_options(cls, exclude: Patterns, exclude_from: PatternFiles) -> Self:
        """The files' patterns come first, in order, so that the others can override them."""
        listed = [exclude] if isinstance(exclude, str) else list(exclude)
        return cls([line for path in pattern_files(exclude_from) for line in _read_patterns(path)] + listed)

    def __bool__(self) -> bool:
        return bool(self._rules)

    def matches(self, name: str, is_folder: bool) -> bool:
        """Whether a name is excluded, given that the folders above it are not."""
        if not self._rules:
            return False
        path = composed(name) + _END
        for rule in reversed(self._rules):
            if (is_folder or not rule.only_folders) and rule.regex.search(path):
                return not rule.is_negated
        return False

    def patterns_for(self, paths: Collection[str] | None) -> list[str]:
        """Those that may match one of these paths, or a name above or below one. None is all paths."""
        return [
            rule.pattern
            for rule in self._rules
            if paths is None or any(_may_reach(rule.pattern, path) for path in paths)
        ]


def pattern_files(exclude_from: PatternFiles) -> list[Path]:
    """The files that an `exclude_from` argument names. Raises `InputError` if a path is empty."""
    if exclude_from is None:
        return []
    paths = [exclude_from] if isinstance(exclude_from, str | os.PathLike) else list(exclude_from)
    if not all(map(os.fspath, paths)):
        raise InputError("the path of a file of patterns to exclude is empty; name a file, or leave it out")
    return [Path(path) for path in paths]


def _compile(pattern: str) -> _Rule:
    """pathspec lets a pattern match all that is below a name too, which goes wrong with negated patterns.

    So both the pattern and the name get `_END` as a last part, and the pattern matches only the name itself.
    """
    from pathspec.patterns.gitignore.spec import GitIgnoreSpecPattern  # slow to import

    body = _body(pattern)
    try:
        if "\0" in pattern or "\n" in pattern or len(os.fsencode(pattern)) > limits.NAME_BYTES:
            raise ValueError
        if body.endswith("\\") and not body.endswith("\\\\"):
            raise ValueError
        whole = (body if "/" in body else f"**/{body}") + ("/*" if body.endswith("/**") else "") + _END
        regex, _ = GitIgnoreSpecPattern.pattern_to_regex(whole)
        if not body or regex is None:
            raise ValueError
        compiled = re.compile(regex, re.DOTALL)
    except (ValueError, re.error):
        raise InputError(f"{pattern[:100]!r} is not a usable pattern; write it as in .gitignore") from None
    if body.startswith(("./", "../")):
        raise InputError(f"the pattern {pattern!r} would match nothing; begin it with / for the top folder")
    return _Rule(pattern, compiled, pattern.startswith("!"), pattern.rstrip().endswith("/"))


def _body(pattern: str) -> str:
    """The pattern without its negation, its trailing spaces and its trailing slash."""
    trimmed = pattern if pattern.endswith("\\ ") else pattern.rstrip()
    return composed(trimmed.removeprefix("!").removesuffix("/"))


def _may_reach(pattern: str, path: str) -> bool:
    body = _body(pattern)
    if "/" not in body or path == ".":
        return True
    for glob, part in zip(body.removeprefix("/").split("/"), path.split("/"), strict=False):
        if glob == "**":
            return True
        is_plain_glob = "\\" not in glob and "[" not in glob  # fnmatch reads the others differently
        if is_plain_glob and not fnmatch.fnmatchcase(part, glob):
            return False
    return True


def _read_patterns(path: Path) -> list[str]:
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
    return [line.lstrip("\ufeff") for line in re.split(r"\r\n|\r|\n", text.removesuffix("\x1a"))]
