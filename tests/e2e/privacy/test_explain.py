"""`hushcast explain`, and the same from Python."""

import json
import re

import numpy as np
import pytest

import hushcast
from hushcast.coding import as_instance
from hushcast.lab.explanation import FIRST_EXAMPLE
from tests.coding.problems import peeters


def explain(commands, *flags):
    done = commands.run("explain", *flags)
    assert (done.returncode, done.stderr) == (0, "")
    if "--json" in flags:
        return json.loads(done.stdout)
    assert max(map(len, done.stdout.splitlines())) <= 80
    return done.stdout


def paragraph(screen, start):
    return " ".join(re.search(rf"- {start}.*?(?=\n +- |\Z)", screen, re.S)[0].split())


def test_the_papers_conclusion(commands):
    told = explain(commands, "--k", 1, "--json")
    assert told["A"] == told["A_k"] == [[1, 1, 0, 0, 0], [0, 0, 1, 1, 0]]
    assert told["reads"] == [[0], [0], [1], [1]]
    assert told["curious"]["conventional"] == {"wanted": [0, 1, 2], "not_wanted": [4]}
    assert told["curious"]["sealed"] == {"wanted": [2], "not_wanted": []}


@pytest.mark.slow
def test_the_papers_conclusion_in_sentences(commands):
    screen = explain(commands, "--k", 1, "--figure", "matrices.png")
    assert "Y_k = A_k B" in screen and "client 4 is told y2: b4 = y2 + b3 <" in screen
    conventional = paragraph(screen, "conventional")
    assert "others want b1, b2 and b3" in conventional and "nobody wants b5" in conventional
    for hidden in (paragraph(screen, "sealed"), paragraph(screen, "clear, the paper's")):
        assert "others want b3:" in hidden and "It rules out no message" in hidden
    assert (commands.folder / "matrices.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_scheme_1_adds_one_row_to_peeterss_graph(commands):
    (commands.folder / "peeters.json").write_text(json.dumps(peeters(3)))
    told = explain(commands, "peeters.json", "--scheme", "universal", "--k", 2, "--json")
    G, A, P, A_k = (np.array(told[name]) for name in ("G", "A", "P", "A_k"))
    assert (len(A), len(A_k)) == (3, 4) and (A_k == P @ A % 2).all()
    assert [(A_k[read].sum(axis=0) % 2).tolist() for read in told["reads"]] == G.tolist()
    fitting = as_instance(peeters(3)).fitting_matrix()
    assert ((fitting == G) | (fitting == -1)).all() and max(map(len, told["reads"])) == 2


@pytest.mark.slow
def test_a_wide_instance_with_odd_names_is_cut_short(commands):
    messages = [f"$\\x{number} \x1b[2J a long name" for number in range(90)]
    clients = {f"lab {i}": {"wants": messages[i], "has": [messages[(i + 1) % 11]]} for i in range(10)}
    clients["last"] = {"wants": [messages[10], messages[80]], "has": [messages[0]]}
    (commands.folder / "odd.json").write_text(json.dumps({"messages": messages, "clients": clients}))
    screen = explain(commands, "odd.json", "--curious", "last", "--figure", "odd.svg")
    assert "\x1b" not in screen and "of 90 columns" in screen and "... 2 more" in screen
    assert "What client last can prove" in screen
    assert screen.count("client last is told") == 2 * 2  # for each want, with masks and without


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--curious", 0], "there is no client '0'; the clients are 1, 2, 3, 4"),
        (["--figure", "matrices"], "end it with .png"),
        (["--code", "code.txt"], "client 3 cannot decode"),
    ],
)
def test_mistakes_are_named(commands, flags, words):
    (commands.folder / "code.txt").write_text("11000\n")
    done = commands.run("explain", *flags)
    assert done.returncode == 1 and words in done.stderr and done.stderr.count("\n") == 1


def test_simulate_takes_a_curious_client_and_says_what_it_rules_out():
    result = hushcast.simulate(FIRST_EXAMPLE, k=1, mode="conventional", curious=4, size=2000)
    assert (result.exposed, result.ruled_out) == ((1, 2, 3), (5,))
    named = {
        "messages": ["<a>", "b", "c"],
        "clients": {"p": ["c", []], "q": ["b", ["<a>"]], "r": ["<a>", ["b"]]},
    }
    result = hushcast.simulate(named, k=1, curious="q", size=2000)
    assert (result.exposed, result.ruled_out) == (("<a>",), ())
    assert "others want</th><td>&lt;a&gt;</td>" in result._repr_html_()


def test_explain_plan_and_limit_number_rows_alike(commands):
    (commands.folder / "pair").write_text('{"messages": 2, "clients": [[0, [1]], [1, [0]]]}')
    (commands.folder / "G").write_text("11\n11\n")
    for line in ("explain pair --mode sealed", "plan pair", "limit G"):
        assert "y1 = b0 + b1" in commands.run(*line.split()).stdout
    assert json.loads(commands.run("limit", "G", "--json").stdout)["reads"] == [[0], [0]]
