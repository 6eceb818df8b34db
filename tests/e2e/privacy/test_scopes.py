"""A ticket with a scope learns nothing of what lies outside: each known attack, and pairs of libraries."""

import asyncio
import contextlib
import mmap
import os
import random
import shutil
import threading
from typing import NamedTuple

import pytest
from msgspec.structs import replace

import hushcast
from hushcast.client.connection import BrowseWait, Connection, connect
from hushcast.concurrency import cancel_and_wait
from hushcast.content.digests import BLAKE3, SHA256
from hushcast.content.sources import Source
from hushcast.lab.workloads import mark_finished
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.catalogue import read_page
from hushcast.protocol.features import ClientFeatures
from hushcast.protocol.grants import expand
from hushcast.protocol.messages import (
    VERSION,
    Browse,
    Changed,
    Chunks,
    Compare,
    Confirm,
    Digest,
    Digests,
    Enrol,
    Follow,
    Grant,
    Hello,
    Notice,
    Page,
    Request,
    Tree,
    Want,
    Welcome,
)
from hushcast.protocol.packed_tuples import Wants
from hushcast.protocol.tickets import parse_ticket
from tests.client.folders import write_files
from tests.e2e.fleet.trees import remove
from tests.support import content, eventually, local_server, prose, stranger

SETTINGS = [
    {},
    {"mode": "masked", "decoys": 2},
    {"mode": "conventional"},
    {"pad": True},
    {"strict_privacy": True},
]

FOREVER = 3600  # a wait that is this long fails its test
PATIENCE = 30
SECRET = prose(3000)

with_each_setting = pytest.mark.parametrize(
    "settings", SETTINGS, ids=lambda each: "-".join(f"{key}={each[key]}" for key in each) or "default"
)


class Site(NamedTuple):
    local: object
    scoped: str
    whole: str


@contextlib.asynccontextmanager
async def serving(top, settings, only="course"):
    async with local_server(top / "library", top / "state", **{"max_wait": 0} | settings) as local:
        scoped = hushcast.invite("ada", state=top / "state", address=local.server.address, only=only)
        async with asyncio.timeout(PATIENCE):
            yield Site(local, scoped, local.ticket)


@pytest.fixture
def grants(monkeypatch):
    """The answer to each request that a client makes."""
    received, request = [], Connection.request

    async def noting(*arguments):
        received.append(grant := await request(*arguments))
        return grant

    monkeypatch.setattr(Connection, "request", noting)
    return received


async def catalogue(ticket, wait=BrowseWait.HASHES):
    async with connect(parse_ticket(ticket)) as connection:
        return (await connection.browse_files(None, wait)).files


def move_in(top, name, data):
    """So that the library has one event, for a file that is whole."""
    write_files(top, {"incoming": data})
    (top / "incoming").rename(top / "library" / name)


def hold_up_outside(monkeypatch, held_algorithm):
    """Files in `exams` never get this hash. Returns the names of those that have been begun."""
    begun, digest = set(), Source.digest

    def held(source, algorithm, stop: threading.Event):
        if algorithm is held_algorithm and source.name.startswith("exams/"):
            begun.add(source.name)
            stop.wait()
        return digest(source, algorithm, stop)

    monkeypatch.setattr(Source, "digest", held)
    return begun


@with_each_setting
async def test_no_byte_is_read_from_a_duplicate_outside(tmp_path, monkeypatch, grants, settings):
    """A write through `mmap` leaves a file's times alone, unless the file was flushed since the last one."""
    monkeypatch.setattr("hushcast.content.hashes.flush_files", lambda *_: None)
    handout = random.Random(0).randbytes(len(SECRET))
    write_files(tmp_path / "library", {"answers": handout, "course/handout": handout})
    with open(tmp_path / "library/answers", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapped:
        mapped[:] = handout
        mark_finished(tmp_path / "library/answers")
        async with serving(tmp_path, settings) as site:
            await catalogue(site.whole)
            mapped[:] = SECRET
            await hushcast.get(".", into=tmp_path / "into", ticket=site.scoped)
    assert content(tmp_path / "into") == {"course/handout": handout}
    assert len(grants) == 1  # it did not get other bytes first, and ask again


@with_each_setting
async def test_ids_do_not_show_which_guess_equals_a_file_outside(tmp_path, settings):
    write_files(tmp_path / "library", {"answer": b"2", "course/first": b"", "exams/other": b"?"})
    async with serving(tmp_path, settings) as site:
        await catalogue(site.scoped)
        for guess in "1234":
            move_in(tmp_path, f"course/guess-{guess}", guess.encode())
            move_in(tmp_path, f"exams/{guess}", b"new %s" % guess.encode())
            files = await catalogue(site.scoped)
    assert [entry.id for entry in files.values()] == [0, 1, 2, 3, 4]


async def test_ids_do_not_show_that_an_update_has_met_a_passing_file(tmp_path):
    """Whether one does depends on what happens outside."""
    write_files(tmp_path / "library", {"course/first": b""})
    async with serving(tmp_path, {}) as site:
        await catalogue(site.scoped)
        await eventually(lambda: not site.local.server._parts.fleet.members)
        move_in(tmp_path, "course/passing", b"1")
        await catalogue(site.whole)
        move_in(tmp_path, "course/passing", b"2")
        assert [entry.id for entry in (await catalogue(site.scoped)).values()] == [0, 1]


@with_each_setting
async def test_a_guess_is_not_compressed_with_a_file_outside(tmp_path, grants, settings):
    """Another client fetches both, and the round's length shows on the network. The ticket never connects."""
    guess, other = (random.Random(seed).randbytes(500) * 4 for seed in (0, 1))
    for world, secret in enumerate([guess, other]):
        top = tmp_path / str(world)
        write_files(top / "library", {"course/guess": guess + b"?", "exams/secret": secret + b"!"})
        async with serving(top, settings) as site:
            await hushcast.get(".", into=top / "into", ticket=site.whole)
        assert content(top / "into") == content(top / "library")
    right, wrong = grants
    assert right.stream_bytes == wrong.stream_bytes


@with_each_setting
async def test_a_browse_does_not_wait_for_a_writer_outside(tmp_path, monkeypatch, settings):
    monkeypatch.setattr("hushcast.server.library.hashing.QUIET_SECONDS", FOREVER)
    write_files(tmp_path / "library", {"course/a": b"a", "exams/b": b"b"})
    async with serving(tmp_path, settings) as site:
        (tmp_path / "library/exams/b").write_bytes(b"being written")
        async with peer_of(site.local, site.whole, ClientFeatures()) as other:
            assert [entry.name for entry in await other.entries(Browse(tree=True))] == ["course/a"]
        assert list(await catalogue(site.scoped, BrowseWait.WRITERS)) == ["course/a"]


@with_each_setting
async def test_a_scope_is_told_no_pattern_that_cannot_match_in_it(tmp_path, settings):
    inside = ["*.log", "!keep.log", "/caf*/old"]
    outside = ["/exams/answers", "/*merger*/plan", "/?ayoffs", "secret["]
    write_files(tmp_path / "library", {"caf\u00e9/menu": b"1", "the-merger/plan": b"2", "layoffs": b"3"})
    mine = {"caf\u00e9/mine.log": b"m", "caf\u00e9/old/mine": b"m"}
    write_files(tmp_path / "into", mine | {"caf\u00e9/keep.log": b"not excluded"})
    exclude = ["!spared", *outside, *inside]
    async with serving(tmp_path, settings | {"exclude": exclude}, only="caf\u00e9") as site:
        async with connect(parse_ticket(site.scoped)) as connection:
            told = (await connection.browse_tree(None)).notes.excludes
        await hushcast.sync(into=tmp_path / "into", ticket=site.scoped, delete=True)
    assert list(map(os.fsdecode, told)) == inside
    assert content(tmp_path / "into") == mine | {"caf\u00e9/menu": b"1"}


async def test_the_operator_is_warned_of_a_name_outside_that_a_pattern_gives_away(tmp_path, caplog):
    names = ["course/a", "course/.git/a", "exams/.git/a", "exams/a.log", "exams/layoffs.txt"]
    write_files(tmp_path / "library", dict.fromkeys(names, b""))
    async with serving(tmp_path, {"exclude": [".git", "*.log", "layoffs.txt", "absent"]}) as site:
        for _ in range(2):
            await catalogue(site.scoped)
    (warning,) = [each for each in caplog.messages if "pattern" in each]
    assert "'layoffs.txt'" in warning and "'/exams/layoffs.txt'" in warning


@pytest.mark.parametrize("algorithm", [BLAKE3, SHA256], ids=["blake3", "sha256"])
async def test_nothing_waits_for_the_hashing_of_files_outside(tmp_path, monkeypatch, algorithm):
    """They take all the threads that the whole library gets."""
    monkeypatch.setattr("hushcast.server.library.hashing.SCAN_WAIT_SECONDS", FOREVER)
    monkeypatch.setattr("hushcast.server.library.hashing._MOST_BATCHES", 1)
    write_files(tmp_path / "library", {"exams/a": b"a", "labs/a": b"a"})
    async with serving(tmp_path, {}, only="labs") as site:
        await catalogue(site.scoped)
        begun = hold_up_outside(monkeypatch, algorithm)
        move_in(tmp_path, "exams/b", b"b")
        waiting = asyncio.create_task(hushcast.ls(ticket=site.whole))
        await eventually(lambda: begun)
        move_in(tmp_path, "labs/c", b"c")
        listed = {entry.name: entry.sha256 for entry in await hushcast.ls(ticket=site.scoped)}
        await cancel_and_wait([waiting])
    assert listed == {"labs/a": SHA256.of_bytes(b"a"), "labs/c": SHA256.of_bytes(b"c")}


async def test_the_sha256s_that_are_ready_do_not_show_a_duplicate_outside(tmp_path, monkeypatch):
    write_files(tmp_path / "library", {"answer": b"2", "course/guess-1": b"1", "course/guess-2": b"2"})
    async with serving(tmp_path, {}) as site, connect(parse_ticket(site.scoped)) as connection:
        await hushcast.ls(ticket=site.whole)
        await eventually(lambda: not site.local.server._parts.library.sha256s._hashing.batches)
        monkeypatch.setattr(Source, "digest", lambda _, __, stop: stop.wait() and "0" * 64)
        assert len(await connection.sha256s(await connection.browse(), at_once=True)) == 2


async def test_a_burst_of_changes_outside_does_not_delay_a_follower(tmp_path, monkeypatch):
    for name in ("_QUIET_SECONDS", "_LONGEST_BURST_SECONDS"):
        monkeypatch.setattr(f"hushcast.server.library.watcher.{name}", FOREVER)
    write_files(tmp_path / "library", {"course/a": b"a", "exams/a": b"a"})
    async with serving(tmp_path, {}) as site, connect(parse_ticket(site.scoped)) as connection:
        connection.channel.post(Enrol(b"machine", "host"))
        await connection.browse_tree(None)
        told = asyncio.create_task(connection.wait_for_change(None, FOREVER))
        write_files(tmp_path / "library", {"exams/b": b"b", "exams/c": b"c"})
        await eventually(lambda: not site.local.server._parts.watcher.calm.is_set())
        move_in(tmp_path, "course/b", b"b")
        assert await told and list((await connection.browse_tree(None)).files) == ["course/a", "course/b"]


@pytest.mark.parametrize(("scope", "copies"), [("course", 1), ("exams", 2)])
async def test_tickets_share_a_copy_only_if_they_have_one_scope(tmp_path, grants, scope, copies):
    """Both files have the id 0 and the same bytes, so the two requests are the very same."""
    data = random.Random(0).randbytes(5000)
    write_files(tmp_path / "library", {"course/a": data, "exams/a": data})
    async with serving(tmp_path, {"min_clients": 2, "max_wait": FOREVER, "rounds": 1}) as site:
        other = hushcast.invite("bo", state=tmp_path / "state", address=site.local.server.address, only=scope)
        await asyncio.gather(
            hushcast.get(".", into=tmp_path / "ada", ticket=site.scoped),
            hushcast.get(".", into=tmp_path / "bo", ticket=other),
        )
        await site.local.server.wait()
    assert (site.local.reports[0].payload_bytes, grants[0].stay) == (copies * len(data), copies > 1)
    assert content(tmp_path / "bo") == {f"{scope}/a": data}


async def test_nothing_is_deleted_while_a_folder_above_the_scope_cannot_be_read(tmp_path, monkeypatch):
    files = {"notes": b"n", "year/course/a": b"a"}
    write_files(tmp_path / "library", files)
    async with serving(tmp_path, {}, only=["notes", "year/course"]) as site:
        await hushcast.sync(into=tmp_path / "into", ticket=site.scoped)
        with monkeypatch.context() as patch:
            disks = site.local.server._parts.library.scanner._disks
            patch.setattr(disks, "missing", lambda *_: {"year": "its disk is not mounted"})
            with pytest.raises(hushcast.SyncError):
                await hushcast.sync(into=tmp_path / "into", ticket=site.scoped, delete=True)
            assert content(tmp_path / "into") == files
            shutil.rmtree(tmp_path / "library/year/course")
        await hushcast.sync(into=tmp_path / "into", ticket=site.scoped, delete=True)
    assert content(tmp_path / "into") == {"notes": b"n"}


# Pairs of libraries

SCOPE = ["m", "p/q", "p/single", "p/changing"]
INSIDE = ["m/a", "m/b", "m/deep/c", "m/deep/d", "p/q/a", "p/q/b", "p/single"]
OUTSIDE = ["a", "b/a", "b/b", "m2", "n/deep/a", "p/a", "p/qq", "p/r/a", "p/z", "z"]
KINDS = ["file"] * 5 + ["hard link", "link", "excluded", "unsendable", "pipe", "nothing"]
CONTENTS = [b"", b"1", b"2", prose(700), prose(40_000, 1), bytes(70_000), random.Random(0).randbytes(20_000)]
CLIENTS = [
    ClientFeatures(),
    ClientFeatures(git_patterns=False, segments=False),
    ClientFeatures.from_abilities(("compact grants", "notices", "returns")),
]


def fill(library, names, rng):
    """Put something at each name. Inside and outside draw on the same few contents, so many are equal."""
    files = []
    for name in names:
        path, kind = library / name, rng.choice(KINDS)
        path.parent.mkdir(parents=True, exist_ok=True)
        remove(path)
        if kind == "hard link" and files:
            os.link(rng.choice(files), path)
        elif kind == "link":
            path.symlink_to(rng.choice(["a", "../z", "/nowhere"]))
        elif kind == "pipe":
            os.mkfifo(path)
        elif kind != "nothing":
            ending = {"excluded": ".log", "unsendable": "/.HushCast"}.get(kind, "")
            write_files(library, {name + ending: rng.choice(CONTENTS)})
            files.append(path := library / (name + ending))
            if not os.geteuid() and rng.random() < 0.2:
                os.chown(path, 1000, 1000)
            path.chmod(rng.choice([0o644, 0o644, 0o755, 0o4755]))


def stop_the_clocks(library, paths):
    for top in (library / path for path in paths):
        for path in filter(os.path.lexists, [top, *top.rglob("*")] if top.is_dir() else [top]):
            os.utime(path, ns=(0, 0), follow_symlinks=False)


class Peer:
    """Sends messages, and keeps all the answers."""

    def __init__(self, channel):
        self.channel, self.transcript = channel, []

    async def ask(self, message, last_kind):
        """The answers, up to the last one of a kind. Notices come by the clock, and are left out."""
        self.channel.post(message)
        answers = []
        while not (answers and isinstance(answers[-1], last_kind) and getattr(answers[-1], "last", True)):
            if not isinstance(answer := await self.channel.receive(), Notice):
                answers.append(answer)
        self.transcript += map(without_randomness, answers)
        return answers

    async def entries(self, browse):
        answers = await self.ask(browse, Tree)
        return [entry for page in answers if isinstance(page, Page) for entry in read_page(page)]

    async def request(self, entries, held, bogus=()):
        sizes = {entry.id: entry.size for entry in entries if entry.size and entry.id not in held}
        wants = tuple(Want(each, 0, size) for each, size in sorted((dict.fromkeys(bogus, 9) | sizes).items()))
        await self.ask(Request(wants, to_bitmap(held), 1500, inflates=True), Grant)
        self.channel.post(Confirm(intact=False))


def without_randomness(message):
    """Also without the round's length and the positions in it, which other clients' requests decide."""
    if isinstance(message, Welcome):
        return message.abilities
    if not isinstance(message, Grant):
        return message
    grant = expand(message)
    if share := grant.share:
        return share.table.length, share.row.length, int.from_bytes(share.slots).bit_count()
    parts = (
        (each.content, each.offset, each.offset + each.length) for row in grant.rows for each in row.extents
    )
    rows = sum(row.length for row in grant.rows), Wants.joined(sorted(parts))  # `--pad` cuts one at random
    blank = {"round": 0, "stream_bytes": 0, "rows": (), "sums": (), "table": None, "compressed": b""}
    return (
        replace(grant, **blank),
        rows,
        grant.table and grant.table.length,
        bool(grant.compressed.strip(b"\0")),
    )


@contextlib.asynccontextmanager
async def peer_of(local, ticket, features):
    peer = Peer(await stranger(local))
    try:
        await peer.channel.handshake()
        await peer.ask(
            Hello(VERSION, parse_ticket(ticket).secret, abilities=features.as_abilities()), Welcome
        )
        yield peer
    finally:
        await peer.channel.close()


async def transcript_of(top, settings, seed, world):
    """All that a scoped ticket is sent. `seed` decides what is inside, and `world` also what is outside."""
    inner, outer = random.Random(seed), random.Random(f"{seed} {world}")
    library = top / "library"
    features = CLIENTS[0 if settings.get("strict_privacy") else seed % len(CLIENTS)]
    archive = features.blake3 and inner.random() < 0.5
    for path in library.glob("*"):  # the folder itself stays, since its identity is told
        remove(path)
    fill(library, INSIDE, inner)
    fill(library, OUTSIDE, outer)
    write_files(library, {"m/always": CONTENTS[4], "always": outer.randbytes(100)})
    if world:
        os.link(library / "m/always", library / "another name")
    stop_the_clocks(library, SCOPE)

    options = {"exclude": "*.log", "archive": archive, "min_clients": 2, "max_wait": FOREVER}
    browse = Browse(tree=True, fresh=True, archive=archive)
    async with (
        serving(top, settings | options, only=SCOPE) as site,
        peer_of(site.local, site.scoped, features) as peer,
        peer_of(site.local, site.whole, CLIENTS[0]) as neighbour,
    ):
        everything = await neighbour.entries(browse)
        entries = await peer.entries(browse)
        await peer.entries(Browse(omissions=True, settled=True, cached=bytes(16)))
        await peer.ask(Digest(to_bitmap(range(30))), Digests)
        for each in range(0 if settings.get("strict_privacy") else 10):
            await peer.ask(Compare((each,)), Chunks)

        # The neighbour has what the ticket wants. The ticket claims and wants ids that it has not been given.
        inside = {entry.id for entry in everything if entry.name in INSIDE}
        await asyncio.gather(
            peer.request(entries, held=range(len(entries), 30, 2), bogus=range(len(entries) + 1, 30, 2)),
            neighbour.request(everything, held=inside),
        )

        peer.channel.post(Enrol(b"machine", "host"))
        for step in range(2):
            fill(library, outer.sample(OUTSIDE, 3), outer)
            if world:
                write_files(library, {f"many/{step}-{number}": b"%d" % number for number in range(20)})
            await neighbour.entries(Browse(tree=True, fresh=True))
            peer.channel.post(Follow(intact=True))
            await peer.entries(browse)  # a `changed` would be in the transcript
            write_files(top, {"incoming": inner.choice(CONTENTS)})
            os.utime(top / "incoming", ns=(0, 1 + step))
            (top / "incoming").rename(library / "p/changing")
            await peer.ask(Follow(intact=True), Changed)
            await peer.entries(Browse(tree=True, archive=archive))
    shutil.rmtree(top / "state/tickets")
    return peer.transcript


@with_each_setting
@pytest.mark.parametrize("seed", range(int(os.environ.get("HUSHCAST_SEEDS", "2"))))
async def test_libraries_that_differ_only_outside_look_the_same(tmp_path, monkeypatch, settings, seed):
    monkeypatch.setattr("hushcast.server.library.views._MOST_HISTORY_NAMES", 20)  # which one world overflows
    seed += 100 * SETTINGS.index(settings)
    one, other = [await transcript_of(tmp_path, settings, seed, world) for world in (0, 1)]
    assert one == other
