"""Cut the text of a table into lines of cells, as spreadsheets, numpy, MATLAB and LaTeX lay it out."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from hushcast.cli.formats import latex
from hushcast.cli.formats.comments import uncommented
from hushcast.cli.formats.entries import entry, is_number
from hushcast.errors import InputError

# Beside semicolons or tabs, a comma is a decimal point, so they come first.
_SEPARATORS = ";\t,|"
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\x1a")
_WITHOUT_BRACKETS = str.maketrans("[]", "  ")
_NAME_WITH_BRACKETS = re.compile(r"[^\[\]]+(\[[^\[\]]*\][^\[\]]*)+")  # such as pc[1]
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|"")*+"(?=[,;\t]|$)', re.MULTILINE)
_NO_MORE_CELLS = re.compile(r"[,;\t]*$", re.MULTILINE)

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


def lines(text: str) -> Iterator[Line]:
    """Each row, title or header that has a filled cell."""
    written = uncommented(_with_cells_on_one_line(text.translate(_INVISIBLE)))
    if latex.has_matrix(written):
        for number, cells in latex.rows(written):
            yield Line(number, cells, delimited=True)
        return
    rows = [(number, row, _likeliest_separators(row)) for number, row in _rows(written)]
    use = Counter(separators[0] for _, _, separators in rows if len(separators) == 1)
    for number, row, separators in rows:
        try:
            cells, delimited = _split(row, max(separators, key=use.__getitem__, default=None))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}") from None
        if cells:
            yield Line(number, cells, delimited)


def _with_cells_on_one_line(text: str) -> str:
    """Replace line breaks inside quotes by spaces. Blank lines keep the numbers of later lines right."""

    def join(cell: re.Match[str]) -> str:
        starts_line = text[cell.start() - 1 : cell.start()] in ("", "\n")
        is_pasted_matrix = starts_line and _NO_MORE_CELLS.match(text, cell.end())
        return cell[0] if is_pasted_matrix else cell[0].replace("\n", "\r")

    joined = _QUOTED_CELL.sub(join, text)
    if "\r" not in joined:
        return text
    return "\n".join(line.replace("\r", " ") + "\n" * line.count("\r") for line in joined.split("\n"))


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


def _likeliest_separators(row: str) -> list[str]:
    """Of the marks in a row, those that cut it into the most entries. The others are part of some name."""
    unquoted = (_QUOTED_CELL.sub('""', row) if '"' in row else row).strip()
    marks = [mark for mark in _SEPARATORS if mark in unquoted]
    if len(marks) <= 1:
        return marks
    entries = {mark: sum(bool(entry(_bare(cell))) for cell in row.split(mark)) for mark in marks}
    return [mark for mark in marks if entries[mark] == max(entries.values())]


def _split(row: str, separator: str | None) -> tuple[list[str], bool]:
    """A row's cells, without empty ones at the end, and whether a mark parts them."""
    if separator is None:
        if _QUOTED_CELL.fullmatch(row.strip()):
            return _split_again(row.strip()[1:-1])
        return [bare for cell in row.split() for bare in _bare(cell).split()], False
    cells = [_bare(cell) for cell in next(csv.reader([row], delimiter=separator, skipinitialspace=True))]
    if separator == "\t" and any(cell.endswith(",") and entry(cell[:-1]) for cell in cells):
        return _split_again(row.replace("\t", " "))  # the tabs only pad the commas
    while cells and not cells[-1]:
        cells.pop()
    if len(cells) == 1 and len(cells[0]) < len(row):
        return _split_again(cells[0])  # the whole row was pasted into one cell of a spreadsheet
    return cells, True


def _split_again(row: str) -> tuple[list[str], bool]:
    return _split(row, next(iter(_likeliest_separators(row)), None))


def _bare(cell: str) -> str:
    """A cell without the spaces, quotes and brackets around it."""
    cell = cell.strip()
    if len(cell) <= 1 and cell.isalnum():
        return cell
    if not _NAME_WITH_BRACKETS.fullmatch(cell):
        cell = cell.translate(_WITHOUT_BRACKETS).strip()
    unquoted = cell.strip("\"' ")
    is_name_with_a_quote = unquoted and cell[0] != cell[-1] and not (is_number(unquoted) or entry(unquoted))
    return cell if is_name_with_a_quote else unquoted
