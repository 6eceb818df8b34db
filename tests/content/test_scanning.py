"""No link is followed, at whatever moment it takes a folder's place."""

import contextlib
import itertools
import os
import threading

import pytest

from hushcast.content.scanning import scan
from hushcast.content.sources import ChangedError
from tests.client.folders import write_files

NEVER = threading.Event()
CALLS = "open", "scandir", "listdir", "stat", "lstat", "readlink"


@contextlib.contextmanager
def before_system_call(number, action, monkeypatch):
    """Do something just before the call with this number. Gives a list that says whether it came to that."""
    calls, done = itertools.count(), []

    def counting(function):
        def counted(*arguments, **options):
            if next(calls) == number:
                done.append(action())
            return function(*arguments, **options)

        return counted

    with monkeypatch.context() as patch:
        for name in CALLS:
            patch.setattr(os, name, counting(getattr(os, name)))
        yield done


def make_drop_folder(top, swapped):
    """Returns the library, and a function that swaps one of its folders for a link to a secret one."""
    write_files(top, {"library/drop/a/b/own": b"own", "secret/drop/a/b/own": b"secret"})
    write_files(top, {"secret/drop/a/secret": b"secret", "secret/drop/a/b/secret": b"secret"})

    def swap():
        os.rename(top / "library" / swapped, top / "moved")
        os.symlink(top / "secret" / swapped, top / "library" / swapped)

    return top / "library", swap


@pytest.mark.parametrize("swapped", ["drop", "drop/a", "drop/a/b"])
def test_a_scan_lists_nothing_behind_a_link_that_appears_meanwhile(tmp_path, monkeypatch, swapped):
    for moment in itertools.count():
        library, swap = make_drop_folder(tmp_path / str(moment), swapped)
        with before_system_call(moment, swap, monkeypatch) as done:
            found = scan(library, NEVER)
        assert {name: each.size for name, each in found.files.items()} in ({}, {"drop/a/b/own": 3})
        if not done:
            break
    assert moment > 3 and found.files


@pytest.mark.parametrize("swapped", ["drop", "drop/a", "drop/a/b"])
def test_no_file_behind_such_a_link_is_even_opened(tmp_path, monkeypatch, swapped):
    for moment in itertools.count():
        library, swap = make_drop_folder(tmp_path / str(moment), swapped)
        source, seen = scan(library, NEVER).files["drop/a/b/own"], []
        with before_system_call(moment, swap, monkeypatch) as done, contextlib.suppress(ChangedError):
            source.while_unchanged(lambda descriptor, seen: seen.append(os.read(descriptor, 10)), seen)
        assert seen in ([], [b"own"])
        if not done:
            break
    assert moment > 0 and seen


def test_the_scanned_folder_itself_may_be_behind_a_link(tmp_path):
    write_files(tmp_path, {"releases/1/docs/a": b"bytes"})
    (tmp_path / "current").symlink_to("releases/1")
    into = bytearray(5)
    scan(tmp_path / "current", NEVER).files["docs/a"].read(0, memoryview(into))
    assert into == b"bytes"


def test_a_scan_ends_at_a_folder_whose_name_is_too_long(tmp_path):
    descriptor = os.open(tmp_path, os.O_RDONLY)
    for _ in range(25):
        os.mkdir("x" * 200, dir_fd=descriptor)
        parent, descriptor = descriptor, os.open("x" * 200, os.O_RDONLY, dir_fd=descriptor)
        os.close(parent)
    os.close(descriptor)
    found = scan(tmp_path, NEVER)
    assert (len(found.nodes), list(found.skipped.values())) == (22, ["cannot be read: File name too long"])
