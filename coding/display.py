"""Matrices as text for people, cut short where they are large."""

from collections.abc import Collection, Sequence
from typing import Any

from numpy.typing import NDArray

from hushcast.coding.matrices import STAR

MOST_LINES = 8  # of a list or a matrix, besides the marked ones
MARK = "<"
_LONGEST_LABEL = 16


def excerpt(lines: Sequence[str], marked: Collection[int] = ()) -> list[str]:
    """The first lines and the marked ones. Each run of others is replaced by its count."""
    kept = {*range(min(len(lines), MOST_LINES)), *sorted(marked)[:MOST_LINES]}
    shown: list[str] = []
    start = 0
    for index in [*sorted(kept), len(lines)]:
        left_out = index - start
        if left_out == 1:
            shown.append(_with_mark(lines[start], start in marked))
        elif left_out:
            shown.append(f"... {left_out:,} more")
        shown += [_with_mark(line, index in marked) for line in lines[index : index + 1]]
        start = index + 1
    return shown


def matrix_lines(
    matrix: NDArray[Any],
    rows: Sequence[str],
    columns: Sequence[str],
    width: int,
    marked: Collection[int] = (),
) -> list[str]:
    """A matrix with its labels, in lines of at most `width`. Column labels that do not fit are left out."""
    rows = list(map(shortened, rows))
    columns = list(map(shortened, columns))
    margin = max(map(len, rows), default=0) + 1
    room = width - margin - len(_with_mark("", True))
    entries = [["*" if entry == STAR else str(entry) for entry in row[:room].tolist()] for row in matrix]
    if len(header := " ".join(columns)) <= room:
        body = [" ".join(map(str.rjust, row, map(len, columns))) for row in entries]
    elif len(columns) <= room:
        header = f"{columns[0]} to {columns[-1]}"
        body = ["".join(row) for row in entries]
    else:
        fitting = room - len("...")
        header = f"the first {fitting} of {len(columns):,} columns"
        body = ["".join(row[:fitting]) + "..." for row in entries]
    labelled = [label.ljust(margin) + row for label, row in zip(rows, body, strict=True)]
    return [" " * margin + header, *excerpt(labelled, marked)]


def row_label(index: int, letter: str = "y") -> str:
    """What people are shown for a row. Rows count from 1 there, as in the paper, and from 0 in JSON."""
    return f"{letter}{index + 1}"


def row_labels(count: int, letter: str = "y") -> list[str]:
    return [row_label(index, letter) for index in range(count)]


def _with_mark(line: str, is_marked: bool) -> str:
    return f"{line} {MARK}" if is_marked else line


def shortened(label: str) -> str:
    return label if len(label) <= _LONGEST_LABEL else label[: _LONGEST_LABEL - 2] + ".."
