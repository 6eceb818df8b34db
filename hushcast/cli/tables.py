"""A matrix of 0 and 1 from text, as people, spreadsheets, numpy and MATLAB write it.

Lines of words above the first row are titles or headers. Below it every line must be a row, so that
a slip of the finger is an error and never a row that silently goes missing.
"""

import functools
import re
from collections.abc import Iterator

from hushcast.coding.arguments import shown
from hushcast.coding.matrices import check_size
from hushcast.errors import InputError

_NUMBER = re.compile(r"[-+]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
# A spreadsheet's errors, such as #N/A and #DIV/0!, are wrong entries and no comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#+[,;\t])|(?<!\d)%|```")
_WORDS = {"false": "0", "true": "1"}
_SURE_COUNT = 4  # 0 1 2 may be a row with a slip, but 0 1 2 3 counts columns or rows
_NOISE = str.maketrans("[]", "  ", "\"'\ufeff\u200b\x1a")


def rows(text: str) -> list[str]:
    """The rows, as strings of 0 and 1."""
    table: list[tuple[int, list[str]]] = []
    indexed = False
    for number, cells in _lines(text):
        if table or not _is_heading(cells):
            table.append((number, cells))
        else:
            indexed = not cells[0]  # pandas and R leave the corner above their row numbers empty
    if all(len(cells) > 1 for _, cells in table) and _labelled([cells[0] for _, cells in table], indexed):
        table = [(number, cells[1:]) for number, cells in table]
    found: list[str] = []
    for number, cells in table:
        try:
            found.append(_row(cells))
            if len(found[-1]) != len(found[0]):
                raise InputError(f"{len(found[-1])} entries, but line {table[0][0]} has {len(found[0])}")
            check_size(len(found), len(found[0]), "G")
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
    return found


def _lines(text: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line that has any, with its number."""
    bracketed = False
    for number, line in enumerate(text.split("\n"), 1):
        if line.isdigit():
            yield number, [line]
            continue
        line = _COMMENT.split(line, maxsplit=1)[0]
        if opening := re.match(r"\s*(\w+\s*=\s*)?\[(?=[\s\d[]|$)", line):
            bracketed, line = True, line[opening.end() :]
        # Between the brackets of numpy or MATLAB, a line may hold several rows.
        for piece in re.split(r";|\],?", line) if bracketed else [line]:
            if cells := _cells(piece.translate(_NOISE)):
                yield number, cells


def _cells(line: str) -> list[str]:
    # Beside semicolons or tabs, a comma is a decimal point.
    separator = next((mark for mark in ";\t,|" if mark in (line.strip() if mark == "\t" else line)), None)
    cells = [cell.strip() for cell in line.split(separator)]
    if separator == "\t" and any(cell.endswith(",") for cell in cells):
        return _cells(line.replace("\t", " "))
    while cells and not cells[-1]:
        cells.pop()
    if separator and len(cells) == 1:
        return _cells(cells[0])
    return cells


@functools.lru_cache(maxsize=256)
def _bit(cell: str) -> str | None:
    """The digit for any spelling of 0 or 1. Plain digits such as 01 are no spelling of one bit."""
    if _NUMBER.fullmatch(cell) and (len(cell) == 1 or not cell.isdigit()):
        return {0.0: "0", 1.0: "1"}.get(float(cell.replace(",", ".")))
    return _WORDS.get(cell.lower())


def _counts_up(cells: list[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    return any(cells == [str(first + i) for i in range(len(cells))] for first in (0, 1))


def _is_heading(cells: list[str]) -> bool:
    """Whether a line above the first row is a title or a header."""
    filled = [cell for cell in cells if cell]
    if filled[0].startswith("#"):
        return False
    # An empty corner counts towards the length, as one more sign of a header.
    signs = len(filled) if cells[0] else len(filled) + 1
    if _counts_up(filled) and signs >= _SURE_COUNT:
        return True
    if all(_NUMBER.fullmatch(cell) for cell in filled) or _bit(filled[0]):
        return False
    if len(filled) <= 2 and _is_mostly_digits(filled[-1]):
        return False  # a row with no separators, perhaps with a label or a slip
    entries = [cell for cell in filled if _bit(cell)]
    return len(entries) <= len(filled) / 2


def _is_mostly_digits(cell: str) -> bool:
    digits = cell.count("0") + cell.count("1")
    return len(cell) > 2 and digits > len(cell) / 2


def _labelled(column: list[str], indexed: bool) -> bool:
    """Whether a first column names or counts the rows."""
    if not any(cell.isdigit() or _NUMBER.fullmatch(cell) or _bit(cell) for cell in column):
        return True
    return _counts_up(column) and (indexed or len(column) >= _SURE_COUNT)


def _row(cells: list[str]) -> str:
    if len(cells) == 1 and not _bit(cells[0]):
        if wrong := cells[0].strip("01"):
            raise InputError(f"{shown(wrong[0])} is not 0 or 1")
        return cells[0]
    digits = [_bit(cell) or "?" for cell in cells]
    if "?" in digits:
        place = digits.index("?")
        cause = f"is {shown(cells[place])}, not 0 or 1" if cells[place] else "is empty"
        raise InputError(f"entry {place + 1} {cause}")
    return "".join(digits)
