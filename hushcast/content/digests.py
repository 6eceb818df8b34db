"""The two hash functions by which content is known.

BLAKE3 is several times as fast, so peers use it wherever both can. SHA-256 is for older peers, and for output
that has always given it. A *digest* is a hash as text, with a prefix that says which function made it.
"""

import hashlib
from collections.abc import Callable
from typing import NamedTuple, Protocol

from blake3 import blake3

HASH_BYTES = 32


class Hasher(Protocol):
    """A hash that is being computed."""

    def update(self, data: bytes | memoryview, /) -> object: ...

    def hexdigest(self) -> str: ...


class Algorithm(NamedTuple):
    """A hash function. `start` is given the number of threads that it may use."""

    prefix: str
    cache_suffix: str  # of the files in which its digests are cached
    start: Callable[[int], Hasher]
    hash_once: Callable[[bytes | memoryview], Hasher]

    def finish(self, hasher: Hasher) -> str:
        return self.prefix + hasher.hexdigest()

    def of_bytes(self, data: bytes | memoryview) -> str:
        return self.prefix + self.hash_once(data).hexdigest()

    def to_text(self, raw: bytes) -> str:
        return self.prefix + raw.hex()

    def to_raw(self, digest: str) -> bytes:
        return bytes.fromhex(digest.removeprefix(self.prefix))


SHA256 = Algorithm("", "", lambda threads: hashlib.sha256(), hashlib.sha256)
BLAKE3 = Algorithm("b3-", ".blake3", lambda threads: blake3(max_threads=threads), blake3)


def algorithm_of(digest: str) -> Algorithm:
    return BLAKE3 if digest.startswith(BLAKE3.prefix) else SHA256
