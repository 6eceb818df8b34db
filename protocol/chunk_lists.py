"""A content's chunk list on the wire: its keys, little-endian, in compressed pages.

The hashes of its sections travel in the same way, each as four keys.
"""

import zlib
from collections.abc import Iterator

import numpy as np

from hushcast.content import chunks
from hushcast.content.chunks import KEY, Keys
from hushcast.content.digests import HASH_BYTES
from hushcast.content.sections import count_sections
from hushcast.errors import ProtocolError
from hushcast.protocol.messages import Chunks
from hushcast.protocol.packing import inflate_bytes

_PAGE_KEYS = 1 << 15


def write_list(content: int, keys: Keys) -> Iterator[Chunks]:
    """The pages of a list. One with no keys says that the server has none to give."""
    for start in range(0, max(len(keys), 1), _PAGE_KEYS):
        page = keys[start : start + _PAGE_KEYS].astype(KEY).tobytes()
        # Hashes do not compress, but a disk image repeats its empty chunks many thousand times.
        yield Chunks(content, zlib.compress(page, zlib.Z_BEST_SPEED), last=start + _PAGE_KEYS >= len(keys))


class ListReader:
    """Puts together the chunk list or the section hashes of one content, whose size is known."""

    def __init__(self, content: int, size: int, *, of_sections: bool = False) -> None:
        self._content = content
        self._size = size
        self._of_sections = of_sections
        self._most_bytes = (
            count_sections(size) * HASH_BYTES if of_sections else chunks.most_chunks(size) * KEY.itemsize
        )
        self._bytes = bytearray()

    def add(self, page: Chunks) -> Keys | None:
        """Returns the list after its last page. Raises `ProtocolError` if it is malformed."""
        if page.content != self._content:
            raise ProtocolError("a chunk list came out of turn")
        self._bytes += inflate_bytes(page.keys, _PAGE_KEYS * KEY.itemsize + 1, "a chunk list")
        if len(self._bytes) % KEY.itemsize or len(self._bytes) > self._most_bytes:
            raise ProtocolError("a chunk list is malformed: it is cut short, or has too many chunks")
        if not page.last:
            return None
        keys = np.frombuffer(self._bytes, KEY)
        fits = keys.nbytes == self._most_bytes if self._of_sections else chunks.fits_size(keys, self._size)
        if len(keys) and not fits:
            raise ProtocolError("a chunk list is malformed: its chunks do not add up to the file")
        return keys
