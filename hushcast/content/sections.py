"""Hashes a file in sections of one length, so that a part of it can be verified without the rest.

A chunk's key is only a hint, which another reader of the same row could match with forged bytes. A section's
hash is a whole BLAKE3 hash. The length of a section is part of the wire protocol.
"""

import os
import threading

from blake3 import blake3

from hushcast.content.digests import HASH_BYTES
from hushcast.content.sources import READ_BYTES, ChangedError, Source

SECTION_BYTES = 1 << 22


class SectionHashes:
    """The hashes of one file's sections, end to end. Its last section may be short."""

    def __init__(self, hashes: bytes) -> None:
        self._hashes = hashes

    def matches(self, section: int, data: bytes | memoryview) -> bool:
        return self.has_hash(section, hash_section(data))

    def has_hash(self, section: int, section_hash: bytes) -> bool:
        return self._hashes.startswith(section_hash, section * HASH_BYTES)


def count_sections(size: int) -> int:
    return -(-size // SECTION_BYTES)


def hash_section(data: bytes | memoryview) -> bytes:
    return blake3(data).digest()


def hash_sections(source: Source, stop: threading.Event) -> bytes:
    """Raises `ChangedError` if the file changes, or if `stop` is set meanwhile."""

    def read_hashes(descriptor: int) -> bytes:
        hashes = bytearray()
        for start in range(0, source.size, SECTION_BYTES):
            if stop.is_set():
                raise ChangedError("was not read to its end")
            hasher = blake3()
            for offset in range(start, min(start + SECTION_BYTES, source.size), READ_BYTES):
                hasher.update(os.pread(descriptor, READ_BYTES, offset))
            hashes += hasher.digest()
        return bytes(hashes)

    return source.while_unchanged(read_hashes)
