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
from collections.abc import Sequence
from itertools import accumulate, pairwise

import msgspec

from hushcast.errors import ProtocolError
from hushcast.protocol import bitmaps, limits
from hushcast.protocol.catalogue import ID_LIMIT, Entry, write_pages
from hushcast.protocol.messages import Page
from hushcast.protocol.packing import deflate, inflate

_ENTRIES_PER_BUCKET = 16  # so digests cost half a byte an entry, and one change costs about 16 entries
_DIGEST_BYTES = 8
_PACKED_ID_BYTES = 9  # the most that msgpack takes for a number


class Fingerprints:
    """A catalogue with two hashes of each entry: one of its name, and one of all but its id."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        named = sorted((os.fsencode(entry.name), entry) for entry in entries)
        self._entries = [entry for _, entry in named]
        self._name_hashes = [_short_hash(name) for name, _ in named]
        self._entry_hashes = [_short_hash(_described(name, entry)) for name, entry in named]
        self._last_digests: list[int] = []  # clients with like copies all ask with the same number of buckets

    def digests(self) -> bytes:
        """What a client that has this copy sends in `browse`."""
        count = self._own_bucket_count()
        return struct.pack(f"<{count}Q", *self._digests(count))

    def pages_for(self, client_digests: bytes) -> list[Page]:
        """The server's answer to a client whose copy has these digests."""
        count, rest = divmod(len(client_digests), _DIGEST_BYTES)
        if rest:
            raise ProtocolError("the digests of the cached catalogue are cut short")
        theirs = struct.unpack(f"<{count}Q", client_digests)
        same = {bucket for bucket, digest in enumerate(self._digests(count)) if digest == theirs[bucket]}
        ids, changed = [0], []
        for entry, name_hash in zip(self._entries, self._name_hashes, strict=True):
            if name_hash % count in same:
                ids.append(entry.id)
            else:
                changed.append(entry)
        *pages, last = write_pages(changed)
        steps = deflate([later - earlier for earlier, later in pairwise(ids)])
        return [*pages, msgspec.structs.replace(last, kept=bitmaps.to_bitmap(same), kept_ids=steps)]

    def kept_entries(self, last_page: Page) -> list[Entry]:
        """The entries of a client's copy that the server says are still right, with today's ids."""
        if not last_page.kept:
            return []
        count = self._own_bucket_count()
        kept = {bucket for bucket in range(count) if bitmaps.has(last_page.kept, bucket)}
        entries = [
            entry
            for entry, name_hash in zip(self._entries, self._name_hashes, strict=True)
            if name_hash % count in kept
        ]
        steps = inflate(list[int], last_page.kept_ids, _PACKED_ID_BYTES * (len(entries) + 1), "the catalogue")
        ids = list(accumulate(steps))
        if len(ids) != len(entries) or not all(0 <= each < ID_LIMIT for each in ids):
            raise ProtocolError("the catalogue is malformed: its ids do not fit the cached entries")
        return [Entry(new_id, *entry[1:]) for new_id, entry in zip(ids, entries, strict=True)]

    def _own_bucket_count(self) -> int:
        return min(limits.BUCKETS, len(self._entries) // _ENTRIES_PER_BUCKET + 1)

    def _digests(self, count: int) -> list[int]:
        """For each bucket, the sum of its entries' hashes."""
        if len(self._last_digests) != count:
            sums = [0] * count
            for name_hash, entry_hash in zip(self._name_hashes, self._entry_hashes, strict=True):
                sums[name_hash % count] += entry_hash
            self._last_digests = [each % (1 << 8 * _DIGEST_BYTES) for each in sums]
        return self._last_digests


def _described(name: bytes, entry: Entry) -> bytes:
    return f"{entry.size} {entry.mtime_ns} {entry.executable:d} {entry.digest} ".encode() + name


def _short_hash(text: bytes) -> int:
    return int.from_bytes(hashlib.sha256(text).digest()[:_DIGEST_BYTES], "little")
