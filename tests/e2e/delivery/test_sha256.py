"""Content is known by BLAKE3. SHA-256 is computed only for those who are given it, and is right."""

import hashlib
import shutil
import threading

import pytest

import hushcast
from hushcast.content.digests import SHA256
from hushcast.content.sources import Source
from hushcast.lab.workloads import make_library
from tests.support import MB, assert_holds, content, local_server

SIZES = {"empty": 0, "small": 300, "large": 2 * MB, "folder/other": MB}


@pytest.fixture
def library(tmp_path):
    made = make_library(tmp_path / "library", SIZES)
    shutil.copy(made / "large", made / "duplicate")
    return made


@pytest.fixture
async def ticket(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0) as running:
        yield running.ticket


class Sha256Reads:
    """Notes the folders whose files are hashed with SHA-256. The library waits for `may_hash_library`."""

    def __init__(self, library, monkeypatch):
        self.folders, self.may_hash_library = [], threading.Event()
        digest = Source.digest

        def noting(source, algorithm, stop):
            if algorithm is SHA256:
                self.folders.append(source.root)
                while source.root == str(library) and not (self.may_hash_library.is_set() or stop.wait(0.01)):
                    pass
            return digest(source, algorithm, stop)

        monkeypatch.setattr(Source, "digest", noting)


@pytest.fixture
def reads(library, monkeypatch):
    return Sha256Reads(library, monkeypatch)


def sha256s(folder):
    return {name: hashlib.sha256(data).hexdigest() for name, data in content(folder).items()}


def by_name(files):
    return {file.name: file.sha256 for file in files}


async def test_ls_and_get_give_it_for_files_that_are_delivered_present_or_failed(library, ticket, tmp_path):
    into = tmp_path / "into"
    for _ in ("delivered", "present"):
        assert by_name((await hushcast.get(["."], into=into, ticket=ticket)).files) == sha256s(library)
    with pytest.raises(hushcast.IncompleteError) as raised:
        await hushcast.get(
            ["."], into=make_library(tmp_path / "mine", {"small": 5, "large": 5}), ticket=ticket
        )
    assert by_name(raised.value.delivery.files) == sha256s(library)
    assert by_name(await hushcast.ls(ticket=ticket)) == sha256s(library)


async def test_it_follows_a_change_of_the_library(library, ticket, tmp_path):
    await hushcast.ls(ticket=ticket)
    newer = make_library(tmp_path / "newer", {"large": 2 * MB}, seed=1)
    (newer / "large").rename(library / "large")
    (library / "small").unlink()
    delivery = await hushcast.get(["."], into=tmp_path / "into", ticket=ticket)
    assert by_name(delivery.files) == by_name(await hushcast.ls(ticket=ticket)) == sha256s(library)


async def test_nobody_computes_it_unless_it_is_asked_for(library, ticket, reads, tmp_path):
    await hushcast.sync(into=tmp_path / "mirror", ticket=ticket)
    delivery = await hushcast.get(["."], into=tmp_path / "into", ticket=ticket, sha256=False)
    assert_holds(tmp_path / "into", library, content(library))
    assert (reads.folders, {file.sha256 for file in delivery.files}) == ([], {""})


async def test_a_get_does_not_wait_for_the_server_to_compute_it(library, ticket, reads, tmp_path):
    delivery = await hushcast.get(["."], into=tmp_path / "into", ticket=ticket)
    assert by_name(delivery.files) == sha256s(library)


async def test_a_client_does_not_hash_a_large_file_that_the_server_has(library, ticket, reads, tmp_path):
    reads.may_hash_library.set()
    await hushcast.ls(ticket=ticket)
    delivery = await hushcast.get(["large"], into=tmp_path / "into", ticket=ticket)
    assert (set(reads.folders), by_name(delivery.files)) == ({str(library)}, sha256s(tmp_path / "into"))
