"""The SAT solver can be stopped, in a real process."""

import signal
import subprocess
import sys

import pytest

PIGEONS = """
import itertools
from hushcast.coding import sat
from hushcast.coding.effort import Effort

def seat_the_pigeons(seconds):
    "Thirty pigeons in 29 holes, which no solver refutes in a lifetime."
    formula = sat.Formula(Effort.start(seconds, 0))
    pigeons = [formula.variables(29) for _ in range(30)]
    for pigeon in pigeons:
        formula.add(pigeon)
    for hole in zip(*pigeons):
        for a, b in itertools.combinations(hole, 2):
            formula.add([-a, -b])
    print("solving", flush=True)
    formula.solve()
"""


def test_the_solver_stops_at_its_deadline():
    script = PIGEONS + "seat_the_pigeons(0.2)"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=60)
    assert done.stderr.endswith("OutOfTime\n")


def test_ctrl_c_stops_the_solver():
    setup = "import signal; signal.signal(signal.SIGINT, signal.default_int_handler)\n"
    command = [sys.executable, "-c", setup + PIGEONS + "seat_the_pigeons(100)"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        assert process.stdout.readline() == "solving\n"
        with pytest.raises(subprocess.TimeoutExpired):
            process.wait(0.2)
        process.send_signal(signal.SIGINT)
        assert process.communicate(timeout=60)[1].endswith("KeyboardInterrupt\n")
