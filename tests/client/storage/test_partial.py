"""A partial download, and what a later run makes of it."""

import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.client.storage.partial import Partial
from tests.client.folders import sha256

DATA = bytes(range(100))
PART, JOURNAL = f"{sha256(DATA)}.part", f"{sha256(DATA)}.spans"


@pytest.fixture
def open_partial(tmp_path):
    staging = os.open(tmp_path, os.O_RDONLY)
    yield lambda resume: Partial(staging, sha256(DATA), len(DATA), resume=resume)
    os.close(staging)


def put(partial, start, end, data=DATA):
    partial.write(start, memoryview(data[start:end]))
    partial.finalise(start, memoryview(data[start:end]))
    partial.write_journal()


@given(st.permutations(range(0, 100, 10)), st.integers(0, 9))
def test_spans_in_any_order_with_a_restart_between_make_the_file(tmp_path_factory, starts, restart_at):
    staging = os.open(tmp_path_factory.mktemp("staging"), os.O_RDONLY)
    partial = Partial(staging, sha256(DATA), len(DATA), resume=False)
    for step, start in enumerate(starts):
        if step == restart_at:
            partial = Partial(staging, sha256(DATA), len(DATA), resume=True)
        assert not partial.complete
        put(partial, start, start + 10)
    assert partial.complete and partial.verify()
    os.close(staging)


def test_a_process_that_is_killed_loses_only_its_last_batch(tmp_path):
    data, staging = bytes(1_000_000), os.open(tmp_path, os.O_RDONLY)
    killed = Partial(staging, sha256(data), len(data), resume=False)
    for start in range(0, 700_000, 100_000):
        killed.write(start, memoryview(data)[:100_000])
        killed.finalise(start, memoryview(data)[:100_000])
    assert Partial(staging, sha256(data), len(data), resume=True).final.prefix() == 600_000
    os.close(staging)


def test_one_wrong_byte_fails_the_check(open_partial):
    partial = open_partial(resume=False)
    put(partial, 0, 100, DATA[:-1] + b"x")
    assert partial.complete and not partial.verify()


def test_bytes_that_were_written_but_not_final_are_not_resumed(open_partial):
    partial = open_partial(resume=False)
    put(partial, 0, 10)
    partial.write(10, memoryview(bytes(50)))
    assert open_partial(resume=True).final.gaps(0, 100) == [(10, 100)]


def test_a_journal_that_was_cut_short_can_be_added_to(open_partial, tmp_path):
    put(open_partial(resume=False), 0, 10)
    with open(tmp_path / JOURNAL, "ab") as journal:
        journal.write(b"torn")
    put(open_partial(resume=True), 50, 60)
    assert open_partial(resume=True).final.within(0, 100) == [(0, 10), (50, 60)]


def test_spans_beyond_the_end_of_the_part_do_not_count(open_partial, tmp_path):
    put(open_partial(resume=False), 0, 60)
    os.truncate(tmp_path / PART, 25)
    assert open_partial(resume=True).final.within(0, 100) == [(0, 25)]


@pytest.mark.parametrize(
    "damage",
    [
        lambda folder: (folder / JOURNAL).unlink(),
        lambda folder: (folder / PART).unlink(),
        lambda folder: (folder / JOURNAL).write_bytes(b"something else entirely"),
        lambda folder: os.truncate(folder / PART, 101),
        lambda folder: os.link(folder / PART, folder / "already in place"),
    ],
    ids=["no journal", "no part", "foreign journal", "too long", "linked"],
)
def test_what_cannot_be_trusted_is_removed(open_partial, tmp_path, damage):
    put(open_partial(resume=False), 0, 60)
    damage(tmp_path)
    assert open_partial(resume=True).final.within(0, 100) == []
    assert not {PART, JOURNAL} & set(os.listdir(tmp_path))
