"""The catalogue, which maps the library's names to content, and its compressed pages on the wire."""

import os
import re
from collections.abc import Iterator, Sequence
from typing import Annotated

from msgspec import Meta, Struct

from hushcast.content.digests import BLAKE3, HASH_BYTES, SHA256, Algorithm, algorithm_of
from hushcast.content.scanning import STAGING
from hushcast.errors import ProtocolError
from hushcast.protocol import limits
from hushcast.protocol.messages import Count, Page
from hushcast.protocol.packing import deflate, inflate

ID_LIMIT = 8 * limits.CLIENT_MESSAGE_BYTES  # a request has a bit for each id
STAND_IN_ID = ID_LIMIT - 1  # of content that is listed, but cannot be sent

PAGE_ENTRIES = 4096
_NUMBERS_BYTES = 64  # more than an entry's numbers and framing take
_PAGE_BYTES = PAGE_ENTRIES * (limits.NAME_BYTES + _NUMBERS_BYTES)
_UNSAFE_PART = re.compile(rb"/(?:|\.|\.\.|%s)/" % re.escape(STAGING.encode()), re.IGNORECASE)
_Id = Annotated[int, Meta(ge=0, lt=ID_LIMIT)]
Time = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
# Columns compress better than entries do.
_Columns = tuple[tuple[_Id, ...], tuple[bytes, ...], tuple[Count, ...], tuple[Time, ...], tuple[bool, ...]]


class Entry(Struct, frozen=True, gc=False):
    """A file of the library. Files with the same bytes share an `id` and a `digest`."""

    id: int
    name: str
    size: int
    mtime_ns: int
    executable: bool
    digest: str


def is_safe(*names: bytes) -> bool:
    """Whether these names stay inside the folder that they are joined to. Only this function decides that."""
    parts = b"/".join([b"", *names, b""])
    longest = max(map(len, names), default=0)
    return longest <= limits.NAME_BYTES and b"\0" not in parts and not _UNSAFE_PART.search(parts)


def algorithm_in(entries: Sequence[Entry]) -> Algorithm:
    """That of a catalogue's digests."""
    return algorithm_of(entries[0].digest) if entries else BLAKE3


def in_pages(entries: Sequence[Entry]) -> Iterator[Sequence[Entry]]:
    return (entries[start : start + PAGE_ENTRIES] for start in range(0, len(entries), PAGE_ENTRIES))


def write_pages(entries: Sequence[Entry]) -> list[Page]:
    """The pages that carry these entries. An empty catalogue still has one."""
    pages, algorithm = [], algorithm_in(entries)
    parts = list(in_pages(entries)) or [entries]
    for part in parts:
        columns = [
            [entry.id for entry in part],
            [os.fsencode(entry.name) for entry in part],
            [entry.size for entry in part],
            [entry.mtime_ns for entry in part],
            [entry.executable for entry in part],
        ]
        hashes = bytes.fromhex("".join([entry.digest[len(algorithm.prefix) :] for entry in part]))
        is_last = part is parts[-1]
        pages.append(Page(deflate(columns), hashes, is_last, blake3=algorithm is BLAKE3))
    return pages


def read_page(page: Page) -> list[Entry]:
    """The entries on a page. Raises `ProtocolError` if it is malformed or holds an unsafe name."""
    columns = inflate(_Columns, page.entries, _PAGE_BYTES, "the catalogue")
    if any(len(column) * HASH_BYTES != len(page.hashes) for column in columns):
        raise ProtocolError("the catalogue is malformed: its columns differ in length")
    ids, names, sizes, times, executables = columns
    if not is_safe(*names):
        unsafe = next(name for name in names if not is_safe(name))
        raise ProtocolError(f"the catalogue holds an unsafe name: {os.fsdecode(unsafe[:200])!r}")
    prefix = (BLAKE3 if page.blake3 else SHA256).prefix
    digests = (prefix + page.hashes.hex(" ", HASH_BYTES).replace(" ", f" {prefix}")).split(" ")
    return list(
        map(Entry, ids, os.fsdecode(b"\0".join(names)).split("\0"), sizes, times, executables, digests)
    )
