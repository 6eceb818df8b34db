"""Tickets with a scope or an end, and clients that ask to be alone."""

import asyncio
import datetime
import json
import time

import pytest

import hushcast
from hushcast.client.connection import connect
from hushcast.client.download import Download
from hushcast.lab.workloads import make_library, stock
from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.messages import MODES, Request, Want
from hushcast.protocol.scopes import Scope
from hushcast.protocol.tickets import parse_ticket
from tests.support import Recorder, assert_holds, local_server

NAMES = ["course/a", "course/deep/b", "course2/c", "exam", "notes"]


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", dict.fromkeys(NAMES, 5000))


def ticket_for(name, local, tmp_path, **limits):
    return hushcast.invite(name, state=tmp_path / "state", address=local.server.address, **limits)


@pytest.mark.parametrize(
    ("paths", "inside"),
    [
        (["course"], NAMES[:2]),
        (["./course/", "exam"], [*NAMES[:2], "exam"]),
        (["course//deep"], ["course/deep/b"]),
        (["."], NAMES),
        (["cours", "course/*", "Exam", "exam/x"], []),
    ],
)
def test_a_scope_is_whole_files_and_folders(paths, inside):
    assert [name for name in NAMES if name in Scope.of(paths)] == inside


def test_a_scope_takes_an_accent_in_either_form():
    assert "caf\u00e9/menu" in Scope.of(["cafe\u0301"]) and "cafe\u0301/menu" in Scope.of(["caf\u00e9"])


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        *(
            ({"only": path}, "not a path within the library")
            for path in ("", "/srv/course", "../x", "course/..")
        ),
        ({"only": []}, "name at least one"),
        *(({"expires": text}, "write it like") for text in ("30", "-1d", "0s", "1y", "1M", 0, float("nan"))),
    ],
)
def test_a_bad_limit_makes_no_ticket(tmp_path, limits, words):
    with pytest.raises(hushcast.InputError, match=words):
        hushcast.invite("ada", state=tmp_path / "state", address="127.0.0.1:7477", **limits)
    assert not (tmp_path / "state").exists()


async def test_a_ticket_lists_and_fetches_only_its_scope_as_the_library_changes(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        ticket = ticket_for("ada", local, tmp_path, only="course")
        assert [entry.name for entry in await hushcast.ls(ticket=ticket)] == NAMES[:2]
        with pytest.raises(hushcast.InputError, match="matches 'exam'; `hushcast ls`"):
            await hushcast.get("exam", into=tmp_path / "into", ticket=ticket)
        (library / "course/a").rename(library / "withdrawn")
        (library / "notes").rename(library / "course/notes")
        await hushcast.get(".", into=tmp_path / "into", ticket=ticket)
        assert len(await hushcast.ls(ticket=local.ticket)) == len(NAMES)
    assert_holds(tmp_path / "into", library, ["course/deep/b", "course/notes"])


@pytest.mark.parametrize("mode", MODES)
async def test_ids_outside_the_scope_can_be_neither_asked_for_nor_claimed(library, tmp_path, mode):
    """The other client wants `exam` and has `course/a`, so a claim of `exam` would put that in our row."""
    async with local_server(library, tmp_path / "state", min_clients=2, mode=mode, decoys=2) as local:
        ids = {entry.name: entry.id for entry in await hushcast.ls(ticket=local.ticket)}
        other = hushcast.get(
            "exam", into=stock(library, tmp_path / "other", ["course/a"]), ticket=local.ticket
        )
        # The want of `notes` is longer than the file. To be refused for that would tell its size.
        wants = Want(ids["course/a"], 0, 5000), Want(ids["notes"], 0, 9999)
        request = Request(wants, to_bitmap([ids["exam"], ids["course2/c"]]), 1500)
        async with connect(parse_ticket(ticket_for("ada", local, tmp_path, only=["course"]))) as connection:
            other = asyncio.create_task(other)
            grants = [await connection.request(request), await connection.request(request)]
            connection.confirm(intact=False)
        await other
    for grant in grants:
        assert sum(row.length for row in grant.rows) == 5000
        assert {extent.content for row in grant.rows for extent in row.extents} <= {ids["course/a"]}
    assert grants[0].direct == (mode not in ("sealed", "masked"))


async def test_a_file_outside_the_scope_is_in_no_row_even_where_it_would_cancel(library, tmp_path):
    """In this ring one client reads two rows, and from them could work out the third file."""
    ring = [("course/a", "course/deep/b"), ("course/deep/b", "exam"), ("exam", "course/a")]
    async with local_server(library, tmp_path / "state", min_clients=3, rounds=1) as local:
        ids, scoped = {entry.name: entry.id for entry in await hushcast.ls(ticket=local.ticket)}, Recorder()
        tickets = [
            ticket_for("0", local, tmp_path, only="course"),
            *(ticket_for(n, local, tmp_path) for n in "12"),
        ]
        downloads = [
            Download(
                [want],
                stock(library, tmp_path / str(n), [has]),
                parse_ticket(tickets[n]),
                observer=Recorder() if n else scoped,
            )
            for n, (want, has) in enumerate(ring)
        ]
        await asyncio.gather(*(each.run() for each in downloads))
        await local.server.wait()
    assert ids["exam"] not in {extent.content for row in scoped.grant.rows for extent in row.extents}
    assert (local.reports[0].delivered, local.reports[0].T_k, local.reports[0].T_conventional) == (3, 3, 3)


@pytest.mark.parametrize("expires", ["1.5h", 5400, datetime.timedelta(minutes=90)])
async def test_a_ticket_expires_and_takes_its_open_connection_with_it(
    library, tmp_path, monkeypatch, expires
):
    async with local_server(library, tmp_path / "state") as local:
        ticket, now = ticket_for("ada", local, tmp_path, expires=expires), time.time()
        monkeypatch.setattr("hushcast.server.connections.session._WATCH_SECONDS", 0.01)
        monkeypatch.setattr(time, "time", lambda: now + 5390)
        async with connect(parse_ticket(ticket)) as connection:
            assert len(await connection.browse()) == len(NAMES)
            monkeypatch.setattr(time, "time", lambda: now + 5401)
            with pytest.raises(hushcast.RefusedError, match="has expired"):
                await connection.channel.receive()
        with pytest.raises(hushcast.RefusedError, match="has expired"):
            await hushcast.ls(ticket=ticket)
    assert hushcast.revoke("ada", state=tmp_path / "state") == 1


@pytest.mark.parametrize("change", [{"version": 3}, {"hours": [9, 17]}, {"only": "course"}])
async def test_a_record_that_is_not_understood_gives_no_access(library, tmp_path, change):
    async with local_server(library, tmp_path / "state") as local:
        ticket = ticket_for("ada", local, tmp_path, only="course")
        (record,) = (tmp_path / "state/tickets").glob("*.limited.json")
        assert json.loads(record.read_text()) == {
            "version": 2,
            "name": "ada",
            "only": ["course"],
            "expires": None,
        }
        record.write_text(json.dumps(json.loads(record.read_text()) | change))
        with pytest.raises(hushcast.RefusedError, match="damaged or of a later format"):
            await hushcast.ls(ticket=ticket)


@pytest.mark.parametrize("mode", MODES)
async def test_a_client_that_is_alone_counts_for_the_round_but_is_not_in_its_stream(library, tmp_path, mode):
    async with local_server(library, tmp_path / "state", min_clients=2, rounds=1, mode=mode) as local:
        shy, other = stock(library, tmp_path / "shy", ["notes"]), stock(library, tmp_path / "other", ["exam"])
        recorder = Recorder()
        alone, _ = await asyncio.gather(
            hushcast.get("exam", into=shy, ticket=local.ticket, alone=True),
            Download(["notes"], other, parse_ticket(local.ticket), observer=recorder).run(),
        )
        await local.server.wait()
    (report,) = local.reports
    assert (report.delivered, report.cohorts, report.T_k, report.private_clients) == (2, 2, 2, 1)
    assert alone.fallback is None and recorder.grant.stream_bytes < 5100
    for folder in (shy, other):
        assert_holds(folder, library, ["exam", "notes"])


def test_the_commands_take_the_limits(commands, library, tmp_path):
    server, address = commands.serve(library, "--max-wait", 0, "--cohort", "all", "--rounds", 1)
    flags = [
        "--state",
        "state",
        "--address",
        address,
        "--only",
        "exam",
        "--only",
        "course/deep",
        "--expires",
        "30d",
    ]
    ticket = commands.run("invite", "ada", *flags).stdout
    assert commands.run("get", ".", "--into", "into", "--alone", ticket=ticket).stderr == ""
    assert_holds(tmp_path / "into", library, ["course/deep/b", "exam"])
    report = json.loads(server.stdout.readline())
    assert (report["cohorts"], report["duplicate_bytes"], report["measured_bytes"]["multicast"]) == (1, 0, 0)
    assert commands.run("serve", library, "--state", "state", "--cohort", "0").returncode == 2
