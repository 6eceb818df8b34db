"""A machine that has only the packages in `requirements-minimal.txt`: no SAT solver, and no `raptorq`."""

import json
import shlex
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import hushcast
from hushcast.coding.effort import StepClock
from hushcast.coding.limiter import limit_by_clock
from hushcast.lab.extras import needing_figures
from hushcast.lab.workloads import make_library, stock
from hushcast.server.settings import MODES
from tests.support import assert_holds, finish

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
LEFT_OUT = {"pycryptosat": "pycryptosat", "raptorq": "raptorq", "z3-solver": "z3"}  # each package's module
RING = "(1|2),(2|3),(3|1)"


@pytest.fixture
def minimal(commands, tmp_path, monkeypatch):
    """Runs commands in processes that cannot import what is left out."""
    hiding = f"import sys\nsys.modules.update(dict.fromkeys({list(LEFT_OUT.values())}))"
    (tmp_path / "sitecustomize.py").write_text(hiding)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    return commands


def installed_by(message):
    """The requirements in the command that ends a message."""
    words = shlex.split(message.partition(" run: ")[2])
    _, *arguments = words[words.index(sys.executable) :]
    assert arguments[:3] == ["-m", "pip", "install"]
    return arguments[3:]


def test_the_minimal_requirements_are_all_the_other_dependencies():
    lines = (ROOT / "requirements-minimal.txt").read_text().splitlines()
    assert [line for line in lines if not line.startswith("#")] == [
        each for each in PROJECT["dependencies"] if Requirement(each).name not in LEFT_OUT
    ]


@pytest.mark.parametrize(
    ("system", "machine", "python", "expected"),
    [
        ("linux", "x86_64", "3.11", {"pycryptosat", "raptorq"}),
        ("linux", "x86_64", "3.14", {"z3-solver", "raptorq"}),
        ("linux", "aarch64", "3.13", {"pycryptosat"}),
        ("linux", "aarch64", "3.15", {"z3-solver"}),
        ("darwin", "arm64", "3.12", {"pycryptosat"}),
        ("linux", "armv6l", "3.11", set()),
        ("linux", "armv7l", "3.14", set()),
    ],
)
def test_the_plain_install_has_a_solver_except_on_32_bit_arm(system, machine, python, expected):
    platform = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    requirements = map(Requirement, PROJECT["dependencies"])
    names = {each.name for each in requirements if not each.marker or each.marker.evaluate(platform)}
    assert names & LEFT_OUT.keys() == expected


@pytest.mark.slow
@pytest.mark.parametrize(
    "flags", [*(["--mode", mode] for mode in MODES), ["--scheme", "best"]], ids=lambda flags: flags[1]
)
def test_a_ring_of_clients_gets_coded_rows(minimal, tmp_path, flags):
    size = 100_000
    library = make_library(tmp_path / "library", dict.fromkeys("abc", size))
    server, address = minimal.serve(library, "--min-clients", 3, "--rounds", 1, *flags)
    clients = {}
    for wants, has in ("ab", "bc", "ca"):
        ticket = hushcast.invite(wants, state=tmp_path / "state", address=address)
        folder = stock(library, tmp_path / wants, has)
        clients[wants + has] = minimal.start("get", wants, "--into", folder, "--json", ticket=ticket)
    for names, client in clients.items():
        assert json.loads(finish(client).stdout)["fallback"] is None
        assert_holds(tmp_path / names[0], library, list(names))
    report = json.loads(finish(server).stdout)
    assert (report["delivered"], report["T"]) == (3, 2)


@pytest.mark.slow
def test_clients_with_many_wants_sync(minimal, tmp_path):
    sizes = {f"folder/{number}": 3000 + number for number in range(60)}
    library = make_library(tmp_path / "library", sizes)
    server, address = minimal.serve(library, "--min-clients", 3, "--rounds", 1)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    folders = [stock(library, tmp_path / str(first), list(sizes)[first::3]) for first in range(3)]
    clients = [minimal.start("sync", "--into", folder, ticket=ticket) for folder in folders]
    for client, folder in zip(clients, folders, strict=True):
        assert finish(client).returncode == 0
        assert_holds(folder, library, sizes)
    assert json.loads(finish(server).stdout)["payload_bytes"] < sum(sizes.values())


@pytest.mark.parametrize(
    "line",
    [
        "plan ring --exact",
        "plan ring --scheme branch-search",
        "limit G --scheme exact",
        "serve library --state state --listen 127.0.0.1:0 --ttl 0 --scheme exact",
        pytest.param("reproduce --quick --out figures", marks=pytest.mark.slow),
    ],
)
def test_what_needs_a_solver_stops_at_once_and_says_how_to_install_one(minimal, tmp_path, line):
    (tmp_path / "ring").write_text(RING)
    (tmp_path / "G").write_text("110\n011\n")
    (tmp_path / "library").mkdir()
    done = minimal.run(*line.split())
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1)
    assert "needs a SAT solver" in done.stderr and " run: CPPFLAGS=" in done.stderr
    (solver,) = installed_by(done.stderr)
    assert solver in [each.partition(";")[0] for each in PROJECT["dependencies"]]


def test_the_default_scheme_gives_a_code_and_warns_once(monkeypatch, caplog):
    for module in ("pycryptosat", "hushcast.coding.z3_solver"):
        monkeypatch.setitem(sys.modules, module, None)
    every_vector = [f"{vector:05b}" for vector in range(1, 32)]
    for seed in range(2):
        code = limit_by_clock(StepClock(), every_vector, 2, scheme="best", seconds=1, seed=seed)
        assert (code.T_k, code.optimal) == (9, False)
    (warning,) = caplog.messages
    assert warning.startswith("a shorter code may exist") and installed_by(warning)


def test_the_advice_on_figures_installs_just_the_packages_of_that_extra():
    with pytest.raises(hushcast.HushcastError) as raised, needing_figures("a figure"):
        raise ModuleNotFoundError(name="matplotlib")
    assert installed_by(str(raised.value)) == PROJECT["optional-dependencies"]["figures"]
