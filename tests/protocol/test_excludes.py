"""What patterns match, files of them as people save them, and patterns that are slips."""

import pytest

from hushcast import InputError
from hushcast.client.planning.policy import Policy
from hushcast.protocol import limits
from hushcast.protocol.excludes import Excludes

LINES = ["# notes", "", "*.log  ", "caf\u00e9/", "!keep.log"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_file_is_read_however_it_was_saved(tmp_path, encoding, line_end):
    (tmp_path / "patterns").write_bytes(line_end.join(LINES).encode(encoding))
    excludes = Excludes.from_options("!other.log", tmp_path / "patterns")
    names = ["a.log", "keep.log", "other.log", "caf\u00e9", "cafe\u0301", "# notes"]
    assert [name for name in names if excludes.matches(name, is_folder=True)] == ["a.log", *names[3:5]]


def test_a_file_in_a_code_page_is_refused(tmp_path):
    (tmp_path / "patterns").write_bytes("\n".join(LINES).encode("cp1252"))
    with pytest.raises(InputError, match="save it as UTF-8"):
        Excludes.from_options((), tmp_path / "patterns")


def test_all_files_count_in_order(tmp_path):
    files = [tmp_path / "first", tmp_path / "second"]
    files[0].write_text("*.log")
    files[1].write_text("!keep.log")
    options = Policy.from_arguments("c", iter(files))
    assert options.excludes.patterns_for(None) == ["*.log", "!keep.log", "c"]
    assert options.own_paths == tuple(files)


@pytest.mark.parametrize("files", ["", [""]])
def test_an_empty_path_is_refused(files):
    with pytest.raises(InputError, match="is empty"):
        Excludes.from_options((), files)


@pytest.mark.parametrize(
    ("line", "matched", "other"),
    [
        ("log[[:digit:]]", "log1", "logd]"),
        ("a[!x]b", "a-b", "a/b"),
        ("[\\]]", "]", "\\]"),
        ("[z-a]", "z", "a"),
        ("caf??", "caf\u00e9", "cafe"),
        ("cafe*", "cafe\u0301", "caf\u00e9"),
        ("a**/b", "ab", "axb"),
        ("a\\  ", "a ", "a"),
        ("\\#a", "#a", "a"),
        ("Icon[\r]", "Icon\r", "Icon"),
        ("Icon\r\r", "Icon\r", "Icon"),
        ("Icon[^!-~]", "Icon\r", "Icons"),
        ("*.synctex(busy)", "a.synctex(busy)", "a.synctexbusy"),
    ],
)
def test_a_line_means_what_it_means_to_git(tmp_path, caplog, line, matched, other):
    (tmp_path / "patterns").write_bytes(f"# notes\n{line}\n".encode())
    excludes = Excludes.from_options((), tmp_path / "patterns")
    assert excludes.matches(matched, is_folder=False) and not excludes.matches(other, is_folder=False)
    assert not caplog.messages


@pytest.mark.parametrize("line", ["!", "/", "a\\", "a[", "[[:a:]]", "[/]", "./a", "a//b", "a\t", "a\r\r"])
def test_a_line_that_is_a_slip_gets_a_warning(tmp_path, caplog, line):
    (tmp_path / "patterns").write_bytes(f"b\n{line}\n".encode())
    excludes = Excludes.from_options((), tmp_path / "patterns")
    assert [name for name in ("a", "a[", "a\\", "b") if excludes.matches(name, is_folder=True)] == ["b"]
    assert len(caplog.messages) == 1


@pytest.mark.parametrize("pattern", ["a\0", "a\nb", "\ud800", "./a", "x" * 5000])
def test_an_argument_that_cannot_be_used_is_refused(pattern):
    with pytest.raises(InputError, match="pattern"):
        Excludes.from_options(pattern, None)


@pytest.mark.parametrize(
    ("pattern", "name"), [("*a" * 100 + "*b", "a" * 250), ("**/a*/" * 100 + "b", "aa/" * 500 + "a")]
)
def test_many_stars_do_not_make_a_match_endless(pattern, name):
    excludes = Excludes([pattern])
    assert not excludes.matches(name, is_folder=False) and excludes.matches(name[:-1] + "b", is_folder=False)


def test_a_scope_is_told_the_patterns_for_any_spelling_of_it():
    told = ["/cafe*/a", "/caf???/a", "cafe\u0301/a", "c**/a", "[c/]*/a"]
    assert Excludes([*told, "/exams*/a", "th\u00e9/a"]).patterns_for(["caf\u00e9/a"]) == told


@pytest.mark.parametrize(
    ("pattern", "right"),
    [
        ("{top}/link/tmp", "/tmp"),
        ("!{top}/library/new/*.log", "!/new/*.log"),
        ("~/library/tmp/", "/tmp/"),
        ("link/tmp", "/tmp"),
        ("link/new", None),
        ("{top}/library2/tmp", None),
        ("/tmp", None),
    ],
)
def test_a_path_into_the_top_folder_gets_a_warning(tmp_path, monkeypatch, caplog, pattern, right):
    (tmp_path / "library/tmp").mkdir(parents=True)
    (tmp_path / "link").symlink_to("library")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    Excludes([pattern.format(top=tmp_path)]).warn_of_paths_into("link")
    assert [each.rpartition("write ")[2] for each in caplog.messages] == ([f"'{right}'"] if right else [])


def test_a_folder_named_like_the_top_folder_gets_no_warning(tmp_path, monkeypatch, caplog):
    for name in ("library/tmp", "library/library/tmp"):
        (tmp_path / name).mkdir(parents=True)
    monkeypatch.chdir(tmp_path)
    Excludes(["library/tmp"]).warn_of_paths_into("library")
    assert not caplog.messages


def test_there_is_a_limit_on_patterns(monkeypatch):
    monkeypatch.setattr(limits, "EXCLUDES", 2)
    with pytest.raises(InputError, match="over 2 patterns"):
        Excludes(["a", "b", "# not counted", "c"])
