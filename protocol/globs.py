"""The wildcards of `.gitignore`: reads a glob as git does, and makes a regular expression of it.

This is written by hand, since `sync --delete` removes what a misread pattern was meant to protect. pathspec,
gitmatch, gitignore-parser, pathmatch and dulwich each match other names than git does, and pathspec's licence
is not permissive.

Git compares bytes, so `?` does not match `é`. Here a glob or a name is a string with one character for each
byte, as `bytewise` makes it.
"""

import re
import string
from collections.abc import Iterable, Sequence
from typing import NamedTuple


class Token(NamedTuple):
    """A star, or else what matches one byte: a literal, `?` or a bracket."""

    text: str
    members: frozenset[str]
    regex: str


Part = tuple[Token, ...]  # what stands between two slashes

_NAME_BYTES = frozenset(map(chr, range(1, 256))) - {"/"}
STAR = Token("*", frozenset(), "[^/]*")
ANY_ONE = Token("?", _NAME_BYTES, "[^/]")
ANY_FOLDERS: Part = (STAR, STAR)  # none or more; it is never the last part

_GRAPHIC = string.ascii_letters + string.digits + string.punctuation
_CLASSES = {
    "alnum": string.ascii_letters + string.digits,
    "alpha": string.ascii_letters,
    "blank": " \t",
    "cntrl": "".join(map(chr, [*range(32), 127])),
    "digit": string.digits,
    "graph": _GRAPHIC,
    "lower": string.ascii_lowercase,
    "print": _GRAPHIC + " ",
    "punct": string.punctuation,
    "space": " \t\n\r",  # git leaves out the form feed and the vertical tab
    "upper": string.ascii_uppercase,
    "xdigit": string.hexdigits,
}
_STARS = re.compile(r"\*+")
_BRACKET_ITEM = re.compile(
    r"\[:(?P<name>[^]]*):] | (?P<low>\\.|[^\\]) (?: - (?P<high>\\.|[^]\\]) )?", re.VERBOSE | re.DOTALL
)
_STARS_AFTER_LITERAL = re.compile(
    r"""(?P<literal> [^*?[\\]* [^*?[\\/] )
        (?P<stars> (?:\*\*+/)* \*\*+ (?:/|\\/|\Z) )
        (?P<rest> .* )""",
    re.VERBOSE | re.DOTALL,
)


class BrokenGlobError(Exception):
    """The glob matches no name. The message says how to mend it."""


def bytewise(data: bytes) -> str:
    return data.decode("latin-1")


def parse(glob: str, is_anchored: bool) -> list[list[Part]]:
    """The parts of each form of a glob. Nearly every glob has one form. Raises `BrokenGlobError`."""
    forms = []
    errors = []
    for form in _forms(glob) if is_anchored else [glob]:
        try:
            forms.append(_parts(form))
        except BrokenGlobError as error:
            errors.append(error)
    if not forms:
        raise errors[0]
    return forms


def to_regex(parts: Sequence[Part]) -> str:
    """It matches a whole name, and never takes exponential time.

    What follows a star, up to the next star, is taken at the first place where it fits: a later place would
    only leave less for the rest. An atomic group keeps the search from coming back to try one. The same goes
    for what follows `ANY_FOLDERS`, up to the next such part.
    """
    stretches = [""]
    for number, part in enumerate(parts, 1):
        if part == ANY_FOLDERS:
            stretches.append("")
        else:
            stretches[-1] += _part_regex(part, end=r"\Z" if number == len(parts) else "/")
    return stretches[0] + "".join(f"(?>(?:[^/]*/)*?{stretch})" for stretch in stretches[1:])


def literal(character: str) -> Token:
    return Token(character, frozenset(character), re.escape(character))


def runs(characters: Iterable[str]) -> list[tuple[str, str]]:
    """The first and the last of each run of consecutive characters."""
    found: list[tuple[str, str]] = []
    for each in sorted(characters):
        first = found.pop()[0] if found and ord(found[-1][1]) + 1 == ord(each) else each
        found.append((first, each))
    return found


def _part_regex(part: Part, end: str) -> str:
    pieces = [""]
    for token in part:
        if token == STAR:
            pieces.append("")
        else:
            pieces[-1] += token.regex
    if len(pieces) == 1:
        return pieces[0] + end
    first, *middle, last = pieces
    return first + "".join(f"(?>[^/]*?{piece})" for piece in middle) + f"(?>[^/]*{last}{end})"


def _forms(glob: str) -> list[str]:
    """Git cuts off a glob's literal beginning, and so lets a `**` right after it cross folders.

    So `a**/b` matches `ab` and `ax/y/b`. This spells that out in globs that have no such exception.
    """
    found = _STARS_AFTER_LITERAL.fullmatch(glob)
    if not found:
        return [glob]
    start, stars, rest = found.groups()
    if stars.endswith("*"):
        return [f"{start}*", f"{start}*/**"]
    deep = f"{start}*/**/{rest}"
    return [deep] if stars.endswith("\\/") else [start + rest, deep]


def _parts(glob: str) -> list[Part]:
    parts: list[Part] = []
    tokens: list[Token] = []
    at = 0
    while at < len(glob):
        if glob.startswith(("/", "\\/"), at):
            parts.append(tuple(tokens))
            tokens = []
            at = glob.index("/", at) + 1
        elif stars := _STARS.match(glob, at):
            at = stars.end()
            is_double = len(stars[0]) > 1 and not tokens
            if is_double and glob.startswith("/", at):
                tokens += ANY_FOLDERS
                continue
            if is_double and (at == len(glob) or glob.startswith("\\/", at)):  # it takes at least one part
                parts.append(ANY_FOLDERS)
            tokens.append(STAR)
        else:
            token, at = _read_token(glob, at)
            tokens.append(token)
    parts.append(tuple(tokens))
    if any("".join(token.text for token in part) in ("", ".", "..") for part in parts):
        raise BrokenGlobError("begin it with / for the top folder, and put a name between any two slashes")
    return parts


def _read_token(glob: str, at: int) -> tuple[Token, int]:
    """The token for one byte that begins here, and where it ends."""
    if glob[at] == "?":
        return ANY_ONE, at + 1
    if glob[at] == "[":
        return _read_bracket(glob, at)
    if glob[at] != "\\":
        return literal(glob[at]), at + 1
    if at + 1 == len(glob):
        raise BrokenGlobError("end a folder with /, and write \\\\ for a backslash")
    return literal(glob[at + 1]), at + 2


def _read_bracket(glob: str, start: int) -> tuple[Token, int]:
    is_negated = glob.startswith(("!", "^"), start + 1)
    at = start + 1 + is_negated
    listed: set[str] = set()
    while not (listed and glob.startswith("]", at)):  # a `]` that comes first is listed
        item = _BRACKET_ITEM.match(glob, at)
        if not item:
            raise BrokenGlobError("close its bracket, or write \\[ for a bracket in a name")
        listed.update(_listed_by(item))
        at = item.end()
    members = _NAME_BYTES - listed if is_negated else _NAME_BYTES & listed
    if not members:
        raise BrokenGlobError("a bracket never matches /, so write that outside it")
    ranges = "".join(f"{re.escape(first)}-{re.escape(last)}" for first, last in runs(members))
    return Token(glob[start : at + 1], members, f"[{ranges}]"), at + 1


def _listed_by(item: re.Match[str]) -> Iterable[str]:
    if item["name"] is None:
        low = item["low"][-1]
        high = (item["high"] or item["low"])[-1]
        return [low, *map(chr, range(ord(low), ord(high) + 1))]  # so `z-a` lists `z`
    if item["name"] not in _CLASSES:
        raise BrokenGlobError(f"use one of the classes {', '.join(_CLASSES)}")
    return _CLASSES[item["name"]]
