"""`demo`, `audit` and `reproduce`, as a user runs them."""

import csv
import json
import operator
import re
import subprocess
import sys
from pathlib import Path

import joblib
import pytest

from hushcast.lab.audit import mean, price
from hushcast.lab.scoring import Score
from hushcast.lab.trials import Trials
from hushcast.lab.workloads import make_library
from tests.support import finish

DOCS = Path(__file__).parents[3] / "docs"
PAPER = {"messages": 5, "clients": [{"wants": w, "has": [h]} for w, h in ((3, 2), (2, 3), (0, 1), (1, 0))]}


@pytest.mark.parametrize("mode", ["sealed", "masked", "clear", "conventional"])
@pytest.mark.slow
def test_the_demo_reports_what_it_learned(commands, tmp_path, mode):
    library = make_library(tmp_path / "library", {f"file-{index}": 9000 for index in range(8)})
    done = commands.run("demo", "--clients", 4, "--library", library, "--mode", mode, "--seed", 1, "--json")
    report = json.loads(done.stdout)
    curious = report["curious"]
    assert (report["delivered"], curious["requests"], curious["false_claims"]) == (4, 3, 0)
    if mode in ("sealed", "masked"):
        assert 1 <= curious["rows_recovered"] <= min(report["k"], report["T_k"] - 1)
    else:
        assert (curious["rows_recovered"], curious["requests_exposed"]) == (report["T_k"], 3)


@pytest.mark.slow
def test_the_plain_demo_shows_the_trade_off_alike_in_each_run(commands):
    screen, again = (finish(each).stdout for each in [commands.start("demo"), commands.start("demo")])
    assert screen == again
    assert len(re.findall(r"^ +\d +\S+\.mp4 +\S+, \S+, \S+ *$", screen, re.M)) == screen.count("intact") == 8
    assert re.search(r"requests exposed +3 of 7", screen)
    assert re.findall(r"^ +(\w+) +([12-]) +(\d) +(1\.\d\d) +\w+ (\w+).* (\d) of 7", screen, re.M) == [
        ("conventional", "-", "3", "1.00", "own", "7"),
        ("clear", "2", "3", "1.00", "own", "3"),
        ("clear", "1", "4", "1.33", "own", "1"),
        ("clear", "1", "4", "1.33", "library", "7"),
        ("sealed", "2", "3", "1.00", "library", "3"),
        ("sealed", "1", "4", "1.33", "library", "1"),
        ("masked", "-", "3", "1.00", "library", "3"),
    ]


@pytest.mark.slow
def test_the_plain_audit_shows_the_trade_off(commands):
    lines = list(map(json.loads, commands.run("audit", "--mode", "sealed", "--json").stdout.splitlines()))
    exposed = [line["curious"]["requests_exposed"] for line in lines]
    assert exposed[0] < exposed[1] < exposed[2] and price(lines[0]) > price(lines[1]) > price(lines[2]) > 1
    screen = commands.run("audit", "--mode", "clear", "--k", 3).stdout
    assert re.search(rf"its own files .* {exposed[2]} of 23\nclear +the library .* 23 of 23", screen)
    assert "works out which files add up" in " ".join(screen.split()) and "…" not in screen


def test_the_demo_ends_with_its_findings(commands):
    last_lines = commands.run("demo", "--clients", 2).stdout.split("Client 0 is curious")[1]
    assert re.search(r"rows recovered +1 of [12],.*\n.*\n +requests exposed +[01] of 1", last_lines)


def test_an_audit_of_the_papers_example(commands, tmp_path):
    (tmp_path / "paper.json").write_text(json.dumps(PAPER))
    done = commands.run("audit", "paper.json", "--k", 1, "--k", 2, "--size", 5000, "--json")
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    found = [(line["mode"], line["k"], line["T_k"], line["curious"]["requests_exposed"]) for line in lines]
    exposed = {"sealed": 1, "clear": 3, "conventional": 3}
    assert found == [(mode, k, 2, exposed[mode]) for mode in exposed for k in (1, 2)]
    assert lines[0]["formula_bits"] == {"C": 2 * (40_000 + 5), "C_k": 4 * 5 + 2 * 40_000}
    page = (DOCS / "reference" / "experiments.md").read_text()
    assert [key for key in (*lines[0], *Score._fields) if f"`{key}`" not in page] == []


@pytest.mark.slow
def test_the_audits_table_fits_a_terminal(commands):
    done = commands.run("audit", "--clients", 2, "--files", 3, "--k", 2, "--trials", 2, "--posterior")
    assert len(re.findall(r"^ *(?:sealed|clear|conventional) +2 .* kB .*%? *$", done.stdout, re.M)) == 3
    assert done.stdout.count("bits leak") == 3 and "…" not in done.stdout
    assert "cohorts" in done.stdout and "precision" in done.stdout


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.json"], "missing.json"),
        (["--clients", 2, "--opponent", "coalition"], "a coalition of 3"),
        (["--size", 10**10], "lower --size"),
        (["--spread", "nan"], "--spread must be"),
        (["--has", 2], "--has must be"),
        (["--posterior"], "at most 4 clients"),
        (["--posterior", "--spread", 2], "files of one size"),
    ],
)
def test_an_audit_that_cannot_be_says_why(commands, arguments, words):
    done = commands.run("audit", *arguments)
    assert done.returncode == 1 and words in done.stderr and done.stderr.count("\n") == 1


def test_a_mean_leaves_out_what_is_undefined():
    lines = [
        {"mode": "clear", "a": {"b": 1, "c": None}, "d": [0, 1]},
        {"mode": "clear", "a": {"b": 2, "c": 4}, "d": [1, 1]},
    ]
    assert mean(lines) == {"mode": "clear", "a": {"b": 1.5, "c": 4}, "d": [0.5, 1]}


def test_reproduce_without_its_extra_says_what_to_install(tmp_path):
    hidden = "import sys; sys.modules['matplotlib'] = None; from hushcast.cli import main; main()"
    command = [sys.executable, "-c", hidden, "reproduce", "--out", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.count("\n") == 1
    assert "needs matplotlib;" in done.stderr and "hushcast[figures]" in done.stderr


def test_trials_give_the_same_in_several_processes():
    trials, counts = Trials(3, 0, lambda results, *_: results), {2: 3, 3: 1}
    with joblib.parallel_config(n_jobs=2):
        apart = trials.run("", operator.mul, counts)
    assert apart == trials.run("", operator.mul, counts) and len(set(apart[2])) == 3


@pytest.mark.slow
@pytest.mark.timeout(600)
def test_reproduce_writes_every_figure(commands, tmp_path):
    """It runs the example of the guide for researchers."""
    (example,) = re.findall(r"^hushcast (reproduce .*)", (DOCS / "researchers.md").read_text(), re.M)
    done = finish(commands.start(*example.split(), "--jobs", 2), seconds=540)
    paths = [tmp_path / line for line in done.stdout.splitlines()]
    assert len(paths) == 28 and set(paths) == set((tmp_path / "figures").iterdir())
    assert all(path.read_bytes().startswith(b"\x89PNG") for path in paths if path.suffix == ".png")

    def points(name, series):
        rows = csv.DictReader((tmp_path / "figures" / f"{name}.csv").read_text(encoding="utf-8").splitlines())
        return {float(row["x"]): float(row["y"]) for row in rows if row["series"] == series}

    scheme_1 = points("trade-off-all", "Scheme-1")
    assert [scheme_1[k] for k in (1, 2, 3, 4, 10, 20)] == [2**20 - 1, 2046, 317, 124, 21, 20]
    assert points("clients-k5", "Scheme-1")[2**20 - 1] == 75
    lower, scr = points("heuristics", "lower bound (LB)"), points("heuristics", "SCR")
    assert all(lower[n] <= scr[n] <= n for n in lower)
    assert max(points("leakage-measured", "sealed").values()) < min(
        points("leakage-measured", "clear").values()
    )
    price, exposed = points("claim-cost", "Scheme-1"), points("claim-leakage", "Scheme-1")
    assert price[1] > price[2] > price[3] > price[6] == pytest.approx(1, abs=0.01)
    assert exposed[1] < points("claim-leakage", "conventional")[1] == 1
    assert points("claim-cost", "best (ours)")[2] <= points("claim-cost", "Branch-Search")[2] < price[2]
    assert points("claim-cost", "masked, with the library")[1] <= 1.02
    assert points("claim-leakage", "masked, with the library")[1] <= exposed[1]
    assert len(points("privacy-bandwidth", "conventional")) == 1
    exposed_by_cost = points("cohorts", "the greedy opponent")
    assert exposed_by_cost[max(exposed_by_cost)] == 0 and max(exposed_by_cost.values()) > 7 / 31
    wire = points("overhead", "counted at the sockets")
    assert wire[1000] > 2 > wire[2_000_000] > 1
