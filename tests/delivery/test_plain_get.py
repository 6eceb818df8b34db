"""A plain `get` starts without click and numpy, and behaves as if it had them."""

import subprocess
import sys

from hypothesis import given, settings
from hypothesis import strategies as st

import hushcast
from hushcast.cli import fetch, plain_get
from hushcast.lab.workloads import make_library
from tests.support import assert_holds

FLAGS = [flag for option in fetch.get.params for flag in option.opts if flag.startswith("--")]
WORDS = st.sampled_from([*FLAGS, "a", "b c", "", "-", "--", "-h", "5", "1.5", "٣", "--into=x"])


@settings(max_examples=500)
@given(st.lists(WORDS, max_size=5))
def test_what_it_reads_is_what_click_reads(words):
    words = ["name", "--into", "folder", *words]
    if (arguments := plain_get.read(words)) is not None:
        defaults = fetch.get.make_context("get", ["name", "--into", "folder"]).params
        assert defaults | arguments == fetch.get.make_context("get", words).params


def test_it_leaves_mistakes_to_click():
    assert [plain_get.read(words) for words in (["a"], ["--into", "b"], ["a", "--into"])] == [None] * 3


def test_neither_is_loaded(commands, tmp_path):
    library = make_library(tmp_path / "library", {f"{number}": 100 + number for number in range(120)})
    _, address = commands.serve(library, "--max-wait", 0)
    ticket = hushcast.invite("a", state=tmp_path / "state", address=address)
    for name in ("1", "2"):  # the second time with a cached catalogue
        done = commands.run(
            "get", name, "--into", "into", ticket=ticket, prefix=["env", "PYTHONPROFILEIMPORTTIME=1"]
        )
        loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
        assert "asyncio" in loaded and not loaded & {"click", "numpy", "ifaddr", "raptorq"}
    assert_holds(tmp_path / "into", library, "12")


def test_serve_can_listen_before_numpy_is_loaded():
    script = "import sys, hushcast.cli.serve; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
