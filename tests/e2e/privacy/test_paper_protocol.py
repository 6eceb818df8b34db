"""The paper's Steps 2 and 3 on the wire, against the shortest code with no limit on reads."""

import asyncio
import itertools
import json
import random
import time

import numpy as np
import pytest

import hushcast
from hushcast.coding import Instance
from hushcast.coding.schemes.choice import SCHEMES
from hushcast.lab.workloads import Needs, make_library, planted_code
from tests.coding.problems import peeters
from tests.support import assert_holds, eventually, fetch, local_server, run_round

pytestmark = pytest.mark.slow

RING = "(1|2),(2|3),(3|1)"
RING_NEEDS = [Needs(("a",), ("b",)), Needs(("b",), ("c",)), Needs(("c",), ("a",))]


def audit(commands, problem, *flags):
    (commands.folder / "problem").write_text(problem if isinstance(problem, str) else json.dumps(problem))
    done = commands.run("audit", "problem", *flags, "--json")
    assert done.stderr == ""
    return [json.loads(line) for line in done.stdout.splitlines()]


def wire(line):
    return sum(line["measured_bytes"].values())


def test_privacy_costs_the_ring_half_as_much_again_at_k_1(commands):
    sealed, clear, conventional = audit(commands, RING, "--k", 1, "--size", 1_000_000)
    assert (conventional["T_k"], conventional["T_conventional"]) == (2, 2)
    for line in (sealed, clear):
        assert (line["T_k"], line["T_conventional"], line["max_rows_read"]) == (3, 2, 1)
        assert line["formula_bits"]["C_k"] / line["formula_bits"]["C"] == pytest.approx(1.5, abs=1e-4)
        assert wire(line) / wire(conventional) == pytest.approx(1.5, abs=0.05)
        assert 8 * wire(line) / line["formula_bits"]["C"] == pytest.approx(1.5, abs=0.06)


def test_scheme_1_sends_peeterss_graph_one_more_row_and_each_client_reads_two(commands):
    lines = audit(commands, peeters(3), "--scheme", "universal", "--k", 2, "--size", 100_000)
    for line in lines[:2]:
        assert (line["T"], line["T_k"], line["T_conventional"], line["max_rows_read"]) == (3, 4, 3, 2)
        assert 4 < line["measured_bytes"]["multicast"] / 100_000 < 4.5
        assert line["curious"]["false_claims"] == 0
    assert (lines[2]["T_k"], lines[2]["max_rows_read"]) == (3, 3)


def test_the_conventional_code_is_the_same_for_every_k_and_never_the_longer(commands):
    done = commands.run("audit", "--clients", 12, "--files", 12, "--size", 2000, "--spread", 3, "--json")
    lines = [json.loads(line) for line in done.stdout.splitlines()]
    assert len(lines) == 9
    assert len({(line["T_conventional"], line["formula_bits"]["C"]) for line in lines}) == 1
    assert all(line["T_k"] == line["T_conventional"] for line in lines if line["mode"] == "conventional")
    assert all(line["formula_bits"]["C"] <= line["formula_bits"]["C_k"] for line in lines)


async def test_a_server_reports_the_conventional_code_and_sends_it_in_that_mode(tmp_path):
    library = make_library(tmp_path / "library", dict.fromkeys("abc", 5000))
    sealed, *_ = await run_round(library, RING_NEEDS, tmp_path / "sealed", k=1)
    conventional, *_ = await run_round(library, RING_NEEDS, tmp_path / "other", k=1, mode="conventional")
    assert (sealed.T, sealed.T_k, sealed.T_conventional, conventional.T_k) == (3, 3, 2, 2)
    assert sealed.formula_bits["C"] == conventional.formula_bits["C"] == 2 * (40_000 + 3)


async def test_neither_a_round_nor_a_stop_waits_for_the_conventional_code(tmp_path, monkeypatch):
    searches = []

    def endless(self, requests, budget):
        searches.append(budget)
        while not budget.is_overdue():
            time.sleep(0.01)
        return self.limited(requests, budget)

    monkeypatch.setattr("hushcast.server.planning.coder.Coder.conventional", endless)
    monkeypatch.setattr("hushcast.server.rounds.report.RoundCosts.may_have_shorter_code", True)
    monkeypatch.setattr("hushcast.server.planning.budget._BASELINE_DEADLINE_SECONDS", 600)
    library = make_library(tmp_path / "library", dict.fromkeys("ab", 5000))
    async with local_server(library, tmp_path / "state", max_wait=0) as local:
        for count, name in enumerate("ab", 1):
            await fetch(local, [name], tmp_path / "into")
            await eventually(lambda count=count: len(searches) == count)
    assert [(report.delivered, report.T_conventional) for report in local.reports] == [(1, 1), (1, 1)]


@pytest.mark.parametrize("mode", ["sealed", "clear"])
@pytest.mark.parametrize("scheme", SCHEMES)
async def test_every_scheme_delivers_intact(tmp_path, scheme, mode):
    instance, _ = planted_code(4, 10, random.Random(1))
    sizes = {f"f{j}": 6000 + 1000 * (j % 3) for j in range(11)}
    library, names = make_library(tmp_path / "library", sizes), list(sizes)
    needs = [Needs((names[c.wants],), tuple(names[j] for j in c.has)) for c in instance.clients]
    needs.append(Needs(("f10", "f0")))
    report, deliveries, folders = await run_round(library, needs, tmp_path, scheme=scheme, mode=mode)
    assert (report.delivered, report.private_clients) == (11, 0)
    assert max(each.max_rows_read for each in deliveries) <= 2
    assert report.payload_bytes < sum(sizes.values())
    for each, folder in zip(needs, folders, strict=True):
        assert_holds(folder, library, each.wants + each.has)


def test_an_audit_sends_a_researchers_own_code(commands):
    (commands.folder / "A.txt").write_text("1 1 0\n0 1 1\n")
    limited, conventional = audit(
        commands, RING, "--code", "A.txt", "--k", 1, "--mode", "clear", "--mode", "conventional"
    )
    assert (limited["T"], limited["T_k"], conventional["T_k"]) == (2, 3, 2)

    (commands.folder / "A.txt").write_text("1 1 0\n")
    done = commands.run("audit", "problem", "--code", "A.txt")
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert "client 2 cannot decode" in done.stderr


def test_the_demo_takes_a_scheme(commands):
    report = json.loads(commands.run("demo", "--clients", 3, "--scheme", "scr", "--seed", 1, "--json").stdout)
    assert (report["delivered"], report["curious"]["false_claims"]) == (3, 0)
    assert report["T"] == report["T_conventional"]


def test_simulate_speaks_of_messages_by_their_names():
    instance = Instance(["w", "x", "y", "z"], [("w", ["x"]), ("x", ["w"]), ("y", ["z"]), ("z", ["y"])])
    sealed = hushcast.simulate(instance, k=1, size=5000)
    assert (sealed.rows_known, sealed.exposed) == ((("w", "x"),), ("x",))
    clear = hushcast.simulate(instance, k=1, mode="clear", size=5000)
    assert (clear.exposed, clear.as_dict()["curious"]["requests_exposed"]) == (("x", "y", "z"), 3)


async def test_simulate_runs_inside_an_event_loop_with_loss_and_ones_own_scheme():
    def all_vectors(D, k):
        return np.array(list(itertools.product((0, 1), repeat=D.shape[1]))[1:])

    assert asyncio.get_running_loop()
    report = hushcast.simulate(RING, k=1, scheme=all_vectors, loss=0.2).report
    assert (report.T, report.T_k, report.delivered) == (2, 3, 3)
    assert report.measured_bytes["repair"] > 0


def test_a_code_with_an_unwanted_message_makes_no_false_claim():
    instance = Instance(3, [(0, [1, 2]), (1, [0, 2])])
    result = hushcast.simulate(instance, code=["111"], mode="clear", size=5000)
    assert (result.rows_known, result.exposed, result.suspected) == (((0, 1, 2),), (), (1, 2))
    assert result.curious.false_claims == 0


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"scheme": lambda D, k: 1 / 0}, ZeroDivisionError, "division"),
        ({"scheme": lambda D, k: np.eye(D.shape[1]), "k": 1}, hushcast.InputError, "more than k = 1 rows"),
        ({"scheme": "shortest"}, hushcast.InputError, "no scheme"),
        ({"code": ["110"]}, hushcast.InputError, "cannot decode"),
        ({"code": hushcast.plan(RING, 2), "k": 1}, hushcast.InputError, r"client 1 reads more .* y1 \+ y2"),
        ({"code": hushcast.plan("(1|3),(2|1),(3|2)", 2)}, hushcast.InputError, r"client \d cannot decode b"),
        ({"code": hushcast.plan("(1|2),(2|1)", 1)}, hushcast.InputError, "the plan is for 2 wants"),
        ({"code": hushcast.plan(RING, 2), "scheme": "scr"}, hushcast.InputError, "leave out the scheme"),
        ({"keep_unused": True}, hushcast.InputError, "only universal and covering"),
        ({"loss": 5}, hushcast.InputError, "from 0 to 1"),
        ({"mode": "open"}, hushcast.InputError, "no mode"),
        ({"size": 1}, hushcast.InputError, "at least 32"),
    ],
)
def test_simulate_raises_the_cause(options, error, words):
    with pytest.raises(error, match=words):
        hushcast.simulate(RING, **options)
