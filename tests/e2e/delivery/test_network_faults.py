"""Faults of networks and peers, on real sockets. Those where time matters are in `test_schedule.py` too."""

import asyncio
import errno
import os
import socket
import threading

import numpy as np
import pytest

import hushcast
from hushcast.client.receiving.decoder import Decoder
from hushcast.client.receiving.transfer import Transfer
from hushcast.lab.lossy import Lossy
from hushcast.lab.workloads import Needs, make_library
from hushcast.observer import Observer
from hushcast.protocol.addresses import parse_address
from tests.support import MB, OnGrant, Recorder, assert_holds, eventually, fetch, local_server, run_round

ONE = [Needs(("a",))]


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"a": 2 * MB})


def is_for(decoder, folder):
    """Whether a decoder writes into this folder."""
    return decoder._workspace.partial_of.__self__._folder.path == folder


async def test_a_stalled_disk_holds_nobody_up_and_catches_up(tmp_path, monkeypatch):
    library = make_library(tmp_path / "library", {"a": 25 * MB})
    accept, moving, stalled = Decoder.accept, threading.Event(), Recorder()

    def stall(self, slices):
        if is_for(self, tmp_path / "slow"):
            moving.wait(60)
        return accept(self, slices)

    monkeypatch.setattr(Decoder, "accept", stall)
    async with local_server(library, tmp_path / "state", min_clients=2) as local:
        slow = asyncio.create_task(fetch(local, ["a"], tmp_path / "slow", stalled))
        try:
            assert (await fetch(local, ["a"], tmp_path / "fast")).fallback is None
            assert not slow.done()
        finally:
            moving.set()
        await slow
    assert_holds(tmp_path / "slow", library, "a")


@pytest.mark.slow
async def test_a_lone_slow_client_does_not_hold_up_the_next_round(tmp_path, monkeypatch):
    library = make_library(tmp_path / "library", {"a": 40 * MB, "b": 10 * MB})
    accept, hurry, slow = Decoder.accept, threading.Event(), Recorder()

    def crawl(self, slices):
        hurry.wait(0.5 * is_for(self, tmp_path / "slow"))
        return accept(self, slices)

    monkeypatch.setattr(Decoder, "accept", crawl)
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        first = asyncio.create_task(fetch(local, ["a"], tmp_path / "slow", slow))
        await eventually(lambda: slow.batches)
        await fetch(local, ["b"], tmp_path / "next")
        assert not first.done()
        hurry.set()
        await first
    assert_holds(tmp_path / "next", library, "b")
    assert_holds(tmp_path / "slow", library, "a")


async def test_blocks_do_not_pile_up_before_a_slow_disk(tmp_path, monkeypatch):
    library = make_library(tmp_path / "library", {"a": 50 * MB})
    accept, queue, waiting = Decoder.accept, Transfer._add_to_backlog, []
    monkeypatch.setattr(Decoder, "accept", lambda *given: threading.Event().wait(0.02) or accept(*given))
    monkeypatch.setattr(
        Transfer, "_add_to_backlog", lambda *given: (queue(*given), waiting.append(len(given[0]._backlog)))
    )
    await run_round(library, ONE, tmp_path)
    assert max(waiting) <= 14


async def test_an_expected_machine_never_comes(library, tmp_path, caplog):
    caplog.set_level("INFO")
    async with local_server(library, tmp_path / "state", min_clients=3, max_wait=0.2) as local:
        await fetch(local, ["a"], tmp_path / "into")
    assert "starts with 1 of the 3 expected clients" in caplog.text


async def test_a_wrong_interface_fails_at_once_and_lists_the_usable(library, tmp_path):
    with pytest.raises(hushcast.InputError, match=r"no usable interface 'eht0'.*: .*lo"):
        hushcast.Server(library, state=tmp_path / "state", interface="eht0")
    ticket = hushcast.invite("a", state=tmp_path / "state", address="127.0.0.1:1")
    with pytest.raises(hushcast.InputError, match=r"no usable interface 'eht0'.*: .*lo"):
        await hushcast.get("a", into=tmp_path / "into", ticket=ticket, interface="eht0")


async def test_a_deaf_client_is_told_and_served_privately(library, tmp_path, caplog):
    report, (deaf, other), folders = await run_round(library, ONE * 2, tmp_path, {0: Lossy(1, 0)})
    assert (deaf.fallback, other.fallback) == ("no multicast reaches this client", None)
    assert (report.delivered, report.private_clients) == (2, 1)
    assert "delivering over its private channel" in caplog.text
    assert_holds(folders[0], library, "a")


async def test_datagrams_that_overtake_the_grant_are_not_lost(tmp_path, monkeypatch):
    library, run, prompt = make_library(tmp_path / "library", {"a": 100_000}), Transfer._run, Recorder()

    async def late(self, receiver, observer, decoded):
        if observer is not prompt:
            await eventually((tmp_path / "client-0" / "a").exists)
        await run(self, receiver, observer, decoded)

    monkeypatch.setattr(Transfer, "_run", late)
    report, _, folders = await run_round(library, ONE * 2, tmp_path, {0: prompt})
    assert (report.measured_bytes["repair"], report.private_clients) == (0, 0)
    assert_holds(folders[1], library, "a")


async def test_datagrams_of_an_earlier_server_are_ignored(library, tmp_path):
    old = Recorder()
    await run_round(library, ONE, tmp_path / "earlier", {0: old})

    class Replay(Observer):
        def on_datagrams_received(self, datagrams):
            return np.concatenate([*old.batches[:1], datagrams, *(old.batches and [old.batches.pop()])])

    report, (delivery,), (folder,) = await run_round(library, ONE, tmp_path, {0: Replay()})
    assert delivery.dropped_datagrams > 0
    assert report.private_clients == 0
    assert_holds(folder, library, "a")


async def test_two_servers_share_a_group_and_port(tmp_path):
    libraries = [make_library(tmp_path / f"library-{n}", {"a": 2 * MB}, seed=n) for n in (0, 1)]
    options = {"group": "239.255.74.78:47477", "rate": "30mbit"}
    rounds = await asyncio.gather(
        *(run_round(each, ONE, each.with_suffix(".x"), **options) for each in libraries)
    )
    for library, (report, _, (folder,)) in zip(libraries, rounds, strict=True):
        assert report.private_clients == 0
        assert_holds(folder, library, "a")
    assert sum(each.deliveries[0].dropped_datagrams for each in rounds) > 0


async def test_truncated_corrupt_and_oversized_datagrams_are_counted_and_dropped(library, tmp_path):
    class FlipsBits(OnGrant):
        places = iter([None, 0, 2, 12, 14, 999])  # the first batch holds the junk

        def on_datagrams_received(self, datagrams):
            if (place := next(self.places, None)) is not None:
                datagrams[0, place] ^= 1
            return datagrams

    def send_junk():
        with socket.socket(type=socket.SOCK_DGRAM) as sock:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 0)
            for size in (0, 1, 15, 1471, 1472, 1473, 60_000):
                sock.sendto(os.urandom(size), ("239.255.74.77", parse_address(local.server.address)[1]))

    async with local_server(library, tmp_path / "state", max_wait=0, rate="20mbit") as local:
        delivery = await fetch(local, ["a"], tmp_path / "into", FlipsBits(send_junk))
    assert (delivery.dropped_datagrams, delivery.fallback) == (7 + 5, None)
    assert_holds(tmp_path / "into", library, "a")


@pytest.mark.parametrize(
    ("number", "fails", "falls_back"),
    [
        (errno.EMSGSIZE, lambda call, batched: batched, False),
        (errno.EIO, lambda call, batched: batched, False),
        (errno.ENOBUFS, lambda call, batched: call % 10 == 3, False),
        (errno.EAGAIN, lambda call, batched: call % 10 == 3, False),
        (errno.EPERM, lambda call, batched: call % 100 == 3, False),
        (errno.ENETUNREACH, lambda call, batched: call < 5, False),
        (errno.EHOSTUNREACH, lambda call, batched: call > 5, True),
        (errno.EMSGSIZE, lambda call, batched: True, True),
    ],
)
async def test_a_send_fails(library, tmp_path, monkeypatch, number, fails, falls_back):
    sendmsg, calls = socket.socket.sendmsg, []

    def failing(self, data, control=(), *rest):
        if self.type == socket.SOCK_DGRAM:
            calls.append(fails(len(calls), bool(control)))
            if calls[-1]:
                raise OSError(number, os.strerror(number))
        return sendmsg(self, data, control, *rest)

    monkeypatch.setattr(socket.socket, "sendmsg", failing, raising=False)
    report, (delivery,), (folder,) = await run_round(library, ONE, tmp_path, rate="200mbit")
    assert any(calls)
    assert (os.strerror(number) in (delivery.fallback or "")) == falls_back == report.private_clients
    assert_holds(folder, library, "a")
