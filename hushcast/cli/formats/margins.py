"""Tell a table's rows from its margins: the titles and header above them, and the labels on their left.

A margin is skipped, so a mistake here would lose data without a word. Whatever might be data
therefore counts as data, and if it then holds a wrong entry, the user gets an error. Cells that might
be data are numbers, stars, bare marks such as a dash, and words that stand in for an entry.
"""

import re
from collections.abc import Sequence

from hushcast.cli.formats.cells import Line
from hushcast.cli.formats.entries import ROW_CHARACTERS, SPREADSHEET_ERROR, entry, is_number
from hushcast.coding.matrices import STAR_SPELLINGS

_MISSING_VALUES = {"", "na", "n/a", "nan", "null", "none", "nil", "inf", "-inf", "<na>", "star"}
# Each is also a fine name, as in the header x,y,z. They are data only if a line keeps to one family.
_STAND_IN_FAMILIES = [
    family | _MISSING_VALUES
    for family in ({"x", "o", "l", "i"}, {"t", "f"}, {"y", "n"}, {"yes", "no"}, {"on", "off"})
]
_SURE_CHARACTERS = set("01" + STAR_SPELLINGS) - set("xX")  # x is a letter too

_RULE = re.compile(r"[-=_:+]{3,}")  # as under a title, or under a Markdown header
_CAPTION = re.compile(r"\w+ =|[1-9]\d* [x×] ([2-9]|[1-9]\d+)")  # MATLAB's "X =", or a size such as "4 x 3"
_CORNER_WORDS = {"id", "index", "label", "name", "client", "node", "row"}  # above the labels, and never one
_SURE_COUNT = 4  # 0 1 2 may be a row with a slip, but 0 1 2 3 counts columns or rows


def first_row(lines: Sequence[Line]) -> int:
    """The index of the line where the data starts. It is `len(lines)` if there is none."""
    for start, line in enumerate(lines):
        if _looks_like_a_row(line.cells):
            # Now that the shape of a row is known, a line above may turn out to be one too.
            above = (index for index in range(start) if _passes_for(lines[index].cells, line.cells))
            return next(above, start)
    return len(lines)


def has_labels(rows: Sequence[Line], header: Line | None) -> bool:
    """Whether the first cell of every row names or counts that row."""
    if not rows or any(len(row.cells) == 1 for row in rows):
        return False
    column = [row.cells[0] for row in rows]
    if _counts_up(column):
        # pandas and R leave the corner above their row numbers empty.
        empty_corner = header is not None and not header.cells[0] and len(header.cells) == len(rows[0].cells)
        return empty_corner or len(column) >= _SURE_COUNT
    if not any(column):
        return True  # the table starts in a spreadsheet's second column
    if not column[0] and _counts_up(rows[0].cells[1:]):
        return False  # ",0,1" may be a header as well as a row without a label
    return not any(map(_is_data, column)) and not _might_all_be_data(column)


def are_names(cells: Sequence[str]) -> bool:
    """Whether the cells of a margin can serve as names: distinct, and none empty, a number or a rule."""
    if len(set(cells)) < len(cells):
        return False
    return all(cell and not _is_data(cell) and not _RULE.fullmatch(cell) for cell in cells)


def _looks_like_a_row(cells: list[str]) -> bool:
    """Whether a line is data, judged by itself."""
    filled = [cell for cell in cells if cell]
    if SPREADSHEET_ERROR.match(filled[0]) or entry(filled[0]) in ("0", "1"):
        return not _counts_columns(cells)
    if _counts_columns(cells) or _CAPTION.fullmatch(" ".join(filled)):
        return False
    if _might_all_be_data(filled):
        return True
    after_label = filled[1:]
    if _might_all_be_data(after_label) and len(set(after_label)) < len(after_label):
        return True  # a header would not repeat a name
    if len(filled) <= 2 and _is_unseparated_row(filled[-1], alone=len(filled) == 1):
        return True
    entries = [cell for cell in filled if entry(cell)]
    return len(entries) > len(filled) / 2 and any(map(_is_sure_entry, entries))


def _passes_for(cells: list[str], row: list[str]) -> bool:
    """Whether a line has the shape of a given row, and something in it that an entry might be."""
    if len(cells) != len(row):
        return False
    if _counts_columns(cells):
        # Where the rows start with an empty cell too, the line's empty corner shows nothing.
        return not row[0] and len(cells) <= _SURE_COUNT
    if len(row) <= 2 and not entry(row[-1]):
        return len(cells[-1]) == len(row[-1]) and not _SURE_CHARACTERS.isdisjoint(cells[-1])
    is_labelled = len(row) > 2 and not entry(row[0])
    return any(map(_is_sure_entry, cells)) or (is_labelled and _might_all_be_data(cells[1:]))


def _counts_columns(cells: list[str]) -> bool:
    """Whether a line numbers the columns, and goes far enough not to be a row with one slip."""
    filled = [cell for cell in cells if cell]
    if _counts_up(filled):
        needed = _SURE_COUNT if cells[0] else _SURE_COUNT - 1  # an empty corner is one more sign
        return len(filled) >= needed
    corner, *numbers = filled
    if not _counts_up(numbers) or _might_all_be_data([corner]):
        return False
    return "3" in numbers or ("2" in numbers and corner.lower() in _CORNER_WORDS)


def _counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(all(cell == str(count) for count, cell in enumerate(cells, first)) for first in (0, 1))


def _is_unseparated_row(cell: str, alone: bool) -> bool:
    """Whether a cell is a row such as 0110 or 1x0, perhaps with a slip. Beside another, x1 is a name."""
    if alone and ROW_CHARACTERS.issuperset(cell):
        return True
    sure = [character for character in cell if character in _SURE_CHARACTERS]
    return len(cell) > 2 and len(sure) > len(cell) / 2


def _is_sure_entry(cell: str) -> bool:
    return entry(cell) is not None and cell.lower() != "x"


def _is_data(cell: str) -> bool:
    """Whether a cell cannot be a name: it is a number, an entry, a run of entries, or bare marks."""
    if not cell or _RULE.fullmatch(cell):
        return False
    if is_number(cell) or _is_sure_entry(cell) or _SURE_CHARACTERS.issuperset(cell):
        return True
    return bool(SPREADSHEET_ERROR.match(cell)) or not any(character.isalnum() for character in cell)


def _might_all_be_data(cells: Sequence[str]) -> bool:
    words = {cell.lower() for cell in cells if not _is_data(cell)}
    return any(words <= family for family in _STAND_IN_FAMILIES)
