"""Only what is selected is changed, and what is left out is named."""

import json
import os
import shutil

import pytest

import hushcast
from hushcast import InputError
from hushcast.client.connection import connect
from hushcast.protocol.tickets import parse_ticket
from tests.client.folders import write_files
from tests.e2e.fleet.sites import actions, site_in
from tests.e2e.fleet.trees import described, installed, remove
from tests.support import content, fetch


async def test_a_path_of_a_ticket_that_is_withdrawn_is_deleted(site):
    write_files(site.library, {"exam/questions": b"?", "slides/one": b"1"})
    write_files(site.into, {"mine": b"m", "exam2": b"m"})
    ticket = site.invite(only=["exam", "slides"])
    await site.sync(ticket=ticket, delete=True)
    shutil.rmtree(site.library / "exam")
    assert actions(await site.sync(ticket=ticket, delete=True)) == {
        "exam": "deleted",
        "exam/questions": "deleted",
    }
    assert content(site.into).keys() == {"mine", "exam2", "slides/one"}


async def test_a_name_that_no_longer_matches_a_pattern_is_deleted(site):
    write_files(site.library, {"a.iso": b"a", "docs/b.iso": b"b", "c.iso": b"c"})
    write_files(site.into, {"mine": b"m"})
    await site.sync("*.iso", delete=True)
    (site.library / "docs/b.iso").unlink()
    (site.library / "c.iso").rename(site.library / "c.old")
    await site.sync("*.iso", delete=True)
    assert content(site.into).keys() == {"mine", "a.iso"}
    (site.library / "a.iso").unlink()
    await site.sync("*.iso", delete=True)
    assert content(site.into).keys() == {"mine"}


async def test_the_other_names_go_on_when_one_is_withdrawn(site, caplog):
    write_files(site.library, {"exam/questions": b"?"})
    await site.sync("exam", "docs", delete=True)
    shutil.rmtree(site.library / "exam")
    for version in (b"2", b"3"):
        write_files(site.library, {"docs/a": version})
        await site.sync("exam", "docs", delete=True)
        assert content(site.into) == {"docs/a": version, "docs/old/b": b"b"}
    assert caplog.messages == ["nothing in the library matches 'exam'"] * 2
    with pytest.raises(InputError, match="matches 'dosc'; did you mean 'docs'"):
        await site.sync("dosc", delete=True)


async def test_a_name_in_a_folder_that_looks_unmounted_does_not_count_as_withdrawn(site):
    await site.sync("docs/old")
    shutil.rmtree(site.library / "docs")
    (site.library / "docs").mkdir()
    assert "the library is empty there" in (await site.failures("docs/old", delete=True))["."]
    assert content(site.into) == {"docs/old/b": b"b"}


@pytest.mark.parametrize("flag", ["delete", "delete_before"])
async def test_max_delete_stops_a_library_that_has_lost_its_disk(site, flag):
    await site.sync()
    for name in ("docs", "c"):
        remove(site.library / name)
    write_files(site.library, {"stray": b"s"})
    for dry_run in (True, False):
        failures = await site.failures(max_delete=4, dry_run=dry_run, **{flag: True})
        assert list(failures) == ["."] and "5 names would go and --max-delete is 4" in failures["."]
    assert content(site.into).keys() == {"docs/a", "docs/old/b", "c", "stray"}
    await site.sync(max_delete=5, **{flag: True})
    site.assert_alike()


async def test_max_delete_counts_what_is_in_a_folder_that_is_replaced(site):
    await site.sync()
    shutil.rmtree(site.library / "docs")
    write_files(site.library, {"docs": b"now a file"})
    await site.failures(delete=True, max_delete=2)
    assert installed(site.into).keys() == {"docs/a", "docs/old/b", "c"}


@pytest.mark.parametrize("side", ["client", "server"])
async def test_an_excluded_name_is_neither_sent_nor_deleted(tmp_path, side):
    (tmp_path / "patterns").write_bytes("# mine\r\n*.log\r\n/gone/cache/\r\n".encode("utf-16"))
    flags = {"exclude": ["old/", "!keep.log"], "exclude_from": tmp_path / "patterns"}
    write_files(tmp_path / "library", {"a.log": b"theirs", "docs/b.log": b"theirs", "keep.log": b"k"})
    mine = {"a.log": b"mine", "only mine.log": b"m", "gone/cache/x": b"x", "docs/old/mine": b"m"}
    write_files(tmp_path / "into", mine | {"gone/extra": b"e"})
    async with site_in(tmp_path, **flags if side == "server" else {}) as site:
        options = flags if side == "client" else {}
        await site.sync(delete=True, **options)
        assert content(site.into) == mine | {"docs/a": b"a", "c": b"c", "keep.log": b"k"}
        assert (await site.sync(delete=True, **options)).changes == ()
        if side == "server":
            assert [entry.name for entry in await hushcast.ls(ticket=site.local.ticket)] == [
                "c",
                "docs/a",
                "keep.log",
            ]


async def test_a_folder_with_an_excluded_name_in_it_is_not_replaced(site):
    write_files(site.into, {"c/mine.log": b"m", "c/extra": b"e"})
    assert "excluded names" in (await site.failures(delete=True, exclude="*.log"))["c"]
    assert content(site.into / "c").keys() == {"mine.log", "extra"}


async def test_a_ticket_is_told_only_the_patterns_that_concern_its_scope(tmp_path):
    async with (
        site_in(tmp_path, exclude=["*.tmp", "/exams/answers.pdf", "docs/old", "/*/draft"]) as site,
        connect(parse_ticket(site.invite(only="docs"))) as connection,
    ):
        notes = (await connection.browse_tree(None)).notes
    assert (notes.excludes, notes.roots) == ((b"*.tmp", b"docs/old", b"/*/draft"), ())


@pytest.mark.parametrize("kind", ["bind", "bind of a file", "tmpfs"])
async def test_other_mounts_are_left_alone(site, mounts, kind):
    write_files(site.top, {"outside/precious": b"!", "into/extra/beside": b"e", "into/extra/file": b""})
    if kind == "bind of a file":
        mounts.bind(site.top / "outside/precious", site.into / "extra/file")
    elif kind == "bind":
        mounts.bind(site.top / "outside", site.into / "extra/a b")
    else:
        write_files(mounts.tmpfs(site.into / "extra/a b"), {"precious": b"!"})
    await site.sync(delete=True)
    assert list(content(site.into / "extra").values()) == [b"!"]


async def test_a_mount_is_filled_only_if_it_is_named(site, mounts):
    write_files(site.top, {"outside/a": b"mine"})
    mounts.bind(site.top / "outside", site.into / "docs")
    before = described(site.top / "outside")
    assert "another mount" in (await site.failures(delete=True))["docs"]
    assert described(site.top / "outside") == before
    await site.sync(".", "docs", delete=True)
    site.assert_alike()


@pytest.mark.parametrize("change", ["mode", "time", "executable bit by get", "rename"])
async def test_another_name_of_a_hard_linked_file_never_changes(site, change):
    await site.sync()
    (site.top / "outside").mkdir()
    os.link(site.into / "c", site.top / "outside/c")
    before = described(site.top / "outside")
    if change in ("time", "rename"):
        os.utime(site.library / "c", ns=(0, 10**18))
    else:
        (site.library / "c").chmod(0o700)
    if change == "rename":
        (site.library / "c").rename(site.library / "d")
    if change == "executable bit by get":
        assert (await fetch(site.local, ["c"], site.into)).received_bytes == 0
        assert os.access(site.into / "c", os.X_OK)
    else:
        assert (await site.sync(delete=True)).received_bytes == 0
        site.assert_alike()
    assert described(site.top / "outside") == before


def test_the_ticket_the_cache_and_lost_and_found_stay(commands, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "into/.cache"))
    write_files(tmp_path / "library", {"a": b"a", "keys/real": b"the library's"})
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address).encode()
    write_files(tmp_path / "into", {"keys/real": ticket, "lost+found/#12": b"found", ".cache/extra": b"e"})
    (tmp_path / "into/ticket").symlink_to("keys/real")
    for _ in range(2):
        done = commands.run("sync", "--into", "into", "--delete", "--ticket-file", "into/ticket", "--json")
        assert done.returncode == 0 and "left out keys/real" in done.stderr
    assert (json.loads(done.stdout)["changes"], json.loads(done.stdout)["left_out"]) == ([], ["keys/real"])
    found = content(tmp_path / "into")
    assert (found["ticket"], found["lost+found/#12"], ".cache/extra" in found) == (ticket, b"found", False)
    assert [name for name in found if name.startswith(".cache/hushcast/")]


async def test_names_that_cannot_be_sent_are_named(site, caplog):
    write_files(site.library, {"docs/.HushCast": b"x", "sub/.hushcast/deep/y": b"y"})
    os.mkfifo(site.library / "pipe")
    assert (await site.sync()).left_out == ("docs/.HushCast", "pipe", "sub/.hushcast")
    assert "left out docs/.HushCast, whose name is too long or is reserved" in caplog.text
    assert (await site.sync("c")).left_out == (await site.sync(ticket=site.invite(only="c"))).left_out == ()
    assert (await fetch(site.local, ["docs"], site.top / "got")).left_out == ("docs/.HushCast",)


async def test_a_path_of_over_4096_bytes_is_named(site):
    parent = os.open(site.library, os.O_RDONLY)
    for part in ["d" * 250] * 15 + ["e" * (4080 - 15 * 251 - len(str(site.library)))]:
        os.mkdir(part, dir_fd=parent)
        parent, above = os.open(part, os.O_RDONLY, dir_fd=parent), parent
        os.close(above)
    os.close(os.open("f" * 255, os.O_CREAT, dir_fd=parent))
    os.close(parent)
    (name,) = (await site.sync()).left_out
    assert name.startswith("d" * 250) and "/fff" in name


def test_the_flags_of_the_commands(commands, tmp_path):
    write_files(
        tmp_path / "library", {f"many/{number}": b"1" for number in range(30)} | {"a.log": b"", "b.tmp": b""}
    )
    (tmp_path / "library/link").symlink_to("many/0")
    _, address = commands.serve("library", "--max-wait", 0, "--exclude", "*.log")
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    sync = [
        "sync",
        "--into",
        "into",
        "--exclude",
        "*.tmp",
        "--copy-links",
        "--delete-before",
        "--max-delete",
        0,
    ]
    dry, real = (commands.run(*sync, flag, ticket=ticket).stdout.splitlines() for flag in ("-n", "-v"))
    assert dry[1:-1] == real[:-1] and len(real) == 33 and "created  file    link" in real
    for flags, words in (
        (["--exclude-from", "none"], "cannot read the patterns"),
        (["--exclude", "./x"], "begin it"),
    ):
        done = commands.run(*sync, *flags, ticket=ticket)
        assert done.returncode == 1 and words in done.stderr
