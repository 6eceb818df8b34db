"""Which file is taken for an older version, and what can be reused of it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.client.planning.versions import find_older_versions
from hushcast.client.storage.reused_spans import ReusedSpan, ReusedSpans
from hushcast.content import chunks
from hushcast.content.stamps import make_stamp
from hushcast.protocol.catalogue import Entry

SMALL, LARGE = 50_000, 50_000_000


def older(lacking, has, size, current=()):
    """Each of the client's files is newer than the one before."""
    entries = [Entry(0, name, size, 0, False, name) for name in lacking]
    files = {name: make_stamp(size, time, 0, 0, False) for time, name in enumerate(has)}
    return find_older_versions(entries, files, current)


@pytest.mark.parametrize(
    ("new", "old", "others"),
    [
        ("app/lib.so", "app/lib.so", ["app-1/lib.so"]),
        ("app-2.0rc1/lib/a.so", "app-1.9.3/lib/a.so", ["app-1.9.3/lib/b.so", "other/lib/a.so"]),
        ("v2/part/7/data", "v1/part/7/data", ["v1/part/6/data", "v1/part/8/data"]),
        ("libs/blas-8fb3d286.so", "libs/blas-56d6093b.so", ["libs/fortran-040039e1.so"]),
        ("backup-2026-12-18.db", "backup-2026-11-30.db", ["notes-2026-12-01.db"]),
        ("moved/here/data.bin", "data.bin", ["moved/here/other.bin"]),
    ],
)
def test_the_likeliest_name_is_taken(new, old, others):
    assert older([new], [old, *others], SMALL) == {new: old}


def test_of_several_versions_the_newest_is_taken():
    assert older(["image12.tar"], ["image9.tar", "image11.tar"], LARGE) == {"image12.tar": "image11.tar"}


def test_only_a_large_file_tries_any_other_of_its_kind():
    assert older(["noble.img"], ["jammy.img", "film.mp4"], LARGE) == {"noble.img": "jammy.img"}
    assert (
        older(["noble.img"], ["jammy.img"], SMALL)
        == older(["noble.img"], ["jammy.img"], LARGE, ["jammy.img"])
        == {}
    )


def test_a_version_that_the_library_still_has_serves_too():
    assert older(["image8.tar"], ["image7.tar"], LARGE, ["image7.tar"]) == {"image8.tar": "image7.tar"}
    assert older(["v2/a", "v3/a"], ["v1/a"], SMALL, ["v1/a"]) == {"v2/a": "v1/a", "v3/a": "v1/a"}


def test_shards_are_not_taken_for_versions_of_each_other():
    assert older(["shard-2"], ["shard-1"], SMALL, ["shard-1"]) == {}
    assert older(["shard-2", "shard-3"], ["shard-1"], LARGE, ["shard-1"]) == {}


def test_a_file_that_is_about_to_be_replaced_lends_only_to_itself():
    assert older(["log-1", "log-2"], ["log-1"], SMALL) == {"log-1": "log-1"}


def keys_for(numbers):
    """Chunk n is n bytes long, and each of its bytes is n."""
    return np.array(numbers, np.uint64), b"".join(bytes([number]) * number for number in numbers)


CHUNKS = st.lists(st.integers(1, 12), min_size=1, max_size=30)


@given(CHUNKS, CHUNKS, st.integers(1, 40), st.data())
def test_reused_spans_and_gaps_make_the_new_file(old_numbers, new_numbers, most_gaps, draw):
    (old_keys, old), (new_keys, new) = keys_for(old_numbers), keys_for(new_numbers)
    reused, middle = ReusedSpans(None, old_keys, new_keys, most_gaps), draw.draw(st.integers(0, len(new)))
    spans = [*reused.within(0, middle), *reused.within(middle, len(new))]
    parts = [(start, old[offset : offset + end - start]) for start, end, offset in spans]
    parts += [(start, new[start:end]) for start, end in reused.gaps()]
    assert b"".join(data for _, data in sorted(parts)) == new
    assert len(reused.gaps()) <= most_gaps
    if most_gaps > len(new_numbers):
        assert sum(end - start for start, end in reused.gaps()) == sum(
            n for n in new_numbers if n not in old_numbers
        )


def test_neighbouring_chunks_are_one_span_and_zeros_need_no_basis():
    zero = chunks.zero_key(8192)
    reused = ReusedSpans(
        None, np.array([9, 1, 2, 3], np.uint64), np.array([1, 2, 3, zero, zero, 7], np.uint64), 10
    )
    assert list(reused.within(0, 1 << 20)) == [ReusedSpan(0, 6, 9), ReusedSpan(6, 65_542, None)]
