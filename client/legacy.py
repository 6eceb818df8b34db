"""Everything that a client does only for the sake of an older server, or of what an older client left."""

import os
import posixpath
import re
import warnings
from collections.abc import Iterable, Sequence

from hushcast.client.listing import Listing
from hushcast.content.names import composed
from hushcast.content.scanning import ROOT
from hushcast.errors import InputError, RefusedError
from hushcast.protocol import globs
from hushcast.protocol.bitmaps import with_deflated_bitmaps
from hushcast.protocol.excludes import Excludes
from hushcast.protocol.features import ServerFeatures
from hushcast.protocol.messages import Request, TreeNotes
from hushcast.protocol.patterns import AS_IN_GIT, is_plain

_SHA256_PARTIAL = re.compile(r"([0-9a-f]{64})\.part")
_OLD_TOKEN = re.compile(r"\*+|\[[!^]?+]?+[^]]*]|\\?.", re.DOTALL)


def require_alone(server: ServerFeatures) -> None:
    if not server.alone:
        raise RefusedError(
            "the server is too old to serve a client alone, so nothing was asked for; upgrade it"
        )


def require_sync(server: ServerFeatures) -> None:
    if not server.sync:
        raise RefusedError("the server is too old for `sync`; upgrade it, or use `get . --overwrite`")


def require_sections(server: ServerFeatures) -> None:
    if not server.sections:
        raise RefusedError(
            "the server is too old to send the hashes that a pipe needs; upgrade it, or fetch to a file"
        )


def hides_unready(server: ServerFeatures) -> bool:
    """Version 0.1.0 does not name the files that it is still hashing, so they seem to be missing."""
    return not server.omissions


def sha256_partials(staged_names: Iterable[str]) -> set[str]:
    """The digests of the partials that are named by a SHA-256, as by version 0.2.0 or for a server of it."""
    return {found[1] for name in staged_names if (found := _SHA256_PARTIAL.fullmatch(name))}


def shortest_readable_form(request: Request, server: ServerFeatures) -> Request:
    """Version 0.1.0 reads only plain bitmaps."""
    return with_deflated_bitmaps(request) if server.sync else request


def guess_notes(listing: Listing) -> TreeNotes:
    """Version 0.2.0 does not say what a ticket's scope is. It has at least the topmost names sent."""
    if ROOT in listing.nodes:
        return TreeNotes()
    names = {*listing.files, *listing.nodes}
    return TreeNotes(
        scope=tuple(os.fsencode(composed(name)) for name in names if posixpath.dirname(name) not in names)
    )


def as_recorded(excludes: Excludes) -> list[str]:
    """The patterns as version 0.3.0 listed them, since the names of stored records are made from that."""
    lines = filter(str.strip, excludes.patterns_for(None))
    return [line.rstrip("\r") if line.endswith("\r\r") else line for line in lines]


def as_the_server_reads(patterns: Sequence[str]) -> Excludes:
    """Its patterns, which protect the names that it hides. Raises `InputError` if one is not usable."""
    if all(each.endswith(AS_IN_GIT) or is_plain(each) for each in patterns):
        return Excludes([each.removesuffix(AS_IN_GIT) for each in patterns])
    return _OldExcludes(patterns)


class _OldExcludes(Excludes):
    """Reads patterns as version 0.3.0 did.

    It compared characters and not bytes, and trimmed all white space. A bracket had no classes and no
    escapes, and could match a slash.
    """

    def __init__(self, patterns: Sequence[str]) -> None:
        super().__init__(patterns)
        self._old_rules = [
            (_old_regex(each), each.startswith("!"), each.rstrip().endswith("/"))
            for each in reversed(self.patterns_for(None))
        ]

    def matches(self, name: str, is_folder: bool) -> bool:
        name = composed(name)
        for regex, is_negated, only_folders in self._old_rules:
            if (is_folder or not only_folders) and regex.match(name):
                return not is_negated
        return False


def _old_regex(pattern: str) -> re.Pattern[str]:
    text = pattern if pattern.endswith("\\ ") else pattern.rstrip()
    body = composed(text.removeprefix("!").removesuffix("/"))
    glob = body.removeprefix("!").removeprefix("/") if "/" in body else f"**/{body}"
    parts = [
        globs.ANY_FOLDERS if part == "**" else tuple(map(_old_token, _OLD_TOKEN.findall(part)))
        for part in (f"{glob}/*" if glob.rpartition("/")[2] == "**" else glob).split("/")
    ]
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):  # of a `[` in a bracket
            return re.compile(globs.to_regex(parts))
    except re.error:
        raise InputError(f"{pattern[:100]!r} has a range that runs backwards") from None


def _old_token(text: str) -> globs.Token:
    if text.startswith("*"):
        return globs.STAR
    if text == "?":
        return globs.ANY_ONE
    if text.startswith("[") and text.endswith("]"):
        regex = re.sub(r"^\[!", "[^", text).replace("\\", "\\\\")
        return globs.Token(text, frozenset(), regex)
    return globs.literal(text[-1])
