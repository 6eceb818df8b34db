"""Maps hashes to content ids, in a third of the memory that a dict would take."""

from collections import defaultdict

from hushcast.content.digests import HASH_BYTES

_BUCKETS = 1 << 14
_ID_BYTES = 4
_LINE_BYTES = HASH_BYTES + _ID_BYTES


class IdTable:
    """A hash table whose buckets are bytes: lines of a hash and its id, end to end."""

    def __init__(self) -> None:
        self._buckets = defaultdict[int, bytearray](bytearray)

    def get(self, content_hash: bytes) -> int | None:
        bucket, start = self._find(content_hash)
        return None if start < 0 else _id_at(bucket, start)

    def add(self, content_hash: bytes, content: int) -> None:
        """For a hash that is not in the table."""
        self._buckets[hash(content_hash) % _BUCKETS] += content_hash + content.to_bytes(_ID_BYTES)

    def pop(self, content_hash: bytes) -> int:
        bucket, start = self._find(content_hash)
        if start < 0:
            raise KeyError(content_hash)
        content = _id_at(bucket, start)
        del bucket[start : start + _LINE_BYTES]
        return content

    def _find(self, content_hash: bytes) -> tuple[bytearray, int]:
        """The hash's bucket, and where its line starts there, or -1."""
        bucket = self._buckets[hash(content_hash) % _BUCKETS]
        start = bucket.find(content_hash)
        while start > 0 and start % _LINE_BYTES:  # the same bytes, but across two lines
            start = bucket.find(content_hash, start + 1)
        return bucket, start


def _id_at(bucket: bytearray, start: int) -> int:
    return int.from_bytes(bucket[start + HASH_BYTES : start + _LINE_BYTES])
