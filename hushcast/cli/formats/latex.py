"""The cells of a matrix that was copied from a paper's LaTeX source."""

import re
from collections.abc import Iterator, Sequence

from hushcast.errors import InputError

_ENVIRONMENT = r"\{(?:\w*matrix\*?|array|tabular)\}"
_BEGIN = re.compile(r"\\begin" + _ENVIRONMENT + r"(?:\[\w\])?(?:\{[lcr| ]+\})?")
_END = re.compile(r"\\end" + _ENVIRONMENT)
_ROW_END = re.compile(r"\\\\(?:\[[-\w.]*\])?")  # perhaps with extra space, as in \\[2pt]
_STAR = re.compile(r"\\(?:star|ast|times)\b")
_DECORATION = re.compile(r"\\(?:hline|(?:top|mid|bottom)rule|mathbf|mathrm|textbf|text|bf)\b|[{}$]")
_ONLY_ENTRIES = re.compile(r"[01*&,\s\\]+")


def has_matrix(lines: Sequence[str]) -> bool:
    """Whether a text has an environment that holds a matrix."""
    return any("\\begin" in line and _BEGIN.search(line) for line in lines)


def rows(lines: Sequence[str]) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the line that it starts on. The formula around the matrix is skipped."""
    text = _STAR.sub("*", "\n".join(line.partition("%")[0] for line in lines))
    before, *bodies = _BEGIN.split(text)
    if not bodies:
        return
    number = 1 + before.count("\n")
    if len(bodies) > 1:
        second = number + bodies[0].count("\n")
        raise InputError(f"line {second}: a second matrix starts here; give each a file of its own")
    body, *after = _END.split(bodies[0], maxsplit=1)
    if not after:
        raise InputError(f"line {number}: the matrix has no \\end; is the file cut off?")
    _refuse_stray_rows(before, first_line=1)
    _refuse_stray_rows(after[0], first_line=number + body.count("\n"))
    for row in _ROW_END.split(_DECORATION.sub("", body)):
        cells = [cell.strip() for cell in row.split("&")]
        if any(cells):
            leading_space = row[: len(row) - len(row.lstrip())]
            yield number + leading_space.count("\n"), cells
        number += row.count("\n")


def _refuse_stray_rows(outside: str, first_line: int) -> None:
    for number, line in enumerate(outside.split("\n"), first_line):
        if _ONLY_ENTRIES.fullmatch(line) and set(line) & set("01*"):
            raise InputError(f"line {number}: this row is outside the matrix; move it in, or delete it")
