"""A matrix of 0, 1 and stars from text, as people, spreadsheets, numpy, MATLAB and LaTeX write it.

`cells` cuts the text up, and `margins` finds where the data starts. From there on every line must be
a row, so that a slip of the finger is an error and never a row that silently goes missing.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hushcast.cli.formats import cells, margins
from hushcast.cli.formats.cells import Line
from hushcast.cli.formats.entries import entry, is_number, words
from hushcast.coding.arguments import shown
from hushcast.coding.matrices import check_size, spell
from hushcast.errors import InputError

_NUMBERED_LABEL = re.compile(r"#\d")


class Table(NamedTuple):
    """A matrix as a file gives it, with the names that its margins hold, if any."""

    rows: list[str]  # each with a 0, 1 or * for every entry
    line_numbers: list[int]  # of the rows
    row_names: list[str] | None
    column_names: list[str] | None


def parse(text: str) -> Table:
    """The table in a text. It has no rows if the text holds only titles."""
    lines = list(cells.lines(text))
    start = margins.first_row(lines)
    header = lines[start - 1] if start else None
    body = lines[start:]
    row_names = None
    if margins.has_labels(body, header):
        labels = [line.cells[0] for line in body]
        row_names = labels if margins.are_names(labels) else None
        body = [line._replace(cells=line.cells[1:]) for line in body]
    rows = _spell_rows(body)
    if row_names:
        _refuse_skipped_rows(text, body[0].number, len(rows[0]))
    column_names = _column_names(header, len(rows[0]), row_names) if header and rows else None
    return Table(rows, [line.number for line in body], row_names, column_names)


def _refuse_skipped_rows(text: str, first_row: int, width: int) -> None:
    """In a table with labels, no line that ends like a row may pass for a title.

    Nor may `#1,1,0` pass for a comment: its label could be #1.
    """
    for number, line in enumerate(text.split("\n"), 1):
        is_title = number < first_row and not line.lstrip().startswith(("#", "%"))
        if is_title or _NUMBERED_LABEL.match(line):
            label = words(line)[:-width]
            entries = words(line)[-width:]
            if label and width > 1 and all(map(entry, entries)):
                raise InputError(
                    f"line {number}: if this is a row, put its label in double quotes; "
                    "if not, start it with # and a space"
                )


def _column_names(header: Line, width: int, row_names: list[str] | None) -> list[str] | None:
    """The names in a header, which may have one more cell for the corner."""
    names = header.cells[-width:]
    if len(header.cells) not in (width, width + 1) or not margins.are_names(names):
        return None
    # Words with only spaces between them may be a title, unless the rows bear the same names.
    return names if header.delimited or set(names) == set(row_names or ()) else None


def _spell_rows(body: Sequence[Line]) -> list[str]:
    rows: list[str] = []
    for line in body:
        try:
            row = _spell_row(line.cells)
        except InputError as error:
            raise InputError(f"line {line.number}: {error}{_cure(line, is_first=not rows)}") from None
        if rows and len(row) != len(rows[0]):
            raise InputError(
                f"line {line.number}: {len(row)} entries, but line {body[0].number} has {len(rows[0])}"
            )
        rows.append(row)
        check_size(len(rows), len(row), f"line {line.number}: the matrix")
    return rows


def _cure(line: Line, is_first: bool) -> str:
    """Advice for a line that is no row. A line that may be a client's must never be advised away."""
    if all(map(entry, line.cells[-2:])):
        has_name = not all(is_number(cell) or entry(cell) for cell in line.cells if cell)
        return "; if that is part of a label, put the whole label in double quotes" if has_name else ""
    entries = sum(bool(entry(cell)) for cell in line.cells)
    return "; if the line is a title or a header, start it with #" if is_first and entries < 2 else ""


def _spell_row(row: list[str]) -> str:
    if "..." in row:
        raise InputError("'...' leaves out part of the matrix; write it all, as numpy.savetxt does")
    if len(row) == 1 and not entry(row[0]):
        return spell(row[0])  # the entries have nothing between them
    spelt = []
    for place, cell in enumerate(row, 1):
        value = entry(cell)
        if value is None:
            cause = f"is {shown(cell)}, not 0 or 1" if cell else "is empty"
            raise InputError(f"entry {place} {cause}")
        spelt.append(value)
    return "".join(spelt)
