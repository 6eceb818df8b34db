"""What a client asks for, given its folder, and what becomes of each file."""

import pytest

from hushcast.protocol import limits
from tests.client.folders import errors, open_job, receive, review, statuses, write_files
from tests.support import content

A, B, C = b"a" * 10, b"b" * 20, b"c" * 30
LIBRARY = {"a": A, "b": B, "deep/c": C, "twin of a": A, "empty": b""}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "into"


def test_it_asks_for_what_it_lacks_and_names_what_it_has_under_any_name(folder):
    write_files(folder, {"a": A, "renamed": B, "private": b"x" * 30})
    with open_job(folder) as job:
        assert review(job, LIBRARY, ["a", "deep/c"]) == ([(2, 0, 30)], [0, 1])
        receive(job, 2, 0, C)
        assert statuses(job) == {"a": "present", "deep/c": "delivered"}
    assert content(folder) == {"a": A, "renamed": B, "private": b"x" * 30, "deep/c": C}


def test_one_content_is_asked_for_once_and_gets_all_its_names(folder):
    with open_job(folder) as job:
        assert review(job, LIBRARY, ["a", "twin of a"]) == ([(0, 0, 10)], [])
        receive(job, 0, 0, A)
    assert content(folder) == {"a": A, "twin of a": A}
    assert (folder / "a").stat().st_nlink == 1


def test_copies_and_empty_files_need_no_server(folder):
    write_files(folder, {"renamed": B})
    with open_job(folder) as job:
        assert review(job, LIBRARY, ["b", "empty"]) == ([], [])
        assert statuses(job) == {"b": "copied", "empty": "delivered"}
    assert content(folder) == {"renamed": B, "b": B, "empty": b""}


def test_a_file_in_the_way_fails_alone_and_still_serves_as_side_information(folder):
    write_files(folder, {"a": B})
    with open_job(folder) as job:
        assert review(job, LIBRARY, ["a", "deep/c"]) == ([(2, 0, 30)], [1])
        receive(job, 2, 0, C)
        assert statuses(job) == {"a": "failed", "deep/c": "delivered"}
        assert "--overwrite" in errors(job)["a"]


def test_a_file_that_is_about_to_be_overwritten_is_no_side_information(folder):
    write_files(folder, {"a": B})
    with open_job(folder, overwrite=True) as job:
        assert review(job, LIBRARY, ["a"]) == ([(0, 0, 10)], [])


def test_a_later_run_asks_only_for_the_gaps(folder):
    with open_job(folder) as job:
        review(job, LIBRARY, ["deep/c"])
        receive(job, 2, 10, C[10:20])
        assert "try again later" in errors(job)["deep/c"]
    with open_job(folder) as job:
        assert review(job, LIBRARY, ["deep/c"]) == ([(2, 0, 10), (2, 20, 30)], [])
        assert job.resumed_bytes == 10


def test_wrong_bytes_get_no_name_and_are_asked_for_again(folder):
    with open_job(folder) as job:
        review(job, LIBRARY, ["b"])
        receive(job, 1, 0, b"x" * 20)
        assert not (folder / "b").exists()
        assert review(job, LIBRARY, ["b"]) == ([(1, 0, 20)], [])


def test_a_second_look_keeps_what_was_delivered_and_drops_what_left_the_library(folder):
    with open_job(folder) as job:
        review(job, LIBRARY, ["a", "b"])
        receive(job, 0, 0, A)
        receive(job, 1, 0, B[:5])
        assert review(job, {"a": A, "b": C}, ["a", "b"]) == ([(1, 0, 30)], [0])
        receive(job, 1, 0, C)
        assert statuses(job) == {"a": "delivered", "b": "delivered"}
    assert content(folder) == {"a": A, "b": C}


def test_what_does_not_fit_into_one_request_is_left_for_further_batches(folder, monkeypatch):
    monkeypatch.setattr(limits, "WANTS", 2)
    with open_job(folder) as job:
        assert review(job, LIBRARY, LIBRARY) == ([(0, 0, 10), (1, 0, 20)], [])
        assert job.has_further_batches
        job.next_batch()
        assert (job.workspace.wants, job.has_further_batches) == ([(2, 0, 30)], False)
