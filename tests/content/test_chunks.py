"""Chunk lists, their cache, and runs of zeros."""

import hashlib
import os
import random
import threading

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.content import chunk_cache, chunks
from hushcast.content.chunk_cache import ChunkCache
from hushcast.content.sources import ChangedError
from hushcast.content.stamps import make_stamp
from hushcast.content.zeros import split_at_zeros
from tests.support import source_of

AVERAGE = 8192
NEVER = threading.Event()
DATA = random.Random(0).randbytes(5_000_000)


def written(path, data):
    path.write_bytes(data)
    return source_of(path)


def test_chunks_are_cut_and_hashed_as_in_every_release(tmp_path):
    keys = chunks.cut(written(tmp_path / "file", DATA), AVERAGE, NEVER)
    assert (len(keys), hashlib.sha256(keys.astype("<u8").tobytes()).hexdigest()[:16]) == (
        496,
        "5a0d657e27522d1d",
    )
    assert [chunks.average_for(size) for size in (0, 1 << 34, (1 << 34) + 1, 1 << 38)] == [
        8192,
        8192,
        16384,
        131072,
    ]


def test_an_inserted_byte_changes_at_most_two_chunks(tmp_path):
    old = chunks.cut(written(tmp_path / "old", DATA), AVERAGE, NEVER)
    new = chunks.cut(written(tmp_path / "new", DATA[:99_999] + b"x" + DATA[99_999:]), AVERAGE, NEVER)
    assert 1 <= len(np.setdiff1d(new, old)) <= 2
    assert chunks.fits_size(new, len(DATA) + 1) and not chunks.fits_size(new, len(DATA))


@pytest.mark.parametrize("size", [0, 1 << 34, 1 << 38])
def test_zeros_have_their_key_at_every_average(tmp_path, size):
    average = chunks.average_for(size)
    keys = chunks.cut(written(tmp_path / "zeros", bytes(12 * average)), average, NEVER)
    assert keys.tolist() == [chunks.zero_key(average)] * 3


def test_a_cached_list_is_used_until_the_file_changes(tmp_path):
    cache, source = ChunkCache(tmp_path / "cache"), written(tmp_path / "file", DATA)
    keys = cache.keys_of(source, len(DATA), NEVER)
    changed = written(tmp_path / "file", DATA[1:])
    assert np.array_equal(
        ChunkCache(tmp_path / "cache").keys_of(source, len(DATA), NEVER), keys
    )  # and not read
    assert not np.array_equal(cache.keys_of(changed, len(DATA), NEVER), keys)
    with pytest.raises(ChangedError):
        cache.keys_of(source, 1 << 35, NEVER)


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: b"",
        lambda stored: stored[:-3],
        lambda stored: stored[:-8],
        lambda stored: stored[:15] + b"\2" + stored[16:][::-1],
    ],
)
def test_a_damaged_or_later_list_is_made_again(tmp_path, damage):
    cache, source = ChunkCache(tmp_path / "cache"), written(tmp_path / "file", DATA)
    keys = cache.keys_of(source, len(DATA), NEVER)
    (stored,) = (tmp_path / "cache").iterdir()
    stored.write_bytes(damage(stored.read_bytes()))
    assert np.array_equal(cache.keys_of(source, len(DATA), NEVER), keys)


def test_a_cache_that_cannot_be_written_costs_only_time(tmp_path):
    (tmp_path / "cache").write_text("a file")
    keys = ChunkCache(tmp_path / "cache").keys_of(written(tmp_path / "file", DATA), len(DATA), NEVER)
    assert chunks.fits_size(keys, len(DATA))


@pytest.mark.parametrize(("limit", "value"), [("_MOST_BYTES", 2500), ("_MOST_LISTS", 2)])
def test_the_lists_that_were_used_longest_ago_go(tmp_path, monkeypatch, limit, value):
    monkeypatch.setattr(chunk_cache, limit, value)
    cache, added = ChunkCache(tmp_path), []
    for inode in range(4):
        cache.remember(make_stamp(1 << 30, 0, 0, inode, False), 1 << 30, np.ones(125, np.uint64))
        added += set(tmp_path.iterdir()) - set(added)
        os.utime(added[-1], (inode, inode))
    assert set(tmp_path.iterdir()) == set(added[-2:])


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 40_000)), max_size=6))
def test_the_parts_cover_the_bytes_and_every_long_run_of_zeros_is_found(runs):
    data = b"".join(bytes(length) if is_zero else b"\0" * (length // 2) + b"x" for is_zero, length in runs)
    parts = list(split_at_zeros(memoryview(data)))
    assert (
        b"".join(bytes(end - start) if is_zero else data[start:end] for start, end, is_zero in parts) == data
    )
    assert not any(bytes(5 * 4096) in data[start:end] for start, end, is_zero in parts if not is_zero)
