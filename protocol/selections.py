"""What a follower selects of the library, as it tells the server, and what the names in that stand for."""

import fnmatch
import hashlib
import os
import re
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from hushcast.protocol import limits
from hushcast.protocol.messages import Selection

_WILDCARD = re.compile(r"[*?\[]")
_ID_BYTES = 8
_PADDING_STEP = 512  # or the length of the names would tell a listener which they are


def glob_of(name: str) -> re.Pattern[str] | None:
    """Matches what a name with wildcards stands for, and all below that. Its `*` also matches `/`."""
    if not _WILDCARD.search(name):
        return None
    globs = {name, name.replace("**/", "")}
    return re.compile("|".join(fnmatch.translate(each + tail) for each in globs for tail in ("", "/*")))


def short_id(data: bytes) -> bytes:
    return hashlib.sha256(data).digest()[:_ID_BYTES]


def part_id(names: Iterable[str], excludes: Sequence[str]) -> bytes:
    """The `part` of `Enrol`. The names of stored records are made from it, so it must never change."""
    return short_id(ascii((sorted(names), list(excludes))).encode())


def write_selection(names: Iterable[str], excludes: Iterable[str], *, copy_links: bool) -> Selection | None:
    """None if it is too long to be sent."""
    selection = Selection(_joined(sorted(names)), _joined(excludes), copy_links)
    return selection if max(len(selection.names), len(selection.excludes)) <= limits.SELECTION_BYTES else None


def read_selection(selection: Selection) -> tuple[list[str], list[str]]:
    """Its names, and its patterns to exclude."""
    return _split(selection.names), _split(selection.excludes)


def without_padding(selection: Selection) -> Selection:
    return replace(selection, names=selection.names.rstrip(b"\0"), excludes=selection.excludes.rstrip(b"\0"))


def _joined(texts: Iterable[str]) -> bytes:
    joined = b"\0".join(map(os.fsencode, texts))
    return joined + bytes(_PADDING_STEP - len(joined) % _PADDING_STEP)


def _split(joined: bytes) -> list[str]:
    return [text for text in os.fsdecode(joined).split("\0") if text]
