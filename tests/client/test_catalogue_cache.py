"""The cached catalogue is the same however it was saved."""

import pytest
from msgspec.structs import replace

from hushcast.client.catalogue_cache import CatalogueCache, is_storable
from hushcast.protocol import limits
from hushcast.protocol.catalogue import PAGE_ENTRIES, Entry, write_pages
from hushcast.protocol.changes import Fingerprints
from hushcast.protocol.tickets import Ticket

TICKET = Ticket(host="192.0.2.1", port=9, pin=bytes(32), secret=bytes(32))
ENTRIES = [Entry(n, f"file-{n:05}", n, -n, n % 2 == 0, f"b3-{n:064x}") for n in range(PAGE_ENTRIES + 9)]


@pytest.mark.parametrize("pages_at_hand", [0, 1, 2])
def test_it_is_saved_whole_after_the_last_step(tmp_path, pages_at_hand):
    cache = CatalogueCache(tmp_path, TICKET)
    for _ in cache.saving(ENTRIES, write_pages(ENTRIES)[:pages_at_hand]):
        assert cache.load() == ([], b"")
    assert cache.load() == (ENTRIES, Fingerprints(ENTRIES).digests())


def test_a_page_that_is_longer_than_its_entries_need_is_not_kept():
    (page,) = write_pages(ENTRIES[:1])
    assert is_storable(page)
    assert not is_storable(replace(page, entries=page.entries + bytes(limits.NAME_BYTES)))
    assert not is_storable(replace(page, kept_ids=b"x"))
