"""The catalogue, which maps the library's names to content, and its compressed pages on the wire."""

import os
from collections.abc import Sequence
from typing import Annotated, NamedTuple

from msgspec import Meta

from hushcast.content.scanning import STAGING
from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.messages import Count, Page
from hushcast.protocol.packing import deflate, inflate

ID_LIMIT = 8 * limits.CLIENT_MESSAGE_BYTES  # a request has a bit for each id
STAND_IN_ID = ID_LIMIT - 1  # of content that is listed, but cannot be sent

_PAGE_ENTRIES = 4096
_NUMBERS_BYTES = 64  # more than an entry's numbers and framing take
_PAGE_BYTES = _PAGE_ENTRIES * (limits.NAME_BYTES + _NUMBERS_BYTES)
_HASH_BYTES = 32
_Id = Annotated[int, Meta(ge=0, lt=ID_LIMIT)]
Time = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
# Columns compress better than entries do.
_Columns = tuple[tuple[_Id, ...], tuple[bytes, ...], tuple[Count, ...], tuple[Time, ...], tuple[bool, ...]]


class Entry(NamedTuple):
    """A file of the library, as `ls` lists it.

    Attributes:
        id: The number of its content. Files with the same bytes share one. It may differ on a later call.
        name: Its path below the library, with `/` between the parts.
        size: Its length in bytes.
        mtime_ns: When it was last modified, in nanoseconds since 1970.
        executable: Whether its owner may run it.
        sha256: The hash of its bytes, in hexadecimal.
    """

    id: int
    name: str
    size: int
    mtime_ns: int
    executable: bool
    sha256: str


def is_safe(name: bytes) -> bool:
    """Whether a name stays inside the folder that it is joined to. The one place that decides this."""
    parts = name.split(b"/")
    return (
        len(name) <= limits.NAME_BYTES
        and b"\0" not in name
        and all(part.lower() not in (b"", b".", b"..", STAGING.encode()) for part in parts)
    )


def write_pages(entries: Sequence[Entry]) -> list[Page]:
    """The pages that carry these entries. An empty catalogue still has one."""
    pages = []
    for start in range(0, max(len(entries), 1), _PAGE_ENTRIES):
        part = entries[start : start + _PAGE_ENTRIES]
        columns = [
            [entry.id for entry in part],
            [os.fsencode(entry.name) for entry in part],
            [entry.size for entry in part],
            [entry.mtime_ns for entry in part],
            [entry.executable for entry in part],
        ]
        hashes = bytes.fromhex("".join(entry.sha256 for entry in part))
        is_last = start + _PAGE_ENTRIES >= len(entries)
        pages.append(Page(deflate(columns), hashes, is_last))
    return pages


def read_page(page: Page) -> list[Entry]:
    """The entries on a page. Raises `ProtocolError` if it is malformed or holds an unsafe name."""
    columns = inflate(_Columns, page.entries, _PAGE_BYTES, "the catalogue")
    if any(len(column) * _HASH_BYTES != len(page.hashes) for column in columns):
        raise ProtocolError("the catalogue is malformed: its columns differ in length")
    entries = []
    for index, (content, name, size, mtime_ns, executable) in enumerate(zip(*columns, strict=True)):
        if not is_safe(name):
            raise ProtocolError(f"the catalogue holds an unsafe name: {os.fsdecode(name[:200])!r}")
        sha256 = page.hashes[index * _HASH_BYTES : (index + 1) * _HASH_BYTES].hex()
        entries.append(Entry(content, os.fsdecode(name), size, mtime_ns, executable, sha256))
    return entries
