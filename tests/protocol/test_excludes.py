"""Files of patterns as people save them, and patterns that cannot be used."""

import pytest

from hushcast import InputError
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


@pytest.mark.parametrize("pattern", ["!", "/", "a\\", "a\0", "a\nb", "[z-a]", "./a", "x" * 5000])
def test_a_pattern_that_could_match_nothing_is_refused(pattern):
    with pytest.raises(InputError, match="pattern"):
        Excludes([pattern])


def test_there_is_a_limit_on_patterns(monkeypatch):
    monkeypatch.setattr(limits, "EXCLUDES", 2)
    with pytest.raises(InputError, match="over 2 patterns"):
        Excludes(["a", "b", "# not counted", "c"])
