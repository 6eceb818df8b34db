"""Names stay inside their folders, and each stated limit gives a quick, clear refusal."""

import asyncio
import os

import msgspec
import pytest

import hushcast
from hushcast.client.connection import connect
from hushcast.lab.workloads import make_library
from hushcast.protocol import channel, limits
from hushcast.protocol.catalogue import write_pages
from hushcast.protocol.messages import (
    Browse,
    Confirm,
    Fetch,
    Grant,
    Hello,
    Probe,
    Report,
    Request,
    Want,
    encode,
)
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.library import snapshot
from tests.support import (
    OnGrant,
    assert_holds,
    content,
    eventually,
    fetch,
    last_words,
    local_server,
    stranger,
)

ASK = Request((Want(0, 0, 1000),), b"", 1500)


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"folder/a": 1000})


@pytest.fixture
async def local(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0) as running:
        yield running


@pytest.fixture
async def peer(local, monkeypatch):
    """The channel of a ticket holder, which may post raw bytes too."""
    monkeypatch.setattr(channel, "encode", lambda value: value if isinstance(value, bytes) else encode(value))
    async with connect(parse_ticket(local.ticket)) as connection:
        await connection.browse()
        yield connection.channel


@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([Probe(bytes(limits.CLIENT_MESSAGE_BYTES))], "over the limit of 4194304"),
        ([b"\x91" * 2000 + b"\x00"], "the limit is 1024 levels"),
        ([b"\xc1"], "malformed"),
        ([Request((Want(0, 0, 1),) * (limits.WANTS + 1), b"", 1500)], "length <= 200000"),
        ([Request((Want(0, 0, 1001),), b"", 1500)], "bytes that its file does not have"),
        ([Request((Want(0, 0, 10), Want(0, 5, 20)), b"", 1500)], "the same bytes twice"),
        ([Request((Want(0, 0, 1),), b"\x01", 1500)], "wants bytes that it also claims"),
        ([Request((Want(0, 0, 1),), b"", 1500, b"\x02")], "outside its selection"),
        ([Browse()] * limits.BROWSES, "over 32 times"),
        ([Confirm(True)] * 2, "a confirm message came out of turn"),
    ],
)
async def test_a_bad_message_is_refused_and_others_are_served(
    local, peer, library, tmp_path, messages, words
):
    for message in messages:
        peer.post(message)
    assert words in await last_words(peer)
    await fetch(local, ["."], tmp_path / "into")
    assert_holds(tmp_path / "into", library, ["folder/a"])


@pytest.mark.parametrize(
    ("messages", "words"),
    [
        ([Fetch(((0, 2),))], "blocks that the round does not have"),
        ([Fetch(((0, 1),))] * 4, "fetched its rows over 3 times"),
        ([ASK] * 4, "asked again over 3 times"),
        ([Report(0, 0, 0, 0, ((0, 1),) * (limits.OPEN_BLOCKS + 1))], "length <= 48"),
    ],
)
async def test_limits_within_a_round(local, peer, messages, words):
    peer.post(ASK)
    await peer.expect(Grant)
    for message in messages[:-1]:
        peer.post(message)
        if message is ASK:
            await peer.expect(Grant)
    peer.post(messages[-1])
    assert words in await last_words(peer)
    await peer.close()
    await eventually(lambda: local.reports)
    assert local.reports[0].delivered == 0


@pytest.mark.parametrize(
    ("hello", "words"),
    [
        (None, "no ticket was shown within 0.5 s"),
        (Hello(1, bytes(5000)), "over the limit of 4096"),
        (Hello(2), "protocol version 1 and the client 2"),
        (Browse(), "out of turn"),
    ],
)
async def test_a_stranger_gets_little_room(local, monkeypatch, hello, words):
    monkeypatch.setattr(limits, "HELLO_SECONDS", 10 if hello else 0.5)
    peer = await stranger(local)
    await peer.handshake()
    if hello:
        peer.post(hello)
    assert words in await last_words(peer)
    await peer.close()


async def test_too_many_strangers_from_one_address(local, monkeypatch):
    monkeypatch.setattr(limits, "PENDING_PER_ADDRESS", 1)
    first, second = await stranger(local), await stranger(local)
    await first.handshake()
    with pytest.raises(hushcast.UnreachableError):
        await second.handshake()
    await asyncio.gather(first.close(), second.close())


async def test_too_many_clients(library, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "CONNECTIONS", 1)
    monkeypatch.setattr("hushcast.server.legacy.QUEUE_SECONDS", 0)
    async with local_server(library, tmp_path / "state") as local, connect(parse_ticket(local.ticket)):
        with pytest.raises(hushcast.UnreachableError, match="at its limit of 1 clients"):
            await fetch(local, ["."], tmp_path / "into", retry=0)


async def test_a_client_that_only_pings_is_let_go(peer, monkeypatch):
    monkeypatch.setattr(limits, "STALL_SECONDS", 0.5)
    assert await last_words(peer) == "the client did nothing for 0.5 s"


async def test_a_connection_is_given_up_once_it_falls_silent(local, monkeypatch):
    monkeypatch.setattr(limits, "IDLE_SECONDS", 1)
    async with connect(parse_ticket(local.ticket)) as connection:
        for _ in range(6):
            assert await connection.browse()
            await asyncio.sleep(0.25)
        assert await last_words(connection.channel) == "the connection was idle for 1 s"


async def test_revoking_ends_a_connection_and_the_ticket(local, peer, tmp_path):
    assert hushcast.revoke("local", state=tmp_path / "state") == 1
    assert "the ticket was revoked" in await last_words(peer)
    with pytest.raises(hushcast.RefusedError, match="wrong or was revoked"):
        await hushcast.ls(ticket=local.ticket)


async def test_links_pipes_and_the_state_folder_are_not_served(library, tmp_path):
    outside = make_library(tmp_path / "outside", {"secret": 10})
    (library / "link").symlink_to(outside / "secret")
    (library / "linked").symlink_to(outside)
    os.mkfifo(library / "pipe")
    async with local_server(library, library / "state") as local:
        assert [entry.name for entry in await hushcast.ls(ticket=local.ticket)] == ["folder/a"]
        for name in ("../outside/secret", str(outside / "secret"), "linked/secret", "state/server.pem"):
            with pytest.raises(hushcast.InputError, match="nothing in the library matches"):
                await fetch(local, [name], tmp_path / "into")


async def test_a_library_folder_swapped_for_a_link_gives_nothing_away(local, library, tmp_path):
    outside = make_library(tmp_path / "outside", {"a": 1000}, seed=1)

    def swap():
        (library / "folder").rename(tmp_path / "moved")
        (library / "folder").symlink_to(outside)

    with pytest.raises(hushcast.InputError, match="nothing in the library matches"):
        await fetch(local, ["folder/a"], tmp_path / "into", OnGrant(swap))
    assert content(tmp_path / "into") == {}


@pytest.mark.parametrize("name", ["../out", "a/../../out", "/tmp/out", ".hushcast/out"])
async def test_a_server_cannot_name_a_file_outside_into(library, tmp_path, monkeypatch, name):
    monkeypatch.setattr(
        snapshot, "write_pages", lambda found: write_pages([msgspec.structs.replace(found[0], name=name)])
    )
    async with local_server(library, tmp_path / "state") as local:
        with pytest.raises(hushcast.ProtocolError, match="unsafe name"):
            await fetch(local, ["."], tmp_path / "top" / "into")
    assert content(tmp_path / "top") == {}


@pytest.mark.parametrize("link", ["folder", ".hushcast"])
async def test_a_link_in_into_is_not_followed(local, tmp_path, link):
    into, outside = make_library(tmp_path / "into", {}), make_library(tmp_path / "outside", {})
    (into / link).symlink_to(outside)
    with pytest.raises(hushcast.HushcastError, match="a link stands where a folder is needed"):
        await fetch(local, ["."], into, overwrite=True)
    assert content(outside) == {}


async def test_overwrite_replaces_a_link_and_not_its_target(local, library, tmp_path):
    into, target = tmp_path / "into", tmp_path / "target"
    target.write_text("mine")
    (into / "folder").mkdir(parents=True)
    (into / "folder/a").symlink_to(target)
    await fetch(local, ["."], into, overwrite=True)
    assert target.read_text() == "mine"
    assert_holds(into, library, ["folder/a"])
