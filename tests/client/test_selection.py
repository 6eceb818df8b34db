import pytest

from hushcast import InputError
from hushcast.client.selection import select
from hushcast.protocol.catalogue import Entry

NAMES = ["a.txt", "a[1]", "a1", "café", "docs/a.txt", "docs/deep/b.md", "docs2/c.md"]
CATALOGUE = [Entry(number, name, 1, 0, False, "") for number, name in enumerate(NAMES)]


@pytest.mark.parametrize(
    ("patterns", "names"),
    [
        (["."], NAMES),
        (["./a.txt", "a.txt"], ["a.txt"]),
        (["a[1]"], ["a[1]"]),
        (["cafe\u0301"], ["café"]),
        (["docs/"], ["docs/a.txt", "docs/deep/b.md"]),
        (["*.md"], ["docs/deep/b.md", "docs2/c.md"]),
        (["docs/**/*.txt"], ["docs/a.txt"]),
    ],
)
def test_files_folders_and_globs(patterns, names):
    assert [entry.name for entry in select(CATALOGUE, patterns)] == names


@pytest.mark.parametrize(
    ("pattern", "hint"),
    [
        ("B.MD", "did you mean 'docs/deep/b.md'"),
        ("docs/deep/d.md", "did you mean 'docs/deep/b.md'"),
        ("zzz", "hushcast ls"),
        ("", "hushcast ls"),
    ],
)
def test_no_match_gets_a_hint(pattern, hint):
    with pytest.raises(InputError, match=hint):
        select(CATALOGUE, ["a.txt", pattern])
