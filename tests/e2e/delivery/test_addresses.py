"""Names with several addresses, link-local addresses, and addresses that change."""

import contextlib
import json
import socket

import pytest

import hushcast
from benchmarks.lan import INTERFACE, SERVER, address
from hushcast.lab.workloads import make_library
from hushcast.protocol.addresses import parse_address
from hushcast.protocol.tickets import Ticket
from hushcast.server.fleet.status_socket import ask
from tests.support import MB, assert_holds, finish, journaled, local_server, wait_until

NEW_ADDRESS = "10.48.7.7"


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"a": 1000})


def ticket_for(host, port=1):
    return Ticket(host, port, bytes(32), bytes(32)).line()


def give_addresses(monkeypatch, name, hosts):
    look_up = socket.getaddrinfo

    def several(host, *rest, **options):
        return [
            found for each in (hosts if host == name else [host]) for found in look_up(each, *rest, **options)
        ]

    monkeypatch.setattr(socket, "getaddrinfo", several)


@contextlib.contextmanager
def dropping_packets(host, port):
    """A listening socket whose queue is full ignores further attempts to connect."""
    with socket.create_server((host, port), backlog=0), socket.create_connection((host, port)):
        yield


async def test_the_first_address_of_a_name_drops_packets(library, tmp_path, monkeypatch):
    give_addresses(monkeypatch, "server.test", ["127.0.0.2", "127.0.0.1"])
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        with dropping_packets("127.0.0.2", parse_address(local.server.address)[1]):
            await hushcast.get("a", into=tmp_path / "into", ticket=local.ticket, server="server.test")
    assert_holds(tmp_path / "into", library, "a")


@pytest.mark.parametrize(
    ("hosts", "cause"),
    [
        (["127.0.0.2", "127.0.0.1"], "nothing listens there"),
        (["224.0.0.1"], "Network is unreachable"),
        (["224.0.0.1", "127.0.0.1"], "Network is unreachable, or nothing listens there"),
        (["fe80::1"], "its address is link-local, and has no interface"),
    ],
)
async def test_all_addresses_of_a_name_fail(tmp_path, monkeypatch, hosts, cause):
    give_addresses(monkeypatch, "server.test", hosts)
    with pytest.raises(hushcast.UnreachableError, match=rf"at server.test:1: {cause}; check"):
        await hushcast.get("a", into=tmp_path / "into", ticket=ticket_for("server.test"), retry=0)


@pytest.mark.parametrize(
    ("arguments", "host"),
    [
        (["ls"], "fe80::1"),
        (["get", "a", "--into", "into"], "fe80::1"),
        (["sync", "--into", "into", "--follow"], "fe80::1"),
        (["get", "a", "--into", "into", "--server", "[fe80::1]"], "127.0.0.1"),
        (["serve", "library", "--state", "state", "--listen", "[fe80::1]:0"], None),
        (["invite", "lab", "--state", "state", "--address", "[fe80::1]"], None),
    ],
)
def test_a_link_local_address_has_no_interface(commands, library, arguments, host):
    done = finish(commands.start(*arguments, ticket=host and ticket_for(host)), seconds=20)
    assert done.returncode == 1
    assert "is link-local, and needs" in done.stderr
    assert "[fe80::1%eth0]" in done.stderr


async def test_a_link_local_address_has_an_interface_of_another_machine(library, tmp_path):
    with pytest.raises(hushcast.UnreachableError, match="this machine has no interface 'eht0'"):
        await hushcast.get("a", into=tmp_path / "into", ticket=ticket_for("fe80::1%eht0"), retry=0)
    with pytest.raises(hushcast.InputError, match="this machine has no interface 'eht0'"):
        async with local_server(library, tmp_path / "state", listen="[fe80::1%eht0]:0"):
            pass


async def test_the_server_option_makes_up_for_a_ticket_with_no_interface(library, tmp_path):
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        ticket = local.ticket.replace("127.0.0.1", "[fe80::1]")
        await hushcast.get("a", into=tmp_path / "into", ticket=ticket, server="127.0.0.1")
    assert_holds(tmp_path / "into", library, "a")


@pytest.fixture
def ticket(lan, commands, library, tmp_path):
    """For a server on the LAN, which takes 2 s to send 4 MB."""
    commands.serve(library, "--rate", "16mbit", listen=":7477", prefix=lan.on(SERVER))
    return hushcast.invite("lab", state=tmp_path / "state", address=address(SERVER))


def replace_address(lan):
    lan.ip(1, f"address flush dev {INTERFACE}", f"address add {NEW_ADDRESS}/16 dev {INTERFACE}")


def move_to_another_network(lan):
    """The old address stays, as on an interface whose cable is out."""
    lan.drop(1, f"ip daddr {address(1)}")
    lan.ip(
        1,
        f"address add {NEW_ADDRESS}/16 dev {INTERFACE}",
        f"route add {address(SERVER)} dev {INTERFACE} src {NEW_ADDRESS}",
    )


def machines(state):
    return [(each["address"], each["state"]) for each in ask(state)["tickets"][0]["machines"]]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("change", "is_in_round"),
    [(replace_address, False), (replace_address, True), (move_to_another_network, False)],
)
def test_the_address_of_a_follower_changes(lan, commands, library, ticket, tmp_path, change, is_in_round):
    commands.start("sync", "--into", "into", "--follow", ticket=ticket, prefix=lan.on(1))
    wait_until(lambda: machines(tmp_path / "state") == [(address(1), "up to date")])
    (make_library(tmp_path / "release", {"b": 4 * MB}) / "b").rename(library / "b")
    if is_in_round:
        wait_until(lambda: journaled(tmp_path / "into"))
    change(lan)
    # Each side would give up a silent connection only after twice as long as this waits.
    wait_until(lambda: machines(tmp_path / "state") == [(NEW_ADDRESS, "up to date")])
    assert_holds(tmp_path / "into", library, "ab")


@pytest.mark.slow
def test_the_address_changes_during_a_get(lan, commands, library, ticket, tmp_path):
    (make_library(tmp_path / "release", {"b": 4 * MB}) / "b").rename(library / "b")
    get = commands.start("get", "b", "--into", "into", "--json", ticket=ticket, prefix=lan.on(1))
    wait_until(lambda: journaled(tmp_path / "into"))
    replace_address(lan)
    done = finish(get, seconds=30)
    assert "this machine's address has changed" in done.stderr
    assert json.loads(done.stdout)["fallback"] is None
    assert_holds(tmp_path / "into", library, "b")


@pytest.mark.slow
def test_a_clone_at_another_address_takes_nobody_s_place(lan, commands, ticket, tmp_path):
    """Both have one hardware address and folder, and so one id. Only their addresses tell them apart."""
    for host in lan.clients:
        lan.ip(
            host,
            "link add card address 02:00:00:00:00:01 up type bridge",
            f"address add 10.48.8.{host}/32 dev card",
            f"route add {address(SERVER)} dev {INTERFACE} src 10.48.8.{host}",
        )
    expected, followers = [], []
    for host in lan.clients:
        followers.append(
            commands.start("sync", "--into", "into", "--follow", ticket=ticket, prefix=lan.on(host))
        )
        expected.append((f"10.48.8.{host}", "up to date"))
        wait_until(lambda: machines(tmp_path / "state") == expected)
    status = ask(tmp_path / "state")["tickets"][0]
    assert len({each["id"] for each in status["machines"]}) == 1
    assert commands.run("status", "--state", "state", "--wait", 3, "--expect", 3).returncode
    assert machines(tmp_path / "state") == expected
    followers[0].terminate()
    assert "lost the server" not in finish(followers[0]).stderr
