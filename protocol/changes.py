"""Sends a client only those parts of the catalogue that differ from its cached copy.

Entries fall into buckets by the hash of their names. The client sends a short digest of each bucket of its
copy, and the server sends the entries of the buckets whose digests differ. So the server keeps no history,
and a copy of any age is of use.

A digest leaves out the ids, which change whenever the server restarts. Those of the entries that the client
keeps are sent as differences, which are nearly all 1 and deflate to next to nothing.
"""

import hashlib
import os
from collections.abc import Sequence
from itertools import accumulate, compress

import msgspec
import numpy as np
from numpy.typing import NDArray

from hushcast.errors import ProtocolError
from hushcast.protocol import bitmaps, limits
from hushcast.protocol.catalogue import ID_LIMIT, Entry, write_pages
from hushcast.protocol.messages import Page
from hushcast.protocol.packing import deflate, inflate

_ENTRIES_PER_BUCKET = 16  # so digests cost half a byte an entry, and one change costs about 16 entries
_DIGEST = np.dtype("<u8")
_PACKED_ID_BYTES = 9  # the most that msgpack takes for a number


class Fingerprints:
    """A catalogue with two hashes of each entry: one of its name, and one of all but its id."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        named = sorted((os.fsencode(entry.name), entry) for entry in entries)
        self._entries = [entry for _, entry in named]
        self._name_hashes = _short_hashes([name for name, _ in named])
        self._entry_hashes = _short_hashes([_described(name, entry) for name, entry in named])

    def digests(self) -> bytes:
        """What a client that has this copy sends in `browse`."""
        return self._digests(self._own_bucket_count()).tobytes()

    def pages_for(self, client_digests: bytes) -> list[Page]:
        """The server's answer to a client whose copy has these digests."""
        if len(client_digests) % _DIGEST.itemsize:
            raise ProtocolError("the digests of the cached catalogue are cut short")
        theirs = np.frombuffer(client_digests, _DIGEST)
        is_same = self._digests(len(theirs)) == theirs
        is_kept = is_same[self._buckets(len(theirs))]
        ids = [entry.id for entry in compress(self._entries, is_kept.tolist())]
        *pages, last = write_pages(list(compress(self._entries, (~is_kept).tolist())))
        kept = bitmaps.to_bitmap(np.flatnonzero(is_same).tolist())
        return [
            *pages,
            msgspec.structs.replace(last, kept=kept, kept_ids=deflate(np.diff([0, *ids]).tolist())),
        ]

    def kept_entries(self, last_page: Page) -> list[Entry]:
        """The entries of a client's copy that the server says are still right, with today's ids."""
        if not last_page.kept:
            return []
        is_kept = bitmaps.contains(last_page.kept, self._buckets(self._own_bucket_count()))
        entries = list(compress(self._entries, is_kept.tolist()))
        steps = inflate(list[int], last_page.kept_ids, _PACKED_ID_BYTES * (len(entries) + 1), "the catalogue")
        ids = list(accumulate(steps))
        if len(ids) != len(entries) or not all(0 <= each < ID_LIMIT for each in ids):
            raise ProtocolError("the catalogue is malformed: its ids do not fit the cached entries")
        return [Entry(new_id, *entry[1:]) for new_id, entry in zip(ids, entries, strict=True)]

    def _own_bucket_count(self) -> int:
        return min(limits.BUCKETS, len(self._entries) // _ENTRIES_PER_BUCKET + 1)

    def _buckets(self, count: int) -> NDArray[np.int64]:
        return (self._name_hashes % np.uint64(count)).astype(np.int64)

    def _digests(self, count: int) -> NDArray[np.uint64]:
        """For each bucket, the sum of its entries' hashes."""
        digests = np.zeros(count, _DIGEST)
        np.add.at(digests, self._buckets(count), self._entry_hashes)
        return digests


def _described(name: bytes, entry: Entry) -> bytes:
    return f"{entry.size} {entry.mtime_ns} {entry.executable:d} {entry.sha256} ".encode() + name


def _short_hashes(texts: Sequence[bytes]) -> NDArray[np.uint64]:
    return np.frombuffer(
        b"".join(hashlib.sha256(text).digest()[: _DIGEST.itemsize] for text in texts), _DIGEST
    )
