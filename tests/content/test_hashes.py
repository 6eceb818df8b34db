"""The hash cache reads what it and earlier versions have stored."""

import os

import msgspec

from hushcast.content import hashes
from hushcast.content.digests import SHA256
from hushcast.content.hashes import HashCache
from hushcast.content.stamps import make_stamp

STAMP, DIGEST = make_stamp(5, -1, 2, 2**64 - 1, True), "ab" * 32
ODD_NAME = os.fsdecode(b"caf\xe9/\n")


def test_version_1_is_read(tmp_path):
    lines = [[os.fsencode(ODD_NAME), [5, -1, 2, 2**64 - 1, True], bytes.fromhex(DIGEST)]]
    (tmp_path / "hashes").write_bytes(msgspec.msgpack.encode([1, lines]))
    assert HashCache(tmp_path / "hashes", SHA256).hash_of(ODD_NAME, STAMP) == DIGEST


def test_all_pages_are_read_and_a_small_change_is_not_worth_saving(tmp_path, monkeypatch):
    monkeypatch.setattr(hashes, "_PAGE_RECORDS", 7)
    names, cache = [f"{ODD_NAME}{number}" for number in range(200)], HashCache(tmp_path / "hashes", SHA256)

    def is_stored(name, stamp=STAMP):
        return HashCache(tmp_path / "hashes", SHA256).shows(name, stamp, DIGEST)

    for name in names:
        cache.remember(name, STAMP, DIGEST)
    cache.save_if_worthwhile()
    assert all(map(is_stored, names))
    cache.remember("small", STAMP, DIGEST)
    cache.save_if_worthwhile()
    assert not is_stored("small")
    cache.remember("large", large := make_stamp(1 << 30, 0, 0, 0, False), DIGEST)
    cache.save_if_worthwhile()
    assert is_stored("small") and is_stored("large", large)
