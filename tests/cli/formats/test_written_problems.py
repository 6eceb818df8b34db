"""Files as researchers write them: stars, adjacency matrices, the (1|2,3) notation, names and margins."""

import contextlib
import io
import json
import tracemalloc

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast import InputError
from hushcast.cli.formats.problems import parse_instances, parse_matrices
from hushcast.cli.group import cli
from hushcast.coding import Instance, plan
from hushcast.coding.schemes.choice import SCHEMES
from tests.coding.problems import PAPER_EXAMPLE

RING = Instance(3, [(0, [1]), (1, [2]), (2, [0])])
RING_TEXTS = [
    *(f"1 {star} 0\n0 1 {star}\n{star} 0 1" for star in ("*", "⋆", "x", "X", "?", "-1", "-1.0e+00", "−1")),
    "1x0\n01x\nx01",
    "A ring\n\nred,green,blue\n1,*,0\n0,1,*\n*,0,1\n",
    "ada 1 x 0\nbo 0 1 x\ncy x 0 1",
    "| a | b | c |\n|---|---|---|\n| 1 | * | 0 |\n| 0 | 1 | * |\n| * | 0 | 1 |",
    "G = [1 -1 0; 0 1 -1; -1 0 1];",
    "[[1, '*', 0], [0, 1, '*'], ['*', 0, 1],]",
    '{"G": ["1*0", "01*", "*01"]}',
    repr(RING.fitting_matrix()),
    json.dumps(RING.fitting_matrix().tolist()),
    "\\[ \\mathbf{G} = \\begin{bmatrix}\n1 & \\star & 0 \\\\ % first\n"
    "0 & 1\n & \\ast \\\\[2pt]\n* & 0 & 1\n\\end{bmatrix}, \\]",
    r"$\left(\begin{array}{c|cc} 1 & {\times} & 0 \\ \hline 0 & 1 & ? \\ x & 0 & 1 \\ \end{array}\right)$",
    "0 1 0\n0 0 1\n1 0 0",
    "[[0, 1, 0], [0, 0, 1], [1, 0, 0]]",
    ",0,1,2\n0,0,1,0\n1,0,0,1\n2,1,0,0",
    "id,0,1,2\nada,0,1,0\nbo,0,0,1\ncy,1,0,0",
    "  a b c\na 0 1 0\nb 0 0 1\nc 1 0 0",
    "(1|2),(2|3),(3|1)",
    "The ring\n(1 | 2)  # first\n\n(2 | 3)\n(3 | 1)\n",
    "(1|2), (2|3),\n(3|1).",
    "(1|2); (2|3)\n(3|1)",
    r"$(1 \mid \{2\}),\, (2 \mid 3),\, (3 \mid 1)$",
    '```json\n{"messages": ["a", "b", "c"],'
    '"clients": {"u": ["a", ["b"]], "v": ["b", "c"], "w": ["c", [0]]}}\n```',
]
COURSE = json.dumps(
    {
        "messages": ["slides", "notes", "code"],
        "clients": [
            {"name": "lab", "wants": ["slides", "code"], "has": ["notes"]},
            {"wants": "notes", "has": ["slides", "code"]},
        ],
    }
)


def run(command, text, *flags):
    return CliRunner().invoke(cli, [command, "-", *flags], input=text)


def result(command, text, *flags):
    return json.loads(run(command, text, "--json", *flags).stdout)


def read(text):
    return [instance for _, instance in parse_instances(text.encode())]


@pytest.mark.parametrize("text", RING_TEXTS)
def test_instances_read_alike(text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        data = text.replace("\n", "\r\n").encode(encoding)
        assert [instance for _, instance in parse_instances(data)] == [RING]


def test_an_instance_in_numpys_format():
    file = io.BytesIO()
    np.save(file, PAPER_EXAMPLE.fitting_matrix())
    assert parse_instances(file.getvalue()) == [(1, PAPER_EXAMPLE)]


@pytest.mark.parametrize(
    ("command", "text", "rows"),
    [
        ("plan", "1 ⋆ 0 0 0\n⋆ 1 0 0 0\n0 0 1 ⋆ 0\n0 0 ⋆ 1 0", 2),
        ("plan", "01001\n10100\n01010\n00101\n10010", 3),
        ("plan", "(1|3) (2|1) (3|2)", 2),
        ("plan", COURSE, 2),
        ("limit", repr(np.array([[0, 0, 1], [1, 1, 0], [0, 1, 0]])), 3),
    ],
    ids=["the paper's matrix", "pentagon", "ring", "names and several wants", "numpy's repr"],
)
def test_the_length_of_the_code(command, text, rows):
    assert result(command, text)["T_k"] == rows


@pytest.mark.parametrize(
    ("command", "text", "cause"),
    [
        ("limit", "* 1 *\n0 1 0\n0 0 1", "line 1: entry 1 is a star"),
        ("limit", "* 0 1\n* 1 0", "use `hushcast plan`"),
        ("limit", "x x 1\n0 1 0", "use `hushcast plan`"),
        ("limit", "(1|2),(2|1)", "use `hushcast plan`"),
        ("plan", '{"messages": 3, "clients": [{"wants": 0, "has": [0, 0, 1]}]}', "'has' repeats 0"),
        ("plan", "110\n011\n101", "`limit`"),
    ],
)
def test_the_commands_point_to_the_cure(command, text, cause):
    failed = run(command, text)
    assert (failed.exit_code, failed.stdout) == (1, "")
    assert cause in failed.stderr


@pytest.mark.parametrize("scheme", SCHEMES)
def test_plan_hands_its_unlimited_code_to_the_scheme(scheme):
    text = "(1|2),(2|3),(3|4),(4|5),(5|6),(6|1)"
    for k in (1, 2):
        code = result("plan", text, "--scheme", scheme, "--k", str(k))
        assert plan(text, k, scheme=scheme).as_dict().items() <= code.items()
    # At k = 1, the ring's 5 coded rows become 6 of the same rank; 6 bare messages would have rank 6.
    assert result("plan", text, "--scheme", scheme, "--k", "1")["T"] == 5


def test_plan_shows_names_and_says_whose_each_read_is():
    code = result("plan", COURSE)
    assert code["message_names"] == ["slides", "notes", "code"]
    assert code["client_names"] == ["lab", None]
    assert code["readers"] == [
        {"client": 0, "wants": 0},
        {"client": 0, "wants": 2},
        {"client": 1, "wants": 1},
    ]
    shown = run("plan", COURSE).stdout
    for index, row in enumerate(code["rows"]):
        assert f"y{index + 1} = " + " + ".join(code["message_names"][column] for column in row) in shown
    reads = [" + ".join(f"y{row + 1}" for row in rows) for rows in code["reads"]]
    assert f"client lab reads {reads[1]} for code\n  client 1 reads {reads[2]} for notes" in shown


def test_the_notation_is_shown_counting_from_1_and_the_json_from_0():
    assert "y1 = b1 + b2\n\n  client 1 reads y1 for b1" in run("plan", "(1|2),(2|1)").stdout
    assert result("plan", "(1|2),(2|1)")["rows"] == [[0, 1]]


def test_names_stay_text():
    names = ["a + b", "\x1b[2J\x9b\ud800"]
    shown = run("plan", json.dumps({"messages": names, "clients": {n: [n, []] for n in names}})).stdout
    assert '= "a + b"' in shown
    assert shown.replace("\n", "").isprintable()


def test_margins_give_names_and_pair_rows_with_columns():
    (instance,) = read(",a,b,c\nc,1,0,0\na,0,1,0\nb,0,0,1")
    assert instance == Instance(3, [(2, [0]), (0, [1]), (1, [2])])
    assert instance.message_names == ("a", "b", "c")
    assert [client.name for client in instance.real_clients()] == ["c", "a", "b"]
    assert read("Two friends\n1 *\n* 1")[0].message_names is None


def test_a_file_may_list_an_instance_a_line():
    pair = Instance(2, [(0, [1]), (1, [])])
    assert parse_instances(b"(1|2),(2|-)\n\n(1|2),(2|3),\n(3|1)") == [(1, pair), (3, RING)]


def test_a_row_that_numpy_wraps_stays_one_row():
    G = np.random.default_rng(0).integers(2, size=(3, 72))
    for text in (str(G), repr(G.astype(np.uint8)), repr(G.astype(bool)), f"G = np.{G.astype(float)!r}"):
        assert parse_matrices(text.encode())[0][1].tolist() == G.tolist()


@pytest.mark.parametrize(
    "margin",
    ["x,y,z", "x1,x2,x3", "Example 1", "4 x 3", "X =", "-----", "Rows of (1|2),(2|1)", "Größe", "[matrix]"],
)
def test_titles_and_headers_are_still_skipped(margin):
    assert parse_matrices(f"{margin}\n1,0,1\n0,1,1".encode())[0][1].tolist() == [[1, 0, 1], [0, 1, 1]]


SLIPS = st.sampled_from(["*", "⋆", "x", "?", "-1", "-", ".", "2", "0.5", "NaN", "NA", "O", "l", "#N/A"])
BITS = st.sampled_from("01")
SEPARATORS = st.sampled_from([" ", ",", ";", "\t"])


@settings(max_examples=200)
@given(st.lists(SLIPS | BITS, min_size=3, max_size=3), SEPARATORS, st.booleans())
def test_a_first_row_is_read_or_refused_but_never_dropped(first, separator, labelled):
    rows = [first, ["1", "0", "1"], ["0", "1", "1"]]
    if labelled:
        rows = [[f"g{index}", *row] for index, row in enumerate(rows)]
    data = "\n".join(map(separator.join, rows)).encode()
    if set(first) <= {"0", "1"}:
        assert parse_matrices(data)[0][1].shape == (3, 3)
    else:
        with pytest.raises(InputError, match="line 1"):
            parse_matrices(data)


@given(st.lists(SLIPS, min_size=1, max_size=4), SEPARATORS)
def test_a_first_column_of_slips_is_never_dropped(column, separator):
    with pytest.raises(InputError, match=r"line \d: entry 1 is"):
        parse_matrices("\n".join(separator.join([cell, "1", "0"]) for cell in column).encode())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("1 * 0\n\n1 1 *", "line 3: client 1: .* exactly one 1"),
        ("title\n0 1\n0 1", "line 3: client 1: .* 0 on its diagonal"),
        ("0 1 0\n0 0 1", "line 1: .* square, but this is 2 × 3"),
        ("[[0, 1, 0], [0, 0, 1]]", "square"),
        ("one two 1\n1 * 0", "line 1: entry 1 is 'one'.* start it with #"),
        ("OO1\n1*0", "line 1: 'O' is not"),
        ("T,1,*\nF,*,1", "line 1: entry 1 is 'T'"),
        ("ada 0 1 2\nbo 1 * 0", "line 1: entry 3 is '2'"),
        (",0,1\nada,1,*\nbo,*,1", "line 1: entry 1 is empty"),
        (",My title\n0,1,1\n1,0,1", "2 × 3"),
        ("[[1, -1],\n [-1, 1]", "line 1: a \\[ is never closed"),
        ("[[1 *]]\n[[* 1]]", "line 2: a second matrix"),
        ("[[1; *], [*; 1]]", "line 1: .* a ; may part entries or rows"),
        (repr(np.eye(40, dtype=int)), "line 1: '...' leaves out"),
        ("\\begin{bmatrix}\n1 & * \\\\\n\n* & 2\n\\end{bmatrix}", "line 4: entry 2 is '2'"),
        ("\\begin{bmatrix} 1 & * \\end{bmatrix}\n* & 1", "line 2: this row is outside"),
        ("\\begin{matrix} 1 \\end{matrix}\n\\begin{matrix} 1 \\end{matrix}", "line 2: a second matrix"),
        ("\\begin{bmatrix} 1 & *", "no \\\\end"),
        ("(1|2)\n(0|1)", "line 2: .* counts messages from 1"),
        ("(1|2),(2|1", "line 1: '\\(2\\|1' is not a client"),
        ("Ring: (1|2)\n(2|1)", "line 1: 'Ring:' is not a client"),
        ("(1|2)\n(2|2)", "line 2: .* wants message 2, which it already has"),
        ("(1|23),(2|1),(3|1)", "write 2,3 for several"),
        ("(1|2),(2,1)", "put a bar"),
        ("(1|2),(2|1)\n(2|3),(3|1)", "line 2: this may start a new instance"),
        ("(1|2,99999999)", "at most 10,000,000"),
        (
            '{"messages": 2, "clients": {"a": [0, []], "a": [1, []]}}',
            "line 1: the key 'a' is in one object twice",
        ),
    ],
    ids=lambda value: value[:25],
)
def test_faults_name_the_line_and_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text)


def test_a_short_file_with_high_numbers_takes_little_memory():
    tracemalloc.start()
    try:
        found = read("(1|2,9999999),(2|1)\n" * 20)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert [instance.messages for instance in found] == [9_999_999] * 20
    assert peak < 1 << 20


PIECES = [
    *'01*x-()[]{}|,;&"#% \n\t²٣',
    "\\\\",
    "-1",
    "9" * 30,
    "\\begin{array}",
    "\\end{array}",
    "null",
    "[]",
]


@st.composite
def damaged(draw):
    text = draw(st.sampled_from([*RING_TEXTS, COURSE]))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(text)))
        inserted = "".join(draw(st.lists(st.sampled_from(PIECES), max_size=3)))
        text = text[:at] + inserted + text[at + draw(st.integers(0, 4)) :]
    return text


NAMES = st.sampled_from(["a", "b", "1", 0, 1, 2, 1.0, -1, 10**400, None, True, float("nan"), {}])
FIELDS = NAMES | st.lists(NAMES | st.lists(NAMES, max_size=1), max_size=3)
CLIENTS = st.fixed_dictionaries({"wants": FIELDS, "has": FIELDS}, optional={"name": FIELDS})
NAMED = st.fixed_dictionaries(
    {"messages": FIELDS, "clients": st.lists(CLIENTS, max_size=2) | st.dictionaries(st.just("u"), CLIENTS)}
)


@settings(max_examples=400)
@given(damaged() | NAMED.map(json.dumps) | st.lists(st.sampled_from(PIECES)).map("".join))
def test_parsers_raise_only_our_errors(text):
    for parse in (parse_instances, parse_matrices):
        with contextlib.suppress(InputError):
            assert parse(text.encode())
