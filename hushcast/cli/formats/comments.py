"""Find the comments in a text. They start with #, % or ```, but a name such as `PC #1` may hold those too."""

import re

from hushcast.cli.formats.entries import SPREADSHEET_ERROR, entry, holds_a_row, is_data, words

# A cell in quotes is matched only to be passed over.
_MARK = re.compile(r"""(?:^|(?<=[,;\t ]))"(?:[^"]|"")*+"|(?P<mark>#|(?<!\d)%|```)""")
_SEPARATOR = re.compile(r"[,;\t|]")
_LETTER = re.compile(r"[^\W\d]")


def uncommented(text: str) -> list[str]:
    """The lines of a text, without their comments."""
    return [line if line.isdigit() else _without_comment(line) for line in text.split("\n")]


def _without_comment(line: str) -> str:
    for found in _MARK.finditer(line):
        if found["mark"] and not SPREADSHEET_ERROR.match(line, found.start()):
            before = line[: found.start()]
            after = line[found.end() :]
            if _starts_comment(before, after):
                return before
    return line


def _starts_comment(before: str, after: str) -> bool:
    """Whether a mark between these two parts of a line starts a comment, and is not part of a name."""
    earlier = words(before)
    is_latex_or_code = "\\" in before or before.rstrip().endswith("[")
    if not earlier or is_latex_or_code:
        return True
    if _may_be_label(earlier) and len(words(after)) > 1 and holds_a_row(after):
        return False
    if holds_a_row(before) or is_data(earlier[-1]):
        return True
    is_in_header = _SEPARATOR.search(before + after) and after[:1].strip()
    return before[-1].isspace() and not is_in_header


def _may_be_label(start: list[str]) -> bool:
    """Whether the first words of a line hold a name, and do not end as a row does."""
    has_name = any(_LETTER.search(word) and not is_data(word) for word in start)
    return has_name and not all(map(entry, start[-2:]))
