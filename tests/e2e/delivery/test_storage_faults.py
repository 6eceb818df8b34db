"""Files that change, blocks that are forged, and disks that refuse: the right file, or a clear error."""

import errno
import os

import numpy as np
import pytest

import hushcast
from hushcast.client.storage.folder import Folder
from hushcast.lab.workloads import Needs, make_library
from hushcast.observer import Observer
from hushcast.protocol import datagrams
from hushcast.protocol.datagrams import HEADER_BYTES, HEARTBEAT
from hushcast.protocol.layout import Layout
from hushcast.protocol.sealing import seal
from tests.protocol.blocks import build
from tests.support import MB, OnGrant, assert_holds, content, fetch, local_server, run_round

SWAP = [Needs(("a",), ("b",)), Needs(("b",), ("a",))]


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"a": 3 * MB, "b": 3 * MB})


@pytest.fixture
async def local(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0, rate="400mbit") as running:
        yield running


def scribble(path):
    """Other bytes, under the same size and modification time."""
    before = path.stat()
    with open(path, "r+b") as file:
        file.seek(before.st_size // 2)
        file.write(b"changed!")
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


async def test_a_library_file_changes_mid_round(library, tmp_path):
    old = (library / "a").read_bytes()
    observers = {0: OnGrant(lambda: scribble(library / "a"))}
    report, _, folders = await run_round(library, SWAP, tmp_path, observers, rate="400mbit")
    assert report.delivered == 2
    assert_holds(folders[0], library, "ab")
    assert content(folders[1]) == {"a": old, "b": (library / "b").read_bytes()}


async def test_a_library_file_vanishes_mid_round(local, library, tmp_path):
    with pytest.raises(hushcast.InputError, match="nothing in the library matches 'a'"):
        await fetch(local, ["a"], tmp_path / "into", OnGrant((library / "a").unlink))
    assert content(tmp_path / "into") == {}


@pytest.mark.parametrize("change", [scribble, os.unlink])
async def test_a_held_file_changes_mid_round(library, tmp_path, change):
    held, left = tmp_path / "client-0" / "b", {}
    observer = OnGrant(lambda: (change(held), left.update(content(held.parent))))
    report, _, folders = await run_round(library, SWAP, tmp_path, {0: observer}, rate="400mbit")
    assert report.delivered == 2
    assert content(folders[0]) == left | {"a": (library / "a").read_bytes()}


class Forger(Observer):
    """Swaps the first block for one of its own making, as a reader of the same row could."""

    def __init__(self, knows_key):
        self._knows_key = knows_key

    def on_grant_received(self, catalogue, grant):
        layout = Layout(grant.datagram_bytes)
        self._round, self._block = grant.round, np.zeros(layout.block_bytes, np.uint8)
        if self._knows_key and not grant.direct:
            part = next(layout.slices(grant.rows[0]))
            seal(grant.rows[0].key, 0, memoryview(bytes(part.end)), self._block.data)

    def on_datagrams_received(self, heard):
        symbols = self._block.reshape(-1, heard.shape[1] - HEADER_BYTES)
        numbers, blocks, indices, _ = datagrams.DatagramBuffer.of_lines(heard).parse(self._round)
        for line, (number, block, index) in enumerate(zip(numbers, blocks, indices, strict=True)):
            if block == 0 and index != HEARTBEAT:
                heard[line] = build(self._round, int(number), 0, int(index), symbols[index][None])
        return heard


@pytest.mark.parametrize("knows_key", [False, True])
async def test_a_forged_block_delays_but_never_corrupts(library, tmp_path, caplog, knows_key):
    report, _, folders = await run_round(library, SWAP, tmp_path, {0: Forger(knows_key)}, rate="400mbit")
    assert (report.delivered, report.private_clients) == (2, 1)
    assert ("wrong hash" in caplog.text) == knows_key
    for folder in folders:
        assert_holds(folder, library, "ab")


async def test_a_disk_that_fills_up_says_so_and_the_next_run_resumes(local, library, tmp_path, monkeypatch):
    into, pwrite = tmp_path / "into", os.pwrite

    def until_full(descriptor, data, offset):
        if offset >= 1.5 * MB:
            raise OSError(errno.ENOSPC, "No space left on device")
        return pwrite(descriptor, data[:200_000], offset)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", until_full)
        with pytest.raises(hushcast.InputError, match="the disk is full"):
            await fetch(local, ["a"], into)
    assert not (into / "a").exists()
    delivery = await fetch(local, ["a"], into)
    assert delivery.resumed_bytes > MB
    assert delivery.resumed_bytes + delivery.received_bytes == 3 * MB
    assert_holds(into, library, "a")


async def test_a_disk_that_is_too_small_is_found_before_the_round(local, tmp_path, monkeypatch):
    monkeypatch.setattr(Folder, "free_bytes", lambda self: MB)
    with pytest.raises(hushcast.InputError, match="3,000,000 bytes are needed and 1,000,000 are free"):
        await fetch(local, ["a"], tmp_path / "into")
    assert (content(tmp_path / "into"), local.reports) == ({}, [])


async def test_a_name_that_is_taken_mid_round_is_not_overwritten(local, library, tmp_path):
    into = tmp_path / "into"
    with pytest.raises(hushcast.IncompleteError, match="a different file has that name"):
        await fetch(local, ["a"], into, OnGrant(lambda: (into / "a").write_text("mine")))
    assert (into / "a").read_text() == "mine"
    assert (await fetch(local, ["a"], into, overwrite=True)).received_bytes == 0
    assert_holds(into, library, "a")


async def test_into_is_a_file(local, library):
    with pytest.raises(hushcast.InputError, match="it is not a folder"):
        await fetch(local, ["a"], library / "b")
