"""Split a text into its JSON values, which may stand one a line, with comments between them."""

import json
import re
from collections.abc import Iterator
from typing import Any

from hushcast.errors import InputError

# Joined files leave byte-order marks and DOS end-of-file marks in the middle.
_BLANKS_AND_COMMENTS = re.compile(r"(?:[\s\ufeff\x1a]+|(?:#|//).*)*")
_OPENING_LENGTH = 1000  # characters, which are enough to tell one format from another


def opening(text: str) -> str:
    """How the text starts, after any blanks and comments."""
    start = _next_value(text, 0)
    return text[start : start + _OPENING_LENGTH]


def values(text: str) -> Iterator[tuple[int, Any]]:
    """Each JSON value, with the line that it starts on. A list of objects counts as those objects."""
    line = 1
    previous_start = end = 0
    while (start := _next_value(text, end)) < len(text):
        line += text.count("\n", previous_start, start)
        previous_start = start
        value, end = _decode(text, start, line)
        if isinstance(value, list) and value and isinstance(value[0], dict):
            yield from ((line, each) for each in value)
        else:
            yield line, value


def _next_value(text: str, position: int) -> int:
    skipped = _BLANKS_AND_COMMENTS.match(text, position)
    return skipped.end() if skipped else position


def _decode(text: str, start: int, line: int) -> tuple[Any, int]:
    """The value that starts at a position, and the position after it."""
    try:
        return json.JSONDecoder().raw_decode(text, start)
    except json.JSONDecodeError as error:
        fault = "bad JSON"
        if error.lineno != line:
            fault += f", in the value that starts on line {line}"
        raise InputError(f"line {error.lineno}, column {error.colno}: {fault}: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(f"line {line}: the JSON has too long a number or too deep a list") from None
