"""Names in the margins of a CSV file. No client may go missing, whatever its label holds."""

import contextlib
import csv
import io

import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast import InputError
from hushcast.cli.formats.problems import parse_instances
from hushcast.cli.group import cli
from hushcast.coding import as_instance

ROWS = [["1", "*", "0"], ["0", "1", "*"], ["*", "0", "1"]]
RING = as_instance(["1*0", "01*", "*01"])

# Each starts and ends like a name, and has anything in between.
NAMES = st.builds(
    "{}{}{}".format,
    st.sampled_from(["PC", "Room", "é"]),
    st.text(" #%,;|\t\n\"'012a-", max_size=6),
    st.sampled_from(["left", "a1", "2"]),
)


def written(labels, header=("a", "b", "c"), **options):
    file = io.StringIO()
    csv.writer(file, **options).writerows(
        [["client", *header], *([label, *row] for label, row in zip(labels, ROWS, strict=True))]
    )
    return file.getvalue()


def read(text):
    [(_, instance)] = parse_instances(text.encode())
    return instance


def client_names(instance):
    return [client.name for client in instance.real_clients()]


@pytest.mark.parametrize(
    "label",
    [
        "PC #1",
        "PC#1",
        "PC;1",
        "PC\t1",
        "PC|1",
        "PC %1",
        "Room 1, left",
        "Room 101 #2",
        "Room 12 34 #2",
        "O'Brien",
        "pc[1]",
        '19" rack',
    ],
)
@pytest.mark.parametrize("delimiter", ",;\t")
@pytest.mark.parametrize("place", range(3))
def test_a_label_is_read_whole(label, delimiter, place):
    labels = ["pc1", "pc2", "pc3"]
    labels[place] = label
    instance = read(written(labels, delimiter=delimiter))
    assert (instance, client_names(instance), instance.message_names) == (RING, labels, ("a", "b", "c"))


@pytest.mark.parametrize(
    "header", [("file #1", "file #2", "file #3"), ("C#", "F#", "Go"), ("a;b", "c, d", "e")]
)
def test_a_header_is_read_whole(header):
    assert read(written(["p", "q", "r"], header)).message_names == header


def test_comments_are_still_comments():
    text = (
        "# a ring\nclient,a,b,c # names\nPC #1,1,*,0 # was 1,0,0\n#old,1,0,0\npc2,0,1,* #2\npc3,*,0,1,% 1,0\n"
    )
    instance = read(text)
    assert (instance, client_names(instance)) == (RING, ["PC #1", "pc2", "pc3"])
    assert instance.message_names == ("a", "b", "c")


def test_a_label_of_two_lines_keeps_the_line_numbers():
    text = written(["Room 1\nleft", "pc2", "pc3"])
    assert client_names(read(text)) == ["Room 1 left", "pc2", "pc3"]
    with pytest.raises(InputError, match="line 5: entry 2 is '7'"):
        read(text.replace("*,0,1", "*,7,1"))


@pytest.mark.parametrize(
    ("first", "advice"),
    [
        ("Room 1, left", "label in double quotes"),
        ("a, b, c, d", "label in double quotes"),
        ("#1", "double quotes"),
    ],
)
def test_a_doubtful_label_is_refused_with_advice_that_keeps_its_client(first, advice):
    rest = "1,*,0\npc2,0,1,*\npc3,*,0,1\n"
    with pytest.raises(InputError, match=advice):
        read(f"client,a,b,c\n{first},{rest}")
    assert client_names(read(f'client,a,b,c\n"{first}",{rest}')) == [first, "pc2", "pc3"]


@settings(max_examples=300)
@given(st.lists(NAMES, min_size=3, max_size=3), st.sampled_from(",;\t"), st.booleans())
def test_whatever_a_spreadsheet_writes_is_read_or_refused(labels, delimiter, quote_all):
    text = written(labels, delimiter=delimiter, quoting=csv.QUOTE_ALL if quote_all else csv.QUOTE_MINIMAL)
    with contextlib.suppress(InputError):
        assert read(text) == RING


@pytest.mark.parametrize(
    ("encoding", "name"), [("cp1251", "Иван"), ("gbk", "机房"), ("cp932", "ポ表"), ("cp1252", "Zoë™")]
)
def test_names_in_a_code_page_come_with_a_warning(encoding, name):
    text = written([name, "pc2", "pc3"])
    done = CliRunner().invoke(cli, ["plan", "-"], input=text.encode(encoding))
    assert done.stdout.count(" reads ") == 3 and (name in done.stdout) == (encoding == "cp1252")
    assert "not UTF-8, so it was read as Windows-1252" in done.stderr
    clean = CliRunner().invoke(cli, ["plan", "-"], input=text.encode())
    assert name in clean.stdout and clean.stderr == ""


def test_a_whole_matrix_in_one_cell_keeps_its_lines():
    assert read('"A ring\n1 * 0\n0 1 *\n* 0 1",,\n') == RING


def test_a_row_with_a_remark_is_not_called_a_title():
    with pytest.raises(InputError, match=r"line 1: entry 4 is 'checked', not 0 or 1$"):
        read("pc1,1,*,0,checked\npc2,0,1,*,checked\n")
