"""Sends a client only those parts of the catalogue that differ from its cached copy.

Entries fall into buckets by the hash of their names. The client sends a short digest of each bucket of its
copy, and the server sends the entries of the buckets whose digests differ. So the server keeps no history,
and a copy of any age is of use.

A digest leaves out the ids, which change whenever the server restarts. Those of the entries that the client
keeps are sent as differences, which are nearly all 1 and deflate to next to nothing.
"""

import hashlib
import os
import struct
from collections.abc import Iterable, Sequence
from itertools import accumulate, compress
from operator import attrgetter
from typing import NamedTuple, Self

from msgspec.structs import replace

from hushcast.content.names import encode_all
from hushcast.errors import ProtocolError
from hushcast.protocol import bitmaps, limits
from hushcast.protocol.catalogue import ID_LIMIT, Entry, in_pages
from hushcast.protocol.messages import Page
from hushcast.protocol.packing import inflate

_ENTRIES_PER_BUCKET = 16  # so digests cost half a byte an entry, and one change costs about 16 entries
_DIGEST_LIMIT = 1 << 64
_SHORT_HASH = struct.Struct("<Q24x")  # within a SHA-256
_PACKED_ID_BYTES = 9  # the most that msgpack takes for a number


class Copy(NamedTuple):
    """A client's copy of the catalogue, in the order of the names' bytes, in which ids are sent."""

    entries: Sequence[Entry] = ()
    buckets: Sequence[int] = ()  # that of each entry
    digests: bytes = b""  # of the buckets, as the client sends them in `browse`

    @classmethod
    def of(cls, entries: Iterable[Entry]) -> Self:
        ordered = sorted(entries, key=attrgetter("name"))
        if not all(entry.name.isascii() for entry in ordered):
            ordered.sort(key=lambda entry: os.fsencode(entry.name))
        sums, buckets = [0] * _bucket_count(len(ordered)), []
        for part in in_pages(ordered):
            for name_hash, term in zip(
                short_hashes([each.name for each in part]), entry_hashes(part), strict=True
            ):
                buckets.append(bucket := name_hash % len(sums))
                sums[bucket] += term
        return cls(ordered, buckets, struct.pack(f"<{len(sums)}Q", *(each % _DIGEST_LIMIT for each in sums)))

    def kept_entries(self, last_page: Page) -> list[Entry]:
        """Those that the server says are still right, with today's ids."""
        if not (last_page.kept and self.entries):
            return []
        is_kept = [bitmaps.has(last_page.kept, bucket) for bucket in range(_bucket_count(len(self.entries)))]
        entries = list(compress(self.entries, map(is_kept.__getitem__, self.buckets)))
        steps = inflate(list[int], last_page.kept_ids, _PACKED_ID_BYTES * (len(entries) + 1), "the catalogue")
        ids = list(accumulate(steps))
        if len(ids) != len(entries) or min(ids, default=0) < 0 or max(ids, default=0) >= ID_LIMIT:
            raise ProtocolError("the catalogue is malformed: its ids do not fit the cached entries")
        return [
            entry if entry.id == new_id else replace(entry, id=new_id)
            for new_id, entry in zip(ids, entries, strict=True)
        ]


def _bucket_count(entries: int) -> int:
    return min(limits.BUCKETS, entries // _ENTRIES_PER_BUCKET + 1)


def entry_hashes(entries: Iterable[Entry]) -> list[int]:
    """For each entry, a short hash of all that it says but its id."""
    return short_hashes(
        [f"{each.size} {each.mtime_ns} {int(each.executable)} {each.digest} {each.name}" for each in entries]
    )


def short_hashes(texts: Sequence[str]) -> list[int]:
    """The first bytes of each text's SHA-256. No text may hold a NUL."""
    hashes = b"".join([hashlib.sha256(text).digest() for text in encode_all(texts)])
    return [number for (number,) in _SHORT_HASH.iter_unpack(hashes)]
