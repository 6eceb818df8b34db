import hashlib
import random
import threading

import pytest
from blake3 import blake3

from hushcast.content.digests import BLAKE3, SHA256
from hushcast.content.sources import ChangedError, hash_file

MIB = 1 << 20


@pytest.mark.parametrize("size", [0, 1, MIB + 1, 32 * MIB - 1, 32 * MIB, 36 * MIB + 5])
def test_a_digest_covers_every_byte_however_many_threads_hash(size, tmp_path):
    data = (random.Random(size).randbytes(MIB + 7) * 37)[:size]
    (tmp_path / "file").write_bytes(data + b"appended later")
    with open(tmp_path / "file", "rb") as file:
        found = [hash_file(file.fileno(), size, each, threading.Event()) for each in (BLAKE3, SHA256)]
    assert found == [f"b3-{blake3(data).hexdigest()}", hashlib.sha256(data).hexdigest()]


@pytest.mark.parametrize("size", [1, 32 * MIB])
def test_hashing_can_be_stopped(size):
    stop = threading.Event()
    stop.set()
    with open("/dev/zero", "rb") as file, pytest.raises(ChangedError):
        hash_file(file.fileno(), size, BLAKE3, stop)
