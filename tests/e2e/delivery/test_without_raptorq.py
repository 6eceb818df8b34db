"""Peers that lack the `raptorq` library repair losses in the same round as peers that have it."""

import json

import pytest

import hushcast
from benchmarks.lan import SERVER, address
from hushcast.lab.workloads import make_library
from tests.support import MB, assert_holds, finish

pytestmark = pytest.mark.slow

LOSS = 0.05

# Found before the real `raptorq`. It leaves a file to show which process tried to import it.
ABSENT_LIBRARY = """
import os, pathlib
pathlib.Path(__file__).with_name(f"refused-{os.getpid()}").touch()
raise ModuleNotFoundError("No module named 'raptorq'", name="raptorq")
"""


@pytest.fixture
def lan(lan):
    lan.cap(100)
    lan.lose(LOSS)
    return lan


@pytest.mark.parametrize("lacking_host", [SERVER, 1], ids=["the server", "one client"])
def test_a_file_arrives_by_multicast_despite_loss(lan, commands, tmp_path, lacking_host):
    hiding = tmp_path / "hiding"
    hiding.mkdir()
    (hiding / "raptorq.py").write_text(ABSENT_LIBRARY)
    prefixes = {host: lan.on(host) for host in (SERVER, *lan.clients)}
    prefixes[lacking_host] += ["env", f"PYTHONPATH={hiding}"]

    library = make_library(tmp_path / "library", {"file": 3 * MB})
    flags = ["--min-clients", 2, "--rounds", 1]
    server, _ = commands.serve(library, *flags, listen=":7477", prefix=prefixes[SERVER])
    ticket = hushcast.invite("both", state=tmp_path / "state", address=f"{address(SERVER)}:7477")
    clients = {
        host: commands.start("get", "file", "--into", host, "--json", ticket=ticket, prefix=prefixes[host])
        for host in lan.clients
    }

    for host, client in clients.items():
        assert json.loads(finish(client).stdout)["fallback"] is None
        assert_holds(tmp_path / str(host), library, ["file"])
    report = json.loads(finish(server).stdout)
    # A block that was repaired wrongly would fail its tag and be fetched privately.
    assert (report["clients"], report["delivered"], report["private_clients"]) == (2, 2, 0)
    sent = report["measured_bytes"]
    assert 0.7 * LOSS < sent["repair"] / sent["multicast"] < 3 * LOSS
    lacking_process = ({SERVER: server} | clients)[lacking_host]
    assert [path.name for path in hiding.glob("refused-*")] == [f"refused-{lacking_process.pid}"]
