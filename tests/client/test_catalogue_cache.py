"""A damaged or older cached catalogue costs bytes, and never gives a wrong entry."""

import msgspec
import pytest

from hushcast.client.catalogue_cache import CatalogueCache
from hushcast.content.digests import BLAKE3
from hushcast.protocol.catalogue import PAGE_ENTRIES, Entry, write_pages
from hushcast.protocol.changes import Copy
from hushcast.protocol.tickets import Ticket

TICKET = Ticket(host="192.0.2.1", port=9, pin=bytes(32), secret=bytes(32))
ENTRIES = [Entry(n, f"file-{n:05}", n, -n, n % 2 == 0, f"b3-{n:064x}") for n in range(PAGE_ENTRIES + 9)]


@pytest.fixture
def cache(tmp_path):
    return CatalogueCache(tmp_path, TICKET)


def test_it_is_saved_in_order_and_again_only_after_several_changes(cache):
    assert cache.load() == Copy() and cache.is_stale_after(1)
    cache.save(ENTRIES[::-1])
    assert cache.load() == Copy.of(ENTRIES) and cache.load().entries == ENTRIES
    assert [cache.is_stale_after(2) for _ in range(3)] == [False, False, True]


def test_no_flipped_bit_goes_unnoticed(cache, tmp_path):
    cache.save(ENTRIES[:100])
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << place % 8]) + whole[place + 1 :])
        assert cache.load() in (Copy(), Copy.of(ENTRIES[:100]))


def test_damage_in_a_file_with_no_checksum_shows_in_the_digests(cache, tmp_path):
    cache.save(ENTRIES)
    (path,) = tmp_path.iterdir()
    damaged = [msgspec.structs.replace(ENTRIES[0], digest=BLAKE3.of_bytes(b"")), *ENTRIES[1:]]
    path.write_bytes(msgspec.msgpack.encode((2, write_pages(damaged), Copy.of(ENTRIES).digests)))
    assert cache.load().digests == Copy.of(damaged).digests != Copy.of(ENTRIES).digests
