"""One line of `.gitignore`: what it says, and which names it may concern."""

import os
import re
import unicodedata
from itertools import takewhile

from hushcast.content.names import composed
from hushcast.errors import InputError
from hushcast.protocol import globs, limits
from hushcast.protocol.globs import ANY_FOLDERS, BrokenGlobError, Part, bytewise

_WITHOUT_TRAILING_SPACES = re.compile(r"(?: *+(?:\\.?|[^ \\]))*", re.DOTALL)
_PLAIN_PART = re.compile(r"\*\*|(?!\.\.?\Z|.*\*\*)[^?[\\]+", re.DOTALL)
_NO_LITERAL = "\0"
_ASCII_RUN = re.compile(r"[\x01-\x7f]+")

# A server ends a pattern with this to say that it reads it as git does. Version 0.3.0 could not send one.
AS_IN_GIT = "\n"


class Pattern:
    """A pattern that is anchored is compared with a whole name, and any other with a name's last part.

    One with an accent in it also matches the accent's other spellings, which `composed_forms` are for. One
    that can match nothing has no `forms`, and a `cure`.
    """

    def __init__(self, line: str) -> None:
        """Raises `InputError` if no file of patterns could have this line."""
        self.line = os.fsdecode(_checked_bytes(line))
        text = trimmed(self.line)
        self.is_negated = text.startswith("!")
        self.only_folders = text.endswith("/")
        body = text.removeprefix("!").removesuffix("/")
        self.is_anchored = "/" in body
        self.forms: list[list[Part]] = []
        self.composed_forms: list[list[Part]] = []
        self.cure: str | None = None
        glob, composed_glob = spellings(body.removeprefix("/"))
        try:
            self.forms = globs.parse(glob, self.is_anchored)
            if not body.isascii():
                self.composed_forms = globs.parse(composed_glob, self.is_anchored)
        except BrokenGlobError as error:
            self.cure = str(error)

    def may_reach(self, path: str) -> bool:
        """Whether it may match this path, in any spelling, or a name above or below it."""
        is_everywhere = not self.is_anchored or path == "."
        return any(is_everywhere or _may_reach(form, path) for form in (*self.forms, *self.composed_forms))


def spellings(text: str) -> tuple[str, str]:
    """A name or a glob, bytewise: as it is, and with each accent composed with its letter."""
    if text.isascii():
        return text, text
    data = _to_bytes(text)
    joined = composed(data.decode("utf-8", "surrogateescape"))
    return bytewise(data), bytewise(joined.encode("utf-8", "surrogateescape"))


def trimmed(line: str) -> str:
    """Without the CR of a CR LF, and without the spaces at its end that no backslash keeps."""
    found = _WITHOUT_TRAILING_SPACES.match(line.removesuffix("\r"))
    return found[0] if found else ""


def is_plain(line: str) -> bool:
    """Whether it has only such names, stars and slashes as every version reads alike."""
    glob = line.removeprefix("!").removesuffix("/").removeprefix("/")
    has_plain_ends = line == line.rstrip() and not line.startswith(("!!", "!#"))
    return has_plain_ends and all(map(_PLAIN_PART.fullmatch, glob.split("/")))


def _to_bytes(text: str) -> bytes:
    """As the locale spells names, or in UTF-8 if it has no way to spell this one."""
    try:
        return os.fsencode(text)
    except UnicodeEncodeError:
        return text.encode("utf-8", "surrogateescape")


def _checked_bytes(line: str) -> bytes:
    try:
        data = _to_bytes(line)
    except UnicodeEncodeError:
        raise InputError(f"the pattern {line[:100]!r} is not valid text; type it again") from None
    if b"\0" in data or b"\n" in data or len(data) > limits.NAME_BYTES:
        raise InputError(
            f"{line[:100]!r} is not a usable pattern; write one line of up to {limits.NAME_BYTES:,} bytes"
        )
    return data


def _may_reach(parts: list[Part], path: str) -> bool:
    fixed = takewhile(lambda part: part != ANY_FOLDERS, parts)
    return all(map(_may_match, fixed, path.split("/")))


def _may_match(part: Part, name: str) -> bool:
    if name.isascii():
        return bool(re.match(globs.to_regex([part]), name))
    # Its spellings differ in their bytes, so only the literals can rule it out.
    literals = "".join(token.text if token.members == {token.text} else _NO_LITERAL for token in part)
    start = literals.partition(_NO_LITERAL)[0]
    letters = _decomposed(_to_bytes(name))
    has_start = letters.startswith(_decomposed(start.encode("latin-1")))
    return has_start and all(run in letters for run in _ASCII_RUN.findall(literals))


def _decomposed(data: bytes) -> str:
    return unicodedata.normalize("NFD", data.decode("utf-8", "ignore"))
