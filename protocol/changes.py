"""Sends a client only those parts of the catalogue that differ from its cached copy.

Entries fall into buckets by the hash of their names. The client sends a short digest of each bucket of its
copy, and the server sends the entries of the buckets whose digests differ. So the server keeps no history,
and a copy of any age is of use.

A digest leaves out the ids, which change whenever the server restarts. Those of the entries that the client
keeps are sent as differences, which are nearly all 1 and deflate to next to nothing.
"""

import hashlib
import struct
from array import array
from collections.abc import Iterable, MutableSequence, Sequence
from functools import cached_property
from itertools import accumulate, pairwise
from typing import NamedTuple

from msgspec.structs import replace

from hushcast.content.names import encode_all
from hushcast.errors import ProtocolError
from hushcast.protocol import bitmaps, limits
from hushcast.protocol.catalogue import ID_LIMIT, Entry, in_pages, write_pages
from hushcast.protocol.messages import Page
from hushcast.protocol.packing import deflate, inflate

_ENTRIES_PER_BUCKET = 16  # so digests cost half a byte an entry, and one change costs about 16 entries
_DIGEST_BYTES = 8
_DIGEST_LIMIT = 1 << 8 * _DIGEST_BYTES
_SHORT_HASH = struct.Struct("<Q24x")  # within a SHA-256
_PACKED_ID_BYTES = 9  # the most that msgpack takes for a number


class _Columns(NamedTuple):
    """Numbers for each entry of a catalogue, by its place there."""

    order: MutableSequence[int]  # see `_order_of`
    ids: MutableSequence[int]
    name_hashes: MutableSequence[int]
    entry_hashes: MutableSequence[int]


class Fingerprints:
    """A catalogue with two hashes of each entry: one of its name, and one of all but its id."""

    def __init__(self, entries: Sequence[Entry]) -> None:
        self._entries = entries
        self._last_digests: list[int] = []  # clients with like copies all ask with the same number of buckets

    @property
    def entry_hashes(self) -> Sequence[int]:
        return self._columns.entry_hashes

    def digests(self) -> bytes:
        """What a client that has this copy sends in `browse`."""
        buckets = BucketDigests(bucket_count(len(self._entries)))
        for part in in_pages(self._entries):
            buckets.add(part)
        return buckets.packed()

    def could_have(self, digests: bytes) -> bool:
        """Whether these are as long as its `digests`."""
        return len(digests) == _DIGEST_BYTES * bucket_count(len(self._entries))

    def pages_for(self, client_digests: bytes) -> list[Page]:
        """The server's answer to a client whose copy has these digests."""
        count, rest = divmod(len(client_digests), _DIGEST_BYTES)
        if rest:
            raise ProtocolError("the digests of the cached catalogue are cut short")
        theirs = struct.unpack(f"<{count}Q", client_digests)
        same = {bucket for bucket, digest in enumerate(self._digests(count)) if digest == theirs[bucket]}
        ids, changed = [0], []
        order, own_ids, name_hashes, _ = self._columns
        for place in order:
            if name_hashes[place] % count in same:
                ids.append(own_ids[place])
            else:
                changed.append(self._entries[place])
        *pages, last = write_pages(changed)
        steps = deflate([later - earlier for earlier, later in pairwise(ids)])
        return [*pages, replace(last, kept=bitmaps.to_bitmap(same), kept_ids=steps)]

    def kept_entries(self, last_page: Page) -> list[Entry]:
        """The entries of a client's copy that the server says are still right, with today's ids."""
        if not last_page.kept:
            return []
        count = bucket_count(len(self._entries))
        kept = {bucket for bucket in range(count) if bitmaps.has(last_page.kept, bucket)}
        if len(kept) < count:
            order, _, name_hashes, _ = self._columns
            places = [place for place in order if name_hashes[place] % count in kept]
        else:
            places = _order_of([entry.name for entry in self._entries])
        entries = [self._entries[place] for place in places]
        steps = inflate(list[int], last_page.kept_ids, _PACKED_ID_BYTES * (len(entries) + 1), "the catalogue")
        ids = list(accumulate(steps))
        if len(ids) != len(entries) or min(ids, default=0) < 0 or max(ids, default=0) >= ID_LIMIT:
            raise ProtocolError("the catalogue is malformed: its ids do not fit the cached entries")
        return [
            entry if entry.id == new_id else replace(entry, id=new_id)
            for new_id, entry in zip(ids, entries, strict=True)
        ]

    @cached_property
    def _columns(self) -> _Columns:
        """They take long to compute, and a client whose whole copy is kept does not need them."""
        columns, names = _Columns(array("Q"), array("Q"), array("Q"), array("Q")), []
        for part in in_pages(self._entries):
            names += [entry.name for entry in part]
            columns.ids.extend([entry.id for entry in part])
            columns.name_hashes.extend(_name_hashes(part))
            columns.entry_hashes.extend(entry_hashes(part))
        columns.order.extend(_order_of(names))
        return columns

    def _digests(self, count: int) -> list[int]:
        if len(self._last_digests) != count:
            buckets = BucketDigests(count)
            buckets.add_hashes(self._columns.name_hashes, self._columns.entry_hashes)
            self._last_digests = buckets.digests()
        return self._last_digests


class BucketDigests:
    """Works out the digests of so many buckets, a few entries at a time."""

    def __init__(self, count: int) -> None:
        self._sums = [0] * count

    def add(self, entries: Sequence[Entry]) -> None:
        self.add_hashes(_name_hashes(entries), entry_hashes(entries))

    def add_hashes(self, name_hashes: Iterable[int], terms: Iterable[int]) -> None:
        """As `add`, for entries whose two hashes are known."""
        sums, count = self._sums, len(self._sums)
        for name_hash, term in zip(name_hashes, terms, strict=True):
            sums[name_hash % count] += term

    def digests(self) -> list[int]:
        return [each % _DIGEST_LIMIT for each in self._sums]

    def packed(self) -> bytes:
        return struct.pack(f"<{len(self._sums)}Q", *self.digests())


def bucket_count(entries: int) -> int:
    """That of a client's copy with so many entries."""
    return min(limits.BUCKETS, entries // _ENTRIES_PER_BUCKET + 1)


def _name_hashes(entries: Iterable[Entry]) -> list[int]:
    return short_hashes([entry.name for entry in entries])


def _order_of(names: Sequence[str]) -> list[int]:
    """Their places, sorted by the bytes of the names. Ids are sent in that order."""
    keys = names if all(map(str.isascii, names)) else encode_all(names)
    return sorted(range(len(names)), key=keys.__getitem__)


def entry_hashes(entries: Iterable[Entry]) -> list[int]:
    """For each entry, a short hash of all that it says but its id."""
    return short_hashes(
        [f"{each.size} {each.mtime_ns} {int(each.executable)} {each.digest} {each.name}" for each in entries]
    )


def short_hashes(texts: Sequence[str]) -> list[int]:
    """The first bytes of each text's SHA-256. No text may hold a NUL."""
    hashes = b"".join([hashlib.sha256(text).digest() for text in encode_all(texts)])
    return [number for (number,) in _SHORT_HASH.iter_unpack(hashes)]
