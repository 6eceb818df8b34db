"""The ways in which people and programs spell a matrix's entries: 0, 1 and the star."""

import functools
import re
from itertools import pairwise

from hushcast.coding.matrices import STAR_SPELLINGS

_NUMBER = re.compile(r"[-+−]?(\d+([.,]\d*)?|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)
_ENTRY_OF_NUMBER = {0.0: "0", 1.0: "1", -1.0: "*"}
_ENTRY_OF_WORD = {"false": "0", "true": "1", **dict.fromkeys(STAR_SPELLINGS, "*")}
_WORD = re.compile(r"[^\s,;|&()\[\]\"']+")

ROW_CHARACTERS = frozenset("01" + STAR_SPELLINGS)
SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|#{1,255}(?=[,;\t]|$))")  # such as #DIV/0!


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


def words(text: str) -> list[str]:
    """The words of a text, whatever parts them."""
    return _WORD.findall(text)


def is_data(word: str) -> bool:
    """Whether a word is a number, an entry, or a run of entries such as 1*0."""
    return is_number(word) or entry(word) is not None or ROW_CHARACTERS.issuperset(word)


def holds_a_row(text: str) -> bool:
    """Whether two words of data follow each other, or the text has such words and no others."""
    flags = [is_data(word) for word in words(text)]
    return flags == [True] or (True, True) in pairwise(flags)
