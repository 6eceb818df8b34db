"""Split a text into its JSON values, which may stand one a line, with comments between them."""

import json
import re
from collections.abc import Iterator
from typing import Any

from hushcast.coding.arguments import shown
from hushcast.errors import InputError

# Joined files leave byte-order marks and DOS end-of-file marks in the middle, and Markdown its fences.
_BLANKS_AND_COMMENTS = re.compile(r"(?:[\s\ufeff\x1a]+|(?:#|//|```).*)*")
_OBJECT_OPENING = re.compile(r"\[?\s*\{")  # of one object, or of a list of them


def is_json(text: str) -> bool:
    """Whether a text is meant as JSON. Other lists in brackets, as numpy prints them, are tables."""
    start = _next_value(text, 0)
    if _OBJECT_OPENING.match(text, start):
        return True
    if not text.startswith("[", start):
        return False
    try:
        first, _ = json.JSONDecoder().raw_decode(text, start)
    except json.JSONDecodeError:
        return False
    except (ValueError, RecursionError):
        return True  # and `values` names the fault
    is_one_row = bool(first) and not isinstance(first[0], list | str)
    return not is_one_row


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


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A JSON object. Of a repeated key only the last value counts, which must not lose a client or a list."""
    result = dict(pairs)
    if len(result) < len(pairs):
        for key, value in pairs:
            if isinstance(value, dict | list) and value is not result[key]:
                raise InputError(f"the key {shown(key)} is in one object twice; rename or remove one")
    return result


_DECODER = json.JSONDecoder(object_pairs_hook=_object)


def _decode(text: str, start: int, line: int) -> tuple[Any, int]:
    """The value that starts at a position, and the position after it."""
    try:
        return _DECODER.raw_decode(text, start)
    except InputError as error:
        raise InputError(f"line {line}: {error}") from None
    except json.JSONDecodeError as error:
        fault = "bad JSON"
        if error.lineno != line:
            fault += f", in the value that starts on line {line}"
        raise InputError(f"line {error.lineno}, column {error.colno}: {fault}: {error.msg}") from None
    except (ValueError, RecursionError):
        raise InputError(f"line {line}: the JSON has too long a number or too deep a list") from None
