"""The inside of a strict round's blocks.

A strict round is one row, which every client receives whole, so that all behave alike on the network. The
clients' own rows lie within that one. They are cut into *slots* of one size, sealed and shuffled:

    one block:  | slot | slot | ... | slot | signature | tag of the outer row |

The server signs each block, since all clients have the outer row's key. Otherwise one could damage a slot,
and watch who fetches it again.
"""

import math
from collections.abc import Iterator

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from hushcast.content.digests import BLAKE3
from hushcast.protocol import limits
from hushcast.protocol.layout import Layout, Slice
from hushcast.protocol.messages import Row
from hushcast.protocol.sealing import TAG_BYTES

_SIGNATURE_BYTES = 64
_MOST_SLOTS_PER_BLOCK = 64  # smaller slots would waste less of each client's last, but take longer


class SlotLayout:
    """The sizes of the slots in a stream of whole blocks. They depend on nothing but its length."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.per_block = min(_MOST_SLOTS_PER_BLOCK, limits.SLOTS // layout.blocks)
        self.count = self.per_block * layout.blocks
        self.bytes_per_block = layout.block_bytes - TAG_BYTES  # of the outer row
        self.slot_bytes = (self.bytes_per_block - _SIGNATURE_BYTES) // self.per_block

    def slots_for(self, length: int) -> int:
        """How many slots a row of this length takes."""
        return math.ceil(length / (self.slot_bytes - TAG_BYTES))

    def slice_of(self, row: Row, number: int) -> Slice:
        """The part of a row in its slot of this number, which takes the place of a block's in the nonce."""
        room = self.slot_bytes - TAG_BYTES
        return Slice(number, 0, number * room, min(row.length, (number + 1) * room))

    def slices(self, row: Row) -> Iterator[Slice]:
        return (self.slice_of(row, number) for number in range(self.slots_for(row.length)))

    def cut(self, data: memoryview) -> list[memoryview]:
        """The slots of one block, given its part of the outer row."""
        size = self.slot_bytes
        return [data[place * size : (place + 1) * size] for place in range(self.per_block)]


class BlockSigner:
    """Signs the blocks of one round, with an Ed25519 key that serves no other."""

    def __init__(self) -> None:
        self._key = Ed25519PrivateKey.generate()
        self.public_key = self._key.public_key().public_bytes_raw()

    def sign(self, block: int, data: memoryview) -> None:
        """Write the signature into the end of a block's part of the outer row."""
        data[-_SIGNATURE_BYTES:] = self._key.sign(_signed_text(block, data))


def is_signed(public_key: bytes, block: int, data: memoryview) -> bool:
    signature = bytes(data[-_SIGNATURE_BYTES:])
    try:
        Ed25519PublicKey.from_public_bytes(public_key).verify(signature, _signed_text(block, data))
    except InvalidSignature:
        return False
    return True


def _signed_text(block: int, data: memoryview) -> bytes:
    return f"{block} {BLAKE3.of_bytes(data[:-_SIGNATURE_BYTES])}".encode()
