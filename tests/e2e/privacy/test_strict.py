"""`serve --strict-privacy` on real sockets: it delivers, and refuses what would break its promise."""

import asyncio
import os
import random

import pytest

import hushcast
from hushcast.client.connection import connect
from hushcast.client.curious.relay import Relay
from hushcast.client.receiving.decoder import Decoder
from hushcast.client.results import IncompleteError
from hushcast.errors import InputError, RefusedError
from hushcast.lab.lossy import Lossy
from hushcast.lab.workloads import Needs, make_library, mark_finished
from hushcast.observer import Observer
from hushcast.protocol import limits
from hushcast.protocol.messages import Request, Want
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.delivery.slot_encoder import SlotEncoder
from hushcast.server.settings import Settings
from tests.support import MB, assert_holds, content, fetch, last_words, local_server, run_round

SIZES = {
    "empty": 0,
    "tiny": 1,
    "large": 3 * MB,
    **{f"folder/{number}": 1000 * number for number in range(40)},
}


@pytest.fixture(autouse=True)
def short_set_times(monkeypatch):
    monkeypatch.setattr(limits, "STRICT_CLIENT_SECONDS", 0.02)
    monkeypatch.setattr(limits, "STRICT_SERVER_SECONDS", 0.02)


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", SIZES)


def strict_server(library, **options):
    return local_server(library, library.parent / "state", strict_privacy=True, **{"max_wait": 0} | options)


class Damaging(Observer):
    """Swaps two halves of each payload, which the datagram's own check does not notice."""

    def on_datagrams_received(self, datagrams):
        damaged = datagrams.copy()
        damaged[:, 16:24], damaged[:, 24:32] = datagrams[:, 24:32], datagrams[:, 16:24]
        return damaged


async def test_each_client_gets_its_files_and_receives_as_much_as_the_others(library, tmp_path):
    needs = [
        Needs(("tiny",)),
        Needs(tuple(SIZES), ("folder/7",)),
        Needs(("large",), ("tiny",)),
        Needs(("tiny",)),
    ]
    observers = {1: Lossy(0.05, seed=0), 3: Damaging()}
    done = await run_round(library, needs, tmp_path, observers, strict_privacy=True, max_wait=30)
    for each, folder in zip(needs, done.folders, strict=True):
        assert_holds(folder, library, {*each.wants, *each.has})
    assert len({each.received_bytes for each in done.deliveries}) == 1
    report = done.report
    assert (report.delivered, report.cohorts, report.private_clients) == (
        4,
        3,
        1,
    )  # two are clones, under one name
    assert report.saved_bytes["coding"] == report.saved_bytes["compression"] == 0


async def test_sync_mirrors_the_library_and_get_gives_sha256(library, tmp_path):
    async with strict_server(library) as local:
        for _ in range(2):
            await hushcast.sync(into=tmp_path / "mirror", ticket=local.ticket, delete=True)
        delivery = await hushcast.get("large", into=tmp_path / "got", ticket=local.ticket)
    assert content(tmp_path / "mirror") == content(library)
    assert len(local.reports) == 2 and len(delivery.files[0].sha256) == 64


async def test_a_client_opens_nothing_until_it_has_left(library, tmp_path, monkeypatch):
    accept, sessions_at_work = Decoder.accept, set()
    async with strict_server(library) as local:

        def noting(*arguments):
            sessions_at_work.add(len(local.server._slots._sessions))
            return accept(*arguments)

        monkeypatch.setattr(Decoder, "accept", noting)
        await fetch(local, ["large"], tmp_path / "into")
    assert sessions_at_work == {0}


async def test_a_file_that_changes_fails_alone_and_is_not_asked_for_again(library, tmp_path, monkeypatch):
    fill = SlotEncoder.fill

    def after_a_change(*arguments):
        os.truncate(library / "large", MB)
        return fill(*arguments)

    monkeypatch.setattr(SlotEncoder, "fill", after_a_change)
    async with strict_server(library, min_clients=2, max_wait=30) as local:
        unlucky, other = await asyncio.gather(
            fetch(local, ["large"], tmp_path / "one"),
            fetch(local, ["folder/9"], tmp_path / "other"),
            return_exceptions=True,
        )
    assert isinstance(unlucky, IncompleteError) and "try again" in str(unlucky)
    assert_holds(tmp_path / "other", library, ["folder/9"])
    assert unlucky.delivery.received_bytes == other.received_bytes


async def test_more_files_than_one_request_holds_take_further_rounds(library, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "WANTS", 25)
    async with strict_server(library) as local:
        await fetch(local, ["folder"], tmp_path / "got")
        await hushcast.sync(into=tmp_path / "mirror", ticket=local.ticket)
    assert content(tmp_path / "got/folder") == content(library / "folder")
    assert content(tmp_path / "mirror") == content(library)


async def test_a_round_that_is_too_long_is_refused_and_not_sent_privately(library, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "SLOTS", 2)
    async with strict_server(library) as local:
        with pytest.raises(RefusedError, match="ask for less at once"):
            await fetch(local, ["large"], tmp_path / "into")


async def test_a_disk_must_hold_the_files_twice(library, tmp_path, monkeypatch):
    monkeypatch.setattr("hushcast.client.storage.folder.Folder.free_bytes", lambda _: 5 * MB)
    async with strict_server(library) as local:
        with pytest.raises(InputError, match="6,000,000 bytes are needed"):
            await fetch(local, ["large"], tmp_path / "into")


async def test_a_client_refuses_what_would_break_the_promise(library, tmp_path):
    into = tmp_path / "into"
    async with strict_server(library) as local:
        for what, call in {
            "--alone": hushcast.get("tiny", into=into, ticket=local.ticket, alone=True),
            "--leave-early": hushcast.sync(into=into, ticket=local.ticket, leave_early=True),
            "a device or a pipe": hushcast.get("tiny", output=os.devnull, ticket=local.ticket),
            "--follow": hushcast.follow(into=into, ticket=local.ticket, on_update=print),
        }.items():
            with pytest.raises(RefusedError, match=f"strict privacy, so {what} cannot be used: ."):
                await call
    assert local.reports == []


async def test_a_liar_is_never_served_apart(library):
    async with strict_server(library) as local, connect(parse_ticket(local.ticket)) as connection:
        (tiny,) = [entry for entry in await connection.browse() if entry.name == "tiny"]
        request = Request((Want(tiny.id, 0, 1),), b"", 1500, alone=True)
        assert not (await connection.request(request)).direct
        connection.channel.post(request)
        assert "no second request" in await last_words(connection.channel)


async def test_a_liar_gets_no_chunk_list_whose_time_would_show_what_was_read_lately(library):
    async with strict_server(library) as local, connect(parse_ticket(local.ticket)) as connection:
        with pytest.raises(RefusedError, match="no chunk lists"):
            await connection.compare((await connection.browse())[-1:])


@pytest.mark.parametrize(
    "flags",
    [
        {"mode": "masked"},
        {"mode": "clear"},
        {"mode": "conventional"},
        {"scheme": "universal"},
        {"decoys": 1},
        {"cohort": "all"},
        {"metrics": "127.0.0.1:9477"},
    ],
    ids=str,
)
def test_the_server_refuses_flags_that_would_break_it(flags):
    with pytest.raises(InputError, match=f"does not go with --{next(iter(flags))}.*: .* leave one"):
        Settings(strict_privacy=True, **flags)


@pytest.mark.parametrize("settings", [{"pad": True}, {}], ids=["padded", "plain"])
async def test_only_without_padding_do_earlier_episodes_show_in_the_private_bytes(settings, tmp_path):
    sizes = {f"series-{number}/episode-2.mkv": 400_000 * (1 + number) for number in range(6)}
    library = make_library(tmp_path / "library", sizes)
    sent = {}

    async def watch(local, name):
        into = tmp_path / name.partition("/")[0]
        (earlier := into / name.replace("episode-2", "episode-1")).parent.mkdir(parents=True)
        earlier.write_bytes(random.Random(name).randbytes(sizes[name]))
        mark_finished(earlier)
        async with Relay(local.server.address) as relay:
            line = hushcast.invite(into.name, state=tmp_path / "state", address=relay.address)
            await hushcast.get(name, into=into, ticket=line)
        sent[name] = sum(record.length for record in relay.records if not record.is_from_client)

    async with local_server(library, tmp_path / "state", min_clients=6, **settings) as local:
        await asyncio.gather(*(watch(local, name) for name in sizes))
    assert (max(sent.values()) - min(sent.values()) <= 400) == bool(settings)
