"""What the server does only for the sake of older clients, and of what older servers have stored."""

import asyncio
import dataclasses
import math
import os
from collections import namedtuple
from collections.abc import Collection, Mapping, Sequence
from weakref import WeakKeyDictionary

from msgspec.structs import astuple, replace

from hushcast.content.digests import SHA256
from hushcast.content.layers import flat
from hushcast.content.scanning import PLAIN_FIELDS, SPECIAL, UNREADY
from hushcast.content.stamps import stamp_in
from hushcast.protocol import globs, limits
from hushcast.protocol.catalogue import STAND_IN_ID, Entry, write_pages
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.messages import Browse, Page, Row, Tree
from hushcast.protocol.patterns import AS_IN_GIT, Pattern, is_plain
from hushcast.protocol.sealing import new_key
from hushcast.protocol.tree import write_tree
from hushcast.server.library.entries import File
from hushcast.server.library.hashing import SCAN_WAIT_SECONDS
from hushcast.server.library.sha256s import Sha256s
from hushcast.server.library.snapshot import DIGEST_PREFIX, Snapshot
from hushcast.server.planning.broadcast import Broadcast

QUEUE_SECONDS = 2.5  # at a full server; version 0.1.0 keeps trying only if it is held for over 2 s
_ALL_BEYOND_ASCII = globs.bytewise("\x80-\U0010ffff".encode())
_NO_SHA256 = "0" * 64
_OlderNode = namedtuple("Node", "kind mode mtime_ns target")  # type: ignore[name-match]  # as it was hashed

# What has been worked out for a snapshot lasts as long as the snapshot does.
_sha256_views: WeakKeyDictionary[Snapshot, tuple[int, Snapshot]] = WeakKeyDictionary()
_older_digests: WeakKeyDictionary[Snapshot, str] = WeakKeyDictionary()


def leaves_without_confirming(client: ClientFeatures) -> bool:
    """Whether a client that lacks nothing just disconnects, as in version 0.1.0."""
    return not client.notices


def with_closing_row(broadcast: Broadcast) -> Broadcast:
    """The same, with one more row at the very end, which holds nothing.

    A client of version 0.2.0 or earlier leaves the group after its last row. So it is granted this one.
    """
    row = Row(broadcast.layout.stream_bytes, 1, new_key(), ())
    layout = broadcast.layout._replace(stream_bytes=broadcast.layout.end(row))
    return dataclasses.replace(broadcast, rows=[*broadcast.rows, row], layout=layout, has_closing_row=True)


def needs_stand_ins(browse: Browse) -> bool:
    """Whether the client reads no omissions, as in version 0.1.0, and would pass over an unready file.

    Its catalogue then lists each such file with content that never comes, so that the file fails by name.
    """
    return not (browse.tree or browse.omissions)


def pages_with_stand_ins(visible: Snapshot) -> list[Page]:
    """The catalogue for a client that `needs_stand_ins`."""
    names = visible.unavailable
    if not names:
        return visible.pages
    stand_ins = [Entry(STAND_IN_ID, name, 1, 0, False, _NO_SHA256) for name in names]
    return write_pages(sorted([*visible.entries, *stand_ins], key=lambda entry: entry.name))


def sha256_wait_seconds(browse: Browse) -> float:
    """How long a client that knows content only by SHA-256 waits for the server to compute that.

    A mirror waits for all, since it would not be told when a file that it was sent as unready gets its hash.
    """
    return math.inf if browse.fresh or browse.tree else SCAN_WAIT_SECONDS


def with_excluded_names(tree: Sequence[Tree], excluded: Collection[str]) -> list[Tree]:
    """Version 0.2.0 reads no patterns. It is told that excluded names are special files, which it keeps."""
    if not excluded:
        return list(tree)
    more = write_tree(dict.fromkeys(sorted(excluded), SPECIAL), whole=tree[-1].whole)
    return [*tree[:-1], replace(tree[-1], last=False), *more]


async def sha256_view(visible: Snapshot, sha256s: Sha256s) -> Snapshot:
    """A snapshot for a client that knows content by SHA-256. What has not been hashed yet is unready."""
    revision = await sha256s.revision()
    if visible not in _sha256_views or _sha256_views[visible][0] != revision:
        digests = await sha256s.known(visible, visible.sources)
        _sha256_views[visible] = revision, await asyncio.to_thread(_with_sha256, visible, digests)
    return _sha256_views[visible][1]


async def has_older_digest(visible: Snapshot, digest: str | None, sha256s: Sha256s) -> bool:
    """Whether a follower's digest is one that version 0.2.0 has stored, and still fits the library."""
    if not digest or digest.startswith(DIGEST_PREFIX):
        return False
    view = await sha256_view(visible, sha256s)
    if view not in _older_digests:
        _older_digests[view] = await view.work_out(lambda: _older_digest(view))
    return digest == _older_digests[view]


def _older_digest(view: Snapshot) -> str:
    without_ids = [astuple(entry)[1:] for entry in view.entries]
    nodes = [(name, _OlderNode(*node[:PLAIN_FIELDS])) for name, node in sorted(view.nodes.items())]
    return SHA256.of_bytes(os.fsencode(repr((without_ids, nodes))))


def _with_sha256(visible: Snapshot, digests: Mapping[int, str]) -> Snapshot:
    files = {}
    nodes = dict(flat(visible.nodes))
    for name, file in flat(visible.files).items():
        if file.id in digests:
            files[name] = File(file.id, stamp_in(file.record) + SHA256.to_raw(digests[file.id]))
        else:
            nodes[name] = UNREADY
    return Snapshot(
        visible.root,
        visible.number,
        files,
        nodes,
        excluded=visible.excluded,
        unsendable=visible.unsendable,
        algorithm=SHA256,
    )


def readable_patterns(patterns: Sequence[str], client: ClientFeatures) -> tuple[bytes, ...]:
    """Version 0.3.0 refuses or misreads some patterns, so it gets them in other words."""
    lines: list[str] = []
    for line in patterns:
        if is_plain(line):
            lines.append(line)
        elif client.git_patterns and len(os.fsencode(line)) < limits.NAME_BYTES:
            lines.append(line + AS_IN_GIT)
        else:
            pattern = Pattern(line)
            lines += (_in_old_words(pattern, form) for form in pattern.forms)
    fitting = [each for each in map(os.fsencode, lines) if len(each) <= limits.NAME_BYTES]
    return tuple(fitting[: limits.EXCLUDES])


def _in_old_words(pattern: Pattern, form: Sequence[globs.Part]) -> str:
    glob = "/".join("".join(map(_old_token, part)) for part in form)
    text = os.fsdecode(glob.encode("latin-1"))
    if text[-1].isspace():  # it would be trimmed
        text = f"{text[:-1]}[{text[-1]}]"
    return "!" * pattern.is_negated + "/" * pattern.is_anchored + text + "/" * pattern.only_folders


def _old_token(token: globs.Token) -> str:
    if token in (globs.STAR, globs.ANY_ONE):
        return token.text
    if token.members == {token.text}:
        return f"\\{token.text}" if token.text in "\\[*?!#" else token.text
    return _old_bracket(token)


def _old_bracket(token: globs.Token) -> str:
    """It lists all that it matches, since a negated one would match a slash. Nothing in it can be escaped."""
    members = token.members
    ascii_runs = globs.runs(filter(str.isascii, members - {"]", "-", "\n"}))
    listed = "".join(first if first == last else f"{first}-{last}" for first, last in ascii_runs)
    if "\xff" in members:
        listed += _ALL_BEYOND_ASCII
    else:
        listed += "".join(each for each in token.text if not each.isascii())
    listed = "]" * ("]" in members) + listed + "-" * ("-" in members)
    # These would mean something else in first place, so a control character takes that.
    return f"[\x01{listed}]" if listed[:1] in "!^[" else f"[{listed}]"
