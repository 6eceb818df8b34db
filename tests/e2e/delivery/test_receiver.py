"""The group's sockets, on loopback with TTL 0."""

import contextlib
import socket

import numpy as np
import pytest

from hushcast import interfaces
from hushcast.client.receiving.group_socket import GroupSocket
from hushcast.client.receiving.receiver import Receiver
from hushcast.server.delivery.sender import Route, Sender
from tests.protocol.blocks import build

SIZE = 1472
linux_only = pytest.mark.skipif(not interfaces.LINUX, reason="only Linux does this")


@pytest.fixture
def link():
    """A receiver with a buffer of 212,992 bytes, and a call that sends so many datagrams and reads them."""
    with socket.socket(type=socket.SOCK_DGRAM) as free:
        free.bind(("127.0.0.1", 0))
        route = Route(interfaces.interface_of(("127.0.0.1", 0)), "239.255.74.80", free.getsockname()[1])
    with (
        contextlib.closing(Receiver(route.group, route.port, route.interface, 212_992 // 2)) as receiver,
        contextlib.closing(Sender(route, 0, SIZE)) as sender,
    ):

        async def passed(first, count, at_once=1):
            batch = build(7, first, 0, 0, np.zeros((count, SIZE - 16), np.uint8))
            for start in range(0, count, at_once):
                await sender.send(batch[start : start + at_once])
            return list(receiver.drain(SIZE)[0].parse(7).numbers)

        yield receiver, passed


@linux_only
@pytest.mark.parametrize("at_once", [1, 44])
async def test_a_widened_receiver_holds_its_whole_window_in_order(link, at_once):
    receiver, passed = link
    assert receiver.window == 92 and len(await passed(1, 384)) < 100
    receiver.widen()
    assert receiver.window == 384
    await passed(65_000, 1)
    number = 65_001  # so that its two low bytes wrap
    for count in (384, 1, 63, 300, 0, 384, 384):
        assert await passed(number, count, at_once) == list(range(number, number + count))
        number += count
        receiver.rejoin()


@linux_only
async def test_a_receiver_that_cannot_widen_goes_on_as_it_was(link, monkeypatch):
    receiver, passed = link
    keep_only = GroupSocket.keep_only

    def fail_at_the_last_step(self, turn, *rest):
        if turn == 0:
            raise OSError
        keep_only(self, turn, *rest)

    monkeypatch.setattr(GroupSocket, "keep_only", fail_at_the_last_step)
    receiver.widen()
    assert receiver.window == 92 and await passed(50, 80) == list(range(50, 130))


@linux_only
def test_the_usual_interface_is_found_without_listing_all(monkeypatch):
    monkeypatch.setattr(interfaces, "usable_interfaces", dict)
    assert interfaces.interface_of(("127.0.0.1", 7477)).name == "lo"
