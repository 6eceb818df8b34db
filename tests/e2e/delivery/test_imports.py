"""Commands load no more than they need, since imports are most of what a small download costs."""

import subprocess
import sys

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
