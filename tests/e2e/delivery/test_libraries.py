import asyncio
import os
import shutil

import pytest
from msgspec.structs import replace

import hushcast
from hushcast.content.sources import Source
from hushcast.lab.workloads import Needs, make_library, stock
from hushcast.protocol.tickets import parse_ticket
from tests.support import MB, Recorder, assert_holds, content, eventually, fetch, local_server, run_round

SIZES = {
    "empty": 0,
    "also empty": 0,
    "one byte": 1,
    "deep/er/and/deeper.bin": 70_000,
    "deep/large.bin": 3 * MB,
    "Grüße/日本語 🎉.txt": 5000,
    os.fsdecode(b"latin-1 \xe9"): 300,
    "line\nbreak": 17,
    "-dash [1]*": 1456,
    "n" * 255: 2,
}


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", SIZES)


@pytest.fixture
async def local(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0, rate="400mbit") as running:
        yield running


async def test_a_mixed_library_arrives_in_one_round_with_times_and_modes(library, tmp_path):
    shutil.copy(library / "deep/large.bin", library / "duplicate")
    (library / "one byte").chmod(0o755)
    os.utime(library / "deep/large.bin", ns=(0, 1_234_567_890_123_456_789))
    os.utime(library / "empty", ns=(0, -86_400 * 10**9))
    names = [*SIZES, "duplicate"]
    needs = [
        Needs((".",)),
        Needs(("deep",), tuple(names[5:8])),
        Needs(tuple(names[5:8]), ("deep/large.bin",)),
    ]
    report, _, folders = await run_round(library, needs, tmp_path, rate="400mbit")

    assert_holds(folders[0], library, names)
    assert_holds(folders[1], library, names[3:8])
    assert_holds(folders[2], library, names[4:8])
    assert report.payload_bytes == sum(SIZES.values())  # the duplicate costs nothing
    for name in names:
        ours, theirs = (folders[0] / name).stat(), (library / name).stat()
        assert (ours.st_mtime_ns, ours.st_mode & 0o100) == (theirs.st_mtime_ns, theirs.st_mode & 0o100)


@pytest.mark.slow
async def test_a_catalogue_of_several_pages_and_thousands_of_wants(tmp_path):
    sizes = {f"{number % 2}/{number % 50}/{number}": 20 + number % 90 for number in range(4200)}
    library = make_library(tmp_path / "library", sizes)
    halves = [tuple(name for name in sizes if name[0] == half) for half in "01"]
    report, _, folders = await run_round(
        library, [Needs(("0",), halves[1]), Needs(("1",), halves[0])], tmp_path
    )
    for folder in folders:
        assert_holds(folder, library, sizes)
    assert report.payload_bytes < 0.52 * sum(sizes.values())


async def test_getting_again_does_nothing_and_hashes_nothing(library, tmp_path, monkeypatch):
    into = tmp_path / "into"
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        await fetch(local, ["."], into)
    before = {path: path.stat().st_ctime_ns for path in into.rglob("*")}
    monkeypatch.setattr(Source, "digest", lambda *_: pytest.fail("a file was hashed again"))
    async with local_server(library, tmp_path / "state") as local:
        delivery = await fetch(local, ["."], into)
    assert {file.status for file in delivery.files} == {"present"}
    assert (delivery.received_bytes, local.reports) == (0, [])
    assert {path: path.stat().st_ctime_ns for path in into.rglob("*")} == before


async def test_files_added_changed_and_removed_show_without_a_restart(local, library, tmp_path):
    await hushcast.ls(ticket=local.ticket)
    (library / "new").write_text("new")
    (library / "one byte").write_text("now more")
    (library / "empty").unlink()
    assert {entry.name for entry in await hushcast.ls(ticket=local.ticket)} == set(content(library))
    await fetch(local, ["new", "one byte"], tmp_path / "into")
    assert_holds(tmp_path / "into", library, ["new", "one byte"])


async def test_a_renamed_copy_counts_and_other_files_go_unmentioned(local, library, tmp_path):
    into = stock(library, tmp_path / "into", ["deep/large.bin"])
    (into / "deep/large.bin").rename(into / "renamed")
    delivery = await fetch(local, ["deep/large.bin"], into)
    assert ([file.status for file in delivery.files], delivery.received_bytes) == (["copied"], 0)
    assert content(into) == dict.fromkeys(
        ["renamed", "deep/large.bin"], (library / "deep/large.bin").read_bytes()
    )


async def test_a_different_file_of_the_same_name_needs_overwrite(local, library, tmp_path):
    into = make_library(tmp_path / "into", {"one byte": 9}, seed=1)
    mine, names = (into / "one byte").read_bytes(), ["one byte", "line\nbreak"]
    with pytest.raises(hushcast.IncompleteError, match="--overwrite") as raised:
        await fetch(local, names, into)
    assert {file.name: file.status for file in raised.value.delivery.files} == {
        "one byte": "failed",
        "line\nbreak": "delivered",
    }
    assert (into / "one byte").read_bytes() == mine
    await hushcast.get(names, into=into, ticket=local.ticket, overwrite=True, sync=True)
    assert_holds(into, library, names)


async def test_two_files_swap_names_under_overwrite(local, library, tmp_path):
    names = ["deep/large.bin", "deep/er/and/deeper.bin"]
    into = stock(library, tmp_path / "into", names)
    for name, other in zip(names, reversed(names), strict=True):
        shutil.copyfile(library / other, into / name)
    await fetch(local, names, into, overwrite=True)
    assert_holds(into, library, names)


async def test_a_short_request_that_comes_late_is_in_the_next_round(library, tmp_path):
    early, late = Recorder(), Recorder()
    async with local_server(library, tmp_path / "state", max_wait=0, rate="40mbit", rounds=2) as local:
        first = asyncio.create_task(fetch(local, ["deep"], tmp_path / "early", early))
        await eventually(lambda: early.batches)
        await asyncio.gather(first, fetch(local, ["one byte"], tmp_path / "late", late))
        await local.server.wait()
    assert early.grant.round != late.grant.round
    assert [(report.clients, report.delivered) for report in local.reports] == [(1, 1), (1, 1)]
    assert_holds(tmp_path / "late", library, ["one byte"])


async def test_two_gets_into_one_folder_take_turns(local, library, tmp_path):
    deliveries = await asyncio.gather(*(fetch(local, ["deep/large.bin"], tmp_path / "into") for _ in "12"))
    assert sorted(each.files[0].status for each in deliveries) == ["delivered", "present"]
    assert_holds(tmp_path / "into", library, ["deep/large.bin"])


async def test_a_cached_catalogue_is_sent_as_changes_even_after_a_restart(tmp_path):
    library = make_library(tmp_path / "library", {f"f{number}": 50 for number in range(1000)})

    async def private_bytes(name, ticket=None):
        async with local_server(library, tmp_path / "state", max_wait=0, rounds=1) as local:
            ticket = replace(
                parse_ticket(ticket or local.ticket), port=parse_ticket(local.ticket).port
            ).line()
            await fetch(local._replace(ticket=ticket), [name], tmp_path / "into", cache=tmp_path / "cache")
            await local.server.wait()
        return local.reports[0].measured_bytes["private"], ticket

    cold, ticket = await private_bytes("f1")
    unchanged, _ = await private_bytes("f3", ticket)  # mostly the handshake, whose size depends on OpenSSL
    (library / "a new first file").write_text("which moves every id")
    warm, _ = await private_bytes("a new first file", ticket)
    (cached,) = (tmp_path / "cache").glob("*.catalogue")
    cached.write_bytes(cached.read_bytes()[:-100])
    damaged, _ = await private_bytes("f2", ticket)
    assert unchanged < cold / 4 and warm - unchanged < 2000 and min(cold, damaged) > 32 * 1000
    assert_holds(tmp_path / "into", library, ["f1", "f2", "f3", "a new first file"])
