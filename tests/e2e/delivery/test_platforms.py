"""What a system other than Linux is told. This one's sockets stand in for its own."""

import contextlib
import errno
import socket

import pytest

from hushcast.client.receiving.group_socket import GroupSocket
from hushcast.interfaces import interface_named
from hushcast.server.delivery.sender import Route, Sender

GROUP, LOOPBACK = "239.255.74.77", "127.0.0.1"
LARGEST_BUFFER = 3 << 20


@pytest.fixture
def route():
    return Route(interface_named("lo"), GROUP, 47478)


@pytest.fixture
def options(route, monkeypatch):
    """The options that are set. Like macOS, it refuses a buffer that Linux would make smaller."""
    setsockopt, accepted = socket.socket.setsockopt, {}

    def as_on_macos(self, level, option, value):
        if (level, option) == (socket.SOL_SOCKET, socket.SO_RCVBUF) and value > LARGEST_BUFFER:
            raise OSError(errno.ENOBUFS, "No buffer space available")
        setsockopt(self, level, option, value)
        accepted[level, option] = value

    monkeypatch.setattr(socket.socket, "setsockopt", as_on_macos)
    for module in ("interfaces", "server.delivery.sender", "client.receiving.group_socket"):
        monkeypatch.setattr(f"hushcast.{module}.LINUX", False)
    return accepted


def test_the_interface_to_send_on_is_named_by_its_address_alone(route, options):
    Sender(route, 0, 1472).close()
    assert options[socket.IPPROTO_IP, socket.IP_MULTICAST_IF] == socket.inet_aton(LOOPBACK)


def test_a_member_names_two_addresses_and_takes_a_buffer_that_is_allowed(route, options):
    member = GroupSocket(GROUP, route.port, route.interface, 8 << 20)
    with contextlib.closing(member.socket):
        member.join()
    membership = socket.inet_aton(GROUP) + socket.inet_aton(LOOPBACK)
    assert options[socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP] == membership
    assert options[socket.SOL_SOCKET, socket.SO_RCVBUF] == 2 << 20
