"""Seals a slice of a row with AES-256-GCM, under the row's own key.

The nonce is the block number. A key serves one row of one round, and a row has one slice a block, so
no nonce repeats as long as a slice is sealed from the same bytes each time; the server's encoder sees
to that. A row with no key stays readable and gets a CRC in place of the tag.
"""

import os
import zlib

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

KEY_BYTES = 32
TAG_BYTES = 16
CRC_BYTES = 4  # the end of the tag of a row with no key; the rest of that tag is zeros
_NONCE_BYTES = 12


def new_key() -> bytes:
    return os.urandom(KEY_BYTES)


def _crc_tag(plain: memoryview) -> bytes:
    return zlib.crc32(plain).to_bytes(TAG_BYTES)


def seal(key: bytes, block: int, plain: memoryview, into: memoryview) -> None:
    """Write the slice and its tag into a buffer that is `TAG_BYTES` longer than `plain`."""
    if key:
        AESGCM(key).encrypt_into(block.to_bytes(_NONCE_BYTES), plain, None, into)
    else:
        into[:-TAG_BYTES] = plain
        into[-TAG_BYTES:] = _crc_tag(plain)


def unseal_into(key: bytes, block: int, sealed: memoryview, into: memoryview) -> bool:
    """Write the slice's bytes into a buffer of their length. False if it is damaged, or has another key."""
    if not key:
        into[:] = sealed[:-TAG_BYTES]
        return _crc_tag(into) == sealed[-TAG_BYTES:]
    try:
        AESGCM(key).decrypt_into(block.to_bytes(_NONCE_BYTES), sealed, None, into)
    except InvalidTag:
        return False
    return True


def unseal(key: bytes, block: int, sealed: memoryview) -> bytes | None:
    """The slice's bytes, or None where `unseal_into` fails."""
    plain = memoryview(bytearray(len(sealed[:-TAG_BYTES])))
    return bytes(plain) if unseal_into(key, block, sealed, plain) else None
