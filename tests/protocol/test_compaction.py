"""Compact grants, and catalogues that are sent as changes."""

import hashlib
import zlib

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast import ProtocolError
from hushcast.content.digests import SHA256
from hushcast.content.stamps import make_stamp
from hushcast.protocol import limits
from hushcast.protocol.catalogue import Entry, read_page
from hushcast.protocol.changes import Copy
from hushcast.protocol.grants import compact, expand
from hushcast.protocol.messages import Extent, Grant, Row, decode, encode
from hushcast.protocol.packing import deflate
from hushcast.server.library.entries import Entries, File

COUNTS = st.integers(0, 50) | st.integers(0, 2**42)
LENGTHS = st.integers(1, 50) | st.integers(1, 2**42)
EXTENTS = st.lists(st.builds(Extent, COUNTS, st.integers(0, 5), COUNTS, LENGTHS), max_size=4).map(tuple)
ROW = Row(0, 90, bytes(32), (Extent(0, 1, 5, 90),))


@st.composite
def grants(draw):
    keys = draw(st.sampled_from([st.just(b""), st.binary(min_size=32, max_size=32)]))
    rows = draw(st.lists(st.builds(Row, COUNTS, LENGTHS, keys, EXTENTS), max_size=5))
    sums = draw(st.lists(st.lists(st.integers(0, 9), min_size=1, max_size=3).map(tuple), max_size=4))
    return Grant(7, 1472, 106, tuple(rows), tuple(sums), 15)


@given(grants())
def test_a_compact_grant_says_the_same(grant):
    assert expand(decode(encode(compact(grant)))) == grant == expand(grant)


def test_the_compact_form_is_a_released_format():
    grant = Grant(
        7, 1472, 106, (ROW, ROW._replace(position=106, extents=(Extent(0, 1, 95, 80),))), ((0,), (1,)), 15
    )
    columns = [bytes(64), [0, 0], [90, 90], [1, 1], [0, 0], [1, 1], [5, 0], [0, 10], [1, 1], [0, 1]]
    assert msgspec.msgpack.decode(zlib.decompress(compact(grant).packed)) == columns


@pytest.mark.parametrize(
    ("place", "column", "words"),
    [
        (0, bytes(5), "differ in length"),
        (3, [2], "differ in length"),
        (4, [2**63], "malformed"),
        (5, [2**62 + 1], "<= "),
        (6, [-1], ">= 0"),
        (7, [90], ">= 1"),
        (7, [-(2**42)], "<= "),
    ],
)
def test_a_compact_grant_is_checked_like_any_other(place, column, words):
    columns = [bytes(32), [0], [90], [1], [0], [1], [5], [0], [1], [0]]
    columns[place] = column
    with pytest.raises(ProtocolError, match=words):
        expand(Grant(7, 1472, 106, (), (), 15, packed=deflate(columns)))


def test_a_compact_grant_that_inflates_without_end(monkeypatch):
    monkeypatch.setattr(limits, "PACKED_GRANT_BYTES", 1000)
    with pytest.raises(ProtocolError, match="or over 1000 bytes"):
        expand(Grant(7, 1472, 106, (), (), 15, packed=deflate(bytes(2000))))


def catalogue(versions, first_id=0):
    """An entry for each {number: version}."""
    return [
        Entry(
            first_id + place,
            f"f\udce9/{number}",
            number,
            -number,
            False,
            hashlib.sha256(bytes([version])).hexdigest(),
        )
        for place, (number, version) in enumerate(versions.items())
    ]


def update(old, new):
    """What a client with the old catalogue ends up with, and the bytes that this takes."""
    copy = Copy.of(old)
    files = {
        each.name: File(
            each.id, make_stamp(each.size, each.mtime_ns, 0, 0, each.executable) + SHA256.to_raw(each.digest)
        )
        for each in new
    }
    pages = [decode(encode(page)) for page in Entries(files, SHA256).pages_for(copy.digests)]
    entries = [entry for page in pages for entry in read_page(page)] + copy.kept_entries(pages[-1])
    assert len(set(entries)) == len(entries)
    return set(entries), len(copy.digests) + sum(len(encode(page)) for page in pages)


@given(
    st.dictionaries(st.integers(0, 130), st.integers(0, 2), max_size=8),
    st.sets(st.integers(0, 99)),
    st.integers(0, 9),
)
def test_any_old_copy_is_brought_up_to_date(changed, removed, first_id):
    old = dict.fromkeys(range(100), 0)
    new = catalogue(
        {number: version for number, version in (old | changed).items() if number not in removed}, first_id
    )
    assert update(catalogue(old), new)[0] == set(new)


@pytest.mark.parametrize("change", [{"size": 7}, {"mtime_ns": 7}, {"executable": True}, {"name": "other"}])
def test_every_field_counts_as_a_change(change):
    old = catalogue(dict.fromkeys(range(100), 0))
    new = [msgspec.structs.replace(old[0], **change), *old[1:]]
    assert update(old, new)[0] == set(new)


def test_one_change_and_new_ids_for_all_cost_under_two_bytes_an_entry():
    old = dict.fromkeys(range(5000), 0)
    assert update(catalogue(old), catalogue(old | {17: 1}, first_id=3))[1] < 2 * 5000
