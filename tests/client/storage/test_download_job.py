"""What a client asks for, given its folder, and what becomes of each file."""

import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.protocol import limits
from tests.client.folders import open_get, sha256, write_files
from tests.support import content

A, B, C = b"a" * 10, b"b" * 20, b"c" * 30
LIBRARY = {"a": A, "b": B, "deep/c": C, "twin of a": A, "empty": b""}


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "into"


def test_it_asks_for_what_it_lacks_and_names_what_it_has_under_any_name(folder):
    write_files(folder, {"a": A, "renamed": B, "private": b"x" * 30})
    with open_get(folder) as get:
        assert get.review(LIBRARY, ["a", "deep/c"]) == ([(2, 0, 30)], [0, 1])
        get.receive(2, 0, C)
        assert get.written() == {"deep/c"}
    assert content(folder) == {"a": A, "renamed": B, "private": b"x" * 30, "deep/c": C}


def test_one_content_is_asked_for_once_and_gets_all_its_names(folder):
    with open_get(folder) as get:
        assert get.review(LIBRARY, ["a", "twin of a"]) == ([(0, 0, 10)], [])
        get.receive(0, 0, A)
    assert content(folder) == {"a": A, "twin of a": A}
    assert (folder / "a").stat().st_nlink == 1


def test_copies_and_empty_files_need_no_server(folder):
    write_files(folder, {"renamed": B})
    with open_get(folder) as get:
        assert get.review(LIBRARY, ["b", "empty"]) == ([], [])
        assert (get.written(), get.job.copied) == ({"b", "empty"}, {sha256(B)})
    assert content(folder) == {"renamed": B, "b": B, "empty": b""}


def test_a_file_in_the_way_fails_alone_and_still_serves_as_side_information(folder):
    write_files(folder, {"a": B})
    with open_get(folder) as get:
        assert get.review(LIBRARY, ["a", "deep/c"]) == ([(2, 0, 30)], [1])
        get.receive(2, 0, C)
        assert get.written() == {"deep/c"}
        assert "--overwrite" in get.errors()["a"]


def test_a_file_that_is_about_to_be_overwritten_is_no_side_information(folder):
    write_files(folder, {"a": B})
    with open_get(folder, overwrite=True) as get:
        assert get.review(LIBRARY, ["a"]) == ([(0, 0, 10)], [])


def test_a_later_run_asks_only_for_the_gaps(folder):
    with open_get(folder) as get:
        get.review(LIBRARY, ["deep/c"])
        get.receive(2, 10, C[10:20])
        assert "try again later" in get.errors()["deep/c"]
    with open_get(folder) as get:
        assert get.review(LIBRARY, ["deep/c"]) == ([(2, 0, 10), (2, 20, 30)], [])
        assert get.job.resumed_bytes == 10


def test_wrong_bytes_get_no_name_and_are_asked_for_again(folder):
    with open_get(folder) as get:
        get.review(LIBRARY, ["b"])
        get.receive(1, 0, b"x" * 20)
        assert not (folder / "b").exists()
        assert get.review(LIBRARY, ["b"]) == ([(1, 0, 20)], [])


def test_a_second_look_keeps_what_was_delivered_and_drops_what_left_the_library(folder):
    with open_get(folder) as get:
        get.review(LIBRARY, ["a", "b"])
        get.receive(0, 0, A)
        get.receive(1, 0, B[:5])
        assert get.review({"a": A, "b": C}, ["a", "b"]) == ([(1, 0, 30)], [0])
        get.receive(1, 0, C)
        assert get.written() == {"a", "b"}
    assert content(folder) == {"a": A, "b": C}


def test_what_does_not_fit_into_one_request_is_left_for_further_batches(folder, monkeypatch):
    monkeypatch.setattr(limits, "WANTS", 2)
    with open_get(folder) as get:
        assert get.review(LIBRARY, LIBRARY) == ([(0, 0, 10), (1, 0, 20)], [])
        assert get.job.has_further_batches
        get.job.next_batch()
        assert (get.job.workspace.wants, get.job.has_further_batches) == ([(2, 0, 30)], False)


NAMES = st.sampled_from("abcde")
FOLDERS = st.dictionaries(NAMES, st.sampled_from([b"", b"1", b"22", b"333"]))


@given(FOLDERS, FOLDERS, st.sets(NAMES), st.booleans())
def test_fetching_what_is_wanted_completes_the_folder_and_spares_what_is_relied_on(
    library, before, names, overwrite
):
    contents = list(dict.fromkeys(library.values()))
    with tempfile.TemporaryDirectory() as top:
        folder = Path(top, "into")
        write_files(folder, before)
        with open_get(folder, overwrite) as get:
            wants, held = get.review(library, names)
            relied_on = {source.name: contents[each] for each, source in get.job.workspace.held.items()}
            for wanted, start, end in wants:
                assert wanted not in held and contents[wanted] not in before.values()
                get.receive(wanted, start, contents[wanted][start:end])
        fetched = {name: library[name] for name in names if name in library}
        assert content(folder) == (before | fetched if overwrite else fetched | before)
        assert content(folder).items() >= relied_on.items() <= before.items()
