"""Ids stay small however many contents come and go, and never change their meaning for a client."""

from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.protocol import limits
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.server.library import content_ids
from hushcast.server.library.content_ids import ContentIds

HASHES = st.integers(0, 30).map(lambda number: number.to_bytes(32))
READERS = st.sampled_from("ab")
STEPS = st.tuples(st.just("scan"), st.sets(HASHES, max_size=6)) | st.tuples(
    st.sampled_from(["pin", "unpin"]), READERS
)


@given(steps=st.lists(STEPS, min_size=20, max_size=60))
@mock.patch.object(content_ids, "_SPARE_IDS", 0)
def test_an_id_keeps_its_meaning_while_its_content_stays_or_a_reader_has_it(steps):
    ids, newest, current, seen_by = ContentIds(), 0, {}, {}
    for action, argument in steps:
        if action == "pin":
            ids.pin(argument, newest)
            seen_by[argument] = seen_by.get(argument, {}) | {number: sha for sha, number in current.items()}
        elif action == "unpin":
            ids.unpin(argument)
            seen_by.pop(argument, None)
        else:
            earlier, current = current, dict(zip(argument, ids.assign(argument, newest), strict=True))
            ids.retire(earlier.keys() - argument, newest)
            newest += 1
            assert current.keys() == argument and len(set(current.values())) == len(current)
            assert all(current[sha] == number for sha, number in earlier.items() if sha in current)
            # A reader may also pin the earlier snapshot while this one is being made.
            for meanings in [*seen_by.values(), {number: sha for sha, number in earlier.items()}]:
                assert all(meanings.get(number, sha) == sha for sha, number in current.items())


def highest_id(scans, files, pinned):
    ids = ContentIds()
    if pinned:
        ids.pin("a reader that never leaves", 0)
    highest, hashes = 0, []
    for scan in range(scans):
        earlier, hashes = (
            hashes,
            [number.to_bytes(32, "little") for number in range(scan * files, (scan + 1) * files)],
        )
        highest = max(highest, *ids.assign(hashes, scan))
        ids.retire(earlier, scan)
    return highest


def test_ids_stay_small():
    assert highest_id(scans=300, files=1000, pinned=False) < 70_000


@pytest.mark.slow
@pytest.mark.parametrize("pinned", [False, True])
def test_a_request_fits_a_message_after_20_million_contents(pinned):
    bitmap = to_bitmap([highest_id(scans=200, files=100_000, pinned=pinned)])
    assert 2 * len(bitmap) < limits.CLIENT_MESSAGE_BYTES / 4
