"""Commands load no more than they need, since imports are most of what a small download costs."""

import importlib.util
import subprocess
import sys

import pytest

import hushcast
from hushcast.lab.workloads import make_library
from tests.support import assert_holds


def test_a_plain_get_loads_no_slow_library(commands, tmp_path):
    library = make_library(tmp_path / "library", {f"{number}": 100 + number for number in range(120)})
    _, address = commands.serve(library, "--max-wait", 0)
    ticket = hushcast.invite("a", state=tmp_path / "state", address=address)
    for name in ("1", "2"):  # the second time with a cached catalogue
        done = commands.run(
            "get", name, "--into", "into", ticket=ticket, prefix=["env", "PYTHONPROFILEIMPORTTIME=1"]
        )
        loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert "asyncio" in loaded and not loaded & {"numpy", "ifaddr", "raptorq"}
    assert_holds(tmp_path / "into", library, "12")


def test_serve_can_listen_before_numpy_is_loaded():
    script = "import sys, hushcast.cli.serve; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_an_ordinary_plan_does_not_load_the_solver():
    script = "import sys, hushcast; hushcast.plan([[0, 1], [1, 0]], 1); print('pycryptosat' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"


def test_coding_loads_neither_networkx_nor_scipy():
    program = "import sys, hushcast.coding; print({'networkx', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


@pytest.mark.skipif(not importlib.util.find_spec("raptorq"), reason="raptorq is not installed")
def test_the_portable_code_is_not_loaded_beside_the_library():
    script = """
import sys, numpy
from hushcast.protocol.repair import RepairEncoder, recover
source = numpy.ones((1, 8), numpy.uint8)
recover({1: RepairEncoder(source).symbols(0, 1).tobytes()}, *source.shape)
sys.exit("hushcast.protocol.raptor" in sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)
