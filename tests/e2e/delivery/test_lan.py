"""Across network namespaces, where the kernel loses the packets. No host has a default or multicast route."""

import json
import os
import subprocess
import sys

import pytest

import hushcast
from benchmarks.lan import INTERFACE, SERVER, SWITCH, address
from hushcast.lab.workloads import make_library, stock
from hushcast.protocol.addresses import format_address
from tests.support import MB, assert_holds, finish, journaled, wait_until

pytestmark = pytest.mark.slow


@pytest.fixture
def swap(lan, commands, tmp_path):
    """Each of two clients fetches the file that the other has. Returns the report and their fallbacks."""

    def run(size=3 * MB, serve=(), get=(), ipv6=False, meanwhile=None):
        library = make_library(tmp_path / "library", {"1": size, "2": size})
        flags = ["--min-clients", 2, "--rounds", 1, *serve]
        server, _ = commands.serve(library, *flags, listen=":7477", prefix=lan.on(SERVER))
        ticket = hushcast.invite(
            "c", state=tmp_path / "state", address=format_address(address(SERVER, ipv6), 7477)
        )
        folders = [stock(library, tmp_path / f"c{host}", [str(3 - host)]) for host in lan.clients]
        clients = [
            commands.start("get", host, "--into", folder, "--json", *get, ticket=ticket, prefix=lan.on(host))
            for host, folder in zip(lan.clients, folders, strict=True)
        ]
        if meanwhile:
            wait_until(lambda: journaled(folders[0]))
            meanwhile()
        fallbacks = [json.loads(finish(client).stdout)["fallback"] for client in clients]
        report = json.loads(finish(server).stdout)
        assert report["delivered"] == 2
        for folder in folders:
            assert_holds(folder, library, "12")
        return report["measured_bytes"], fallbacks

    return run


@pytest.mark.parametrize("loss", [0.05, 0.2])
def test_loss(lan, swap, loss):
    lan.cap(100)
    lan.lose(loss)
    sent, fallbacks = swap()
    assert fallbacks == [None, None]
    assert 0.7 * loss < sent["repair"] / sent["multicast"] < 3 * loss


def test_ipv6(lan, swap):
    for host in (SERVER, *lan.clients):
        lan.ip(host, f"address add {address(host, ipv6=True)}/64 dev {INTERFACE} nodad")
    sent, fallbacks = swap(ipv6=True)
    assert fallbacks == [None, None]
    assert sent["private"] < 0.1 * sent["multicast"]


def test_no_multicast_for_one(lan, swap):
    lan.drop(1)
    assert swap()[1] == ["no multicast reaches this client", None]


def test_very_slow_multicast_beside_fast_tcp(lan, swap):
    lan.split_batches()
    for host in lan.clients:
        lan.drop(host, "meta l4proto udp limit rate over 170/second burst 20 packets")
    sent, fallbacks = swap(size=10 * MB)
    assert all(fallbacks)
    assert sent["private"] > sent["multicast"]


def test_private_deliveries_do_not_crowd_out_the_multicast(lan, commands, tmp_path, pytestconfig):
    lan.cap(100)
    library = make_library(tmp_path / "library", {"wanted": 20 * MB})
    commands.serve(library, listen=":7477", prefix=lan.on(SERVER))
    greedy, honest = (
        hushcast.invite(name, state=tmp_path / "state", address=f"{address(SERVER)}:7477")
        for name in ("greedy", "honest")
    )
    flooding = lan.on(2, sys.executable, "-m", "benchmarks.attacks", "private-flood", 64)
    environment = os.environ | {"HUSHCAST_TICKET": greedy}
    flood = commands.enter_context(subprocess.Popen(flooding, env=environment, cwd=pytestconfig.rootpath))
    commands.callback(flood.kill)
    wait_until(lambda: lan.sent() > 30 * MB)

    got = commands.run("get", "wanted", "--into", "got", "--json", ticket=honest, prefix=lan.on(1))
    assert json.loads(got.stdout)["fallback"] is None
    assert flood.poll() is None
    assert_holds(tmp_path / "got", library, ["wanted"])


def test_a_cut_mid_file(lan, swap):
    lan.split_batches()
    lan.drop(1, "meta l4proto udp quota over 1500000 bytes")
    sent, fallbacks = swap()
    assert "the multicast stopped reaching this client" in fallbacks[0]
    assert fallbacks[1] is None
    assert MB < sent["private"] < 2.2 * MB  # it keeps the block that it had


def test_a_switch_that_forgets_the_group_is_told_again(lan, swap):
    for setting in ("snooping 1", "query_response_interval 10", "startup_query_count 0", "querier 1"):
        lan.ip(SWITCH, f"link set far type bridge mcast_{setting}")

    def forget():
        lan.run(SWITCH, "bridge", "mdb", "del", "dev", "far", "port", "port1", "grp", "239.255.74.77")

    sent, fallbacks = swap(size=4 * MB, serve=["--rate", "16mbit"], meanwhile=forget)
    assert fallbacks == [None, None]
    assert sent["repair"] > 0


@pytest.mark.parametrize("host", [SERVER, 1])
def test_a_small_mtu(lan, swap, host):
    lan.ip(host, f"link set {INTERFACE} mtu 576")
    lan.split_batches()
    assert swap(size=MB)[1] == [None, None]


def test_an_mtu_that_shrinks_mid_round(lan, swap):
    def shrink():
        for host in (SERVER, *lan.clients):
            lan.ip(host, f"link set {INTERFACE} mtu 1000")

    assert swap(size=4 * MB, serve=["--rate", "30mbit"], meanwhile=shrink)[1] == [None, None]


def test_a_receive_buffer_of_212992_bytes(lan, swap):
    """Linux doubles what a socket asks for."""
    lan.split_batches()
    sent, fallbacks = swap(size=20 * MB, get=["--receive-buffer", 212_992 // 2])
    assert fallbacks == [None, None]
    assert sent["repair"] < sent["multicast"]


@pytest.mark.parametrize(("refused", "falls_back"), [("numgen inc mod 100 == 3", False), ("", True)])
def test_the_firewall_of_the_server_refuses_datagrams(lan, swap, refused, falls_back):
    chain = f"chain leaving {{ type filter hook output priority 0; meta l4proto udp {refused} drop; }}"
    lan.run(SERVER, "nft", "-f", "-", script=f"table inet faults {{ {chain}; }}\n")
    sent, fallbacks = swap()
    reason = f"the server cannot multicast on {INTERFACE} (Operation not permitted)"
    assert fallbacks == [reason if falls_back else None] * 2
    assert falls_back or sent["repair"] > 0
