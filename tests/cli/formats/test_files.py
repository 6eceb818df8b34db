"""The files that `plan` and `limit` read, and the commands themselves."""

import contextlib
import io
import json

import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast import InputError
from hushcast.cli.formats.problems import parse_instances, parse_matrices
from hushcast.cli.group import cli
from hushcast.coding import Instance

G = [[1, 0, 1], [0, 1, 1], [0, 0, 0], [1, 0, 1]]
INSTANCE = '{"messages": 2, "clients": [{"wants": 0, "has": [1]}, {"wants": 1, "has": [0]}]}'


def saved(save):
    file = io.BytesIO()
    save(file, np.array(G, float))
    return file.getvalue()


TEXTS = [
    *("\n".join(mark.join(map(str, row)) for row in G) for mark in ("", " ", ",", ", ", ";", "\t", " | ")),
    "Größe: 4 x 3\r\n\r\nb0,b1,b2\r\n1,0,1\r\n,,\r\n0,1,1\r\n0,0,0,\r\n1,0,1\r\n",
    "sep=;\r1,0;0,0;1,0\r0;1;1\r0;0;0\r1;0;1",
    ",0,1,2\n0,1,0,1\n1,0,1,1\n2,0,0,0\n3,1,0,1\n",
    '"","V1","V2","V3"\n"1",TRUE,FALSE,TRUE\n"2",0,1,1\n"3",0,0,0\n"4",1,0,1\n',
    "# rows\ng1 1 0 1\ng2 0 1 1  # second\ng3 0 0 0\ng4 1 0 1\n",
    "G = [1 0 1; 0 1 1\n 0 0 0; 1 0 1];",
    "G =\n\n   1.0000   0   1\n 0 1 1\n 0 0 0\n 1 0 1\n",
    str(np.array(G, float)),
    json.dumps(G),
    json.dumps({"G": ["101", "011", "000", "101"]}, indent=2),
    saved(np.savetxt).decode(),
]


@pytest.mark.parametrize("text", TEXTS)
def test_matrices_read_alike(text):
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"):
        assert [matrix.tolist() for _, matrix in parse_matrices(text.encode(encoding))] == [G]


def test_numpy_files_and_single_columns():
    assert parse_matrices(saved(np.save))[0][1].tolist() == G
    for text in (b"[[1], [0]]", b"[1; 0]", b"1.0\n0.0"):
        assert parse_matrices(text)[0][1].tolist() == [[1], [0]]


@pytest.mark.parametrize(
    "text",
    [f"{INSTANCE}\r\n\r\n{INSTANCE}", f"[{INSTANCE},{INSTANCE}]", f"# two\n{INSTANCE}\n\ufeff{INSTANCE}"],
)
def test_instances_read_alike(text):
    for encoding in ("utf-8-sig", "utf-16"):
        found = [instance for _, instance in parse_instances(text.encode(encoding))]
        assert found == [Instance(2, [(0, [1]), (1, [0])])] * 2


@pytest.mark.parametrize(
    ("parse", "data", "cause"),
    [
        (parse_matrices, b"title\n1 0 1\n\n1 0\n", "line 4: 2 entries, but line 2 has 3"),
        (parse_matrices, b"0 1 2\n1 0 1\n", "line 1: entry 3 is '2', not 0 or 1"),
        (parse_matrices, b"101\n121\n", "line 2: '2' is not 0 or 1"),
        (parse_matrices, b"1O1\n101\n", "line 1: 'O' is not"),
        (parse_matrices, b"l 0 1\n1 0 1\n", "line 1: entry 1 is 'l'"),
        (parse_matrices, b"1,0,1\n1,,1\n", "line 2: entry 2 is empty"),
        (parse_matrices, b"#DIV/0!,0\n1,0\n", "line 1: entry 1 is '#DIV/0!'"),
        (parse_matrices, b"1,0\n1,#N/A\n", "line 2: entry 2 is '#N/A'"),
        (parse_matrices, b"only a title\n", "no rows"),
        (parse_matrices, b" \n", "empty"),
        (parse_matrices, b'{"G": ["1"]}\n{"G": ["1", "12"]}', "line 2: G, row 1: '2' is not"),
        (parse_matrices, INSTANCE.encode(), "use `hushcast plan`"),
        (parse_matrices, saved(np.save)[:-9], "damaged or cut off"),
        (parse_matrices, saved(np.save).replace(b"(4, 3), }       ", b"(4, 30000000), }"), "too large"),
        (
            parse_instances,
            b"\n" + INSTANCE.replace("[1]", "[0]").encode(),
            "line 2: client 0: wants message 0",
        ),
        (parse_instances, INSTANCE.encode()[:-1], "line 1, column 80: bad JSON"),
        (parse_instances, b'{"messages": 1e12, "clients": []}', "at most 10,000,000"),
        (parse_instances, b"[" * 100_000, "too deep"),
        (parse_instances, b"# nothing", "not an instance"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_faults_name_the_line_and_cause(parse, data, cause):
    with pytest.raises(InputError, match=cause):
        parse(data)


@st.composite
def damaged(draw):
    data = draw(st.sampled_from([*(text.encode() for text in (*TEXTS, INSTANCE)), saved(np.save)]))
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.integers(0, len(data)))
        data = (
            data[:at]
            + draw(st.binary(max_size=3) | st.text('01,;[]"\n\t.e-', max_size=4).map(str.encode))
            + data[at + draw(st.integers(0, 3)) :]
        )
    return data


VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("01x", max_size=3),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.fixed_dictionaries({"wants": inner, "has": inner})
        | st.fixed_dictionaries({"messages": inner | st.just(3), "clients": inner, "G": inner})
    ),
    max_leaves=8,
)


@pytest.mark.parametrize("parse", [parse_instances, parse_matrices])
@settings(max_examples=400)
@given(damaged() | st.binary() | VALUES.map(lambda value: json.dumps(value).encode()))
def test_parsers_raise_only_our_errors(parse, data):
    with contextlib.suppress(InputError):
        assert parse(data)


def run(*arguments, given=None):
    return CliRunner().invoke(cli, arguments, input=given)


def test_plan_prints_json_or_text():
    code = {
        "T": 1,
        "T_k": 1,
        "k": 1,
        "lower_bound": 1,
        "optimal": True,
        "rows": [[0, 1]],
        "reads": [[0], [0]],
    }
    lines = run("plan", "-", "--k", "1", "--json", given=INSTANCE * 2).stdout.splitlines()
    assert list(map(json.loads, lines)) == [code] * 2
    assert "y1 = b0 + b1\n\n  client 0 reads y1" in run("plan", "-", given=INSTANCE).stdout
    assert "2 rows in all" in run("plan", "-", "--exact", given=INSTANCE * 2).stdout


def test_limit_takes_a_file_or_a_rank():
    assert json.loads(run("limit", "-", "--json", given=TEXTS[0]).stdout)["reads"] == [[0], [1], [], [0]]
    assert run("limit", "--rank", "3", "--scheme", "universal").stdout == "100\n010\n001\n111\n"
    label = run("limit", "--rank", "8", "--k", "3").stderr
    assert (
        "scheme covering" in label and "14 rows" in label and "Scheme-1 (--scheme universal) has 17" in label
    )
    assert json.loads(run("limit", "--rank", "9", "--k", "4", "--json").stdout)["T_k"] == 13


def test_failures_are_one_safe_line():
    failed = run("limit", "-", given="1 0\n1 \x1b[2J\n")
    assert (failed.exit_code, failed.stdout, failed.stderr.count("\n")) == (1, "", 1)
    assert "line 2" in failed.stderr and "\x1b" not in failed.stderr
    assert run("limit").exit_code == run("plan", "-", "--k", "0").exit_code == 2
