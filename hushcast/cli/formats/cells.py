"""Cut the text of a table into lines of cells, as spreadsheets, numpy, MATLAB and LaTeX lay it out."""

import functools
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hushcast.cli.formats import latex
from hushcast.coding.matrices import STAR_SPELLINGS
from hushcast.errors import InputError

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
_ENTRY_OF_NUMBER = {0.0: "0", 1.0: "1", -1.0: "*"}
_ENTRY_OF_WORD = {"false": "0", "true": "1", **dict.fromkeys(STAR_SPELLINGS, "*")}

# A spreadsheet's errors, such as #N/A and #DIV/0!, are wrong entries and no comments.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]|#{1,255}[,;\t])|(?<!\d)%|```")
_NOISE = str.maketrans("[]", "  ", "\"'\ufeff\u200b\x1a")

# What stands before the first bracket in `[`, `G = [` and `G = np.array([`, and after the last.
# A word in brackets is a title.
_BEFORE_BRACKETS = re.compile(r"\s*(\w+\s*=\s*)?([\w.]+\(\s*)?(?=\[(true|false|(?![a-z]{2})))", re.IGNORECASE)
_AFTER_BRACKETS = re.compile(r"\b(dtype|order)=[\w.'\"]+|\bshape=\([\d, ]*\)|\)")
_BRACKET_OR_SEMICOLON = re.compile(r"([\[\];])")
_ROW_DEPTH = 2  # in [[1 0], [0 1]], each row is this many brackets deep


class Line(NamedTuple):
    """The cells of one row, title or header."""

    number: int  # in the file, counted from 1
    cells: list[str]
    delimited: bool  # whether a mark such as a comma parts the cells, and not just spaces


def is_number(cell: str) -> bool:
    """Whether a cell is a number, in any spelling."""
    return cell.isdigit() or bool(_NUMBER.fullmatch(cell))


@functools.lru_cache(maxsize=256)
def entry(cell: str) -> str | None:
    """A 0, 1 or * for any spelling of that entry. Plain digits such as 01 are not one entry."""
    if cell.isdigit():
        return cell if cell in ("0", "1") else None
    if _NUMBER.fullmatch(cell):
        return _ENTRY_OF_NUMBER.get(float(cell.replace(",", ".").replace("−", "-")))
    return _ENTRY_OF_WORD.get(cell.lower())


def uncommented(text: str) -> list[str]:
    """The lines of a text, without their comments."""
    return [line if line.isdigit() else _COMMENT.split(line, maxsplit=1)[0] for line in text.split("\n")]


def lines(text: str) -> Iterator[Line]:
    """Each row, title or header that has a filled cell."""
    written = uncommented(text)
    if latex.has_matrix(written):
        for number, cells in latex.rows(written):
            yield Line(number, cells, delimited=True)
        return
    for number, row in _rows(written):
        cells, delimited = _split(row.translate(_NOISE))
        if cells:
            yield Line(number, cells, delimited)


def _rows(written: Iterable[str]) -> Iterator[tuple[int, str]]:
    """The text of each row, with its line. Up to the first bracket, a line is a row."""
    brackets = None
    for number, line in enumerate(written, 1):
        if before := _BEFORE_BRACKETS.match(line):
            brackets = brackets or _Brackets()
            line = line[before.end() :]
        if brackets:
            yield from brackets.rows_ending_on(number, _AFTER_BRACKETS.sub(" ", line))
        else:
            yield number, line
    if brackets:
        brackets.check_closed()


class _Brackets:
    """Follows the brackets of numpy or MATLAB, where a line may hold several rows, or only part of one."""

    def __init__(self) -> None:
        self._open_since: list[int] = []  # the line of each bracket that is still open
        self._nested = False
        self._row_pieces: list[str] = []
        self._row_line = 0

    def rows_ending_on(self, number: int, line: str) -> Iterator[tuple[int, str]]:
        """Take in one more line, and give the rows that it completes."""
        for token in _BRACKET_OR_SEMICOLON.split(line):
            if token == ";" and len(self._open_since) == _ROW_DEPTH:
                raise InputError(
                    f"line {number}: inside inner brackets, a ; may part entries or rows; "
                    "write commas between entries, and each row in brackets of its own"
                )
            if token in ("[", "]", ";"):
                yield from self._end_row()
            elif token.strip():
                self._row_line = self._row_line or number
                self._row_pieces.append(token)
            if token == "[":
                self._open(number)
            elif token == "]" and self._open_since:
                self._open_since.pop()
        # numpy wraps a long row, so a row in brackets of its own goes on until they close.
        if len(self._open_since) < _ROW_DEPTH:
            yield from self._end_row()

    def check_closed(self) -> None:
        """Refuse a text that ends inside brackets."""
        if self._open_since:
            raise InputError(f"line {self._open_since[-1]}: a [ is never closed; is the file cut off?")

    def _open(self, number: int) -> None:
        if self._nested and not self._open_since:
            raise InputError(f"line {number}: a second matrix starts here; give each a file of its own")
        self._open_since.append(number)
        if len(self._open_since) > _ROW_DEPTH:
            raise InputError(f"line {number}: the brackets are too deep for a matrix")
        if len(self._open_since) == _ROW_DEPTH:
            self._nested = True

    def _end_row(self) -> Iterator[tuple[int, str]]:
        if self._row_pieces:
            yield self._row_line, " ".join(self._row_pieces)
        self._row_pieces = []
        self._row_line = 0


def _split(row: str) -> tuple[list[str], bool]:
    """A row's cells, without empty ones at the end, and whether a mark parts them."""
    separator = _separator(row)
    cells = [cell.strip() for cell in row.split(separator)]
    if separator == "\t" and any(cell.endswith(",") for cell in cells):
        return _split(row.replace("\t", " "))  # the tabs only pad the commas
    while cells and not cells[-1]:
        cells.pop()
    if separator and len(cells) == 1:
        return _split(cells[0])  # the whole row was pasted into one cell of a spreadsheet
    return cells, separator is not None


def _separator(row: str) -> str | None:
    """The mark between a row's cells, or None for spaces."""
    # Beside semicolons or tabs, a comma is a decimal point, so they come first.
    for mark in ";\t,|":
        if mark in row.strip():
            return mark
    return None
