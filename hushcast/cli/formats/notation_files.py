"""Find the instances in a file that is written in the (1|2,3) notation.

A file may list one instance a line, or spread one over several lines. A comma at the end of a line
joins it to the next. Beyond that the wants decide: the lines are instances of their own if each has a
client that wants message 1, and they are one instance if no two of them share a want.
"""

import re
from typing import NamedTuple

from hushcast.cli.formats.comments import uncommented
from hushcast.coding import notation
from hushcast.coding.notation import WrittenClient
from hushcast.errors import InputError

# A bracket and a bar with numbers between them, or a line that opens with a bracket and a number.
_SIGN = re.compile(r"\([\d\s,{}\\]*(\||\N{DIVIDES}|mid|vert)|^[\s$\"]*\(\s*\d+\s*\)[\s$\",;.]*(\(|$)")
_WORD = re.compile(r"[^\W\d]{2}")
_CLIENT_PART = re.compile(r"\||\(\s*\d|\d\s*\)")


class _Part(NamedTuple):
    """The clients on one line, and on those that commas join to it."""

    line: int
    clients: list[WrittenClient]


def is_notation(text: str) -> bool:
    """Whether a text is meant as this notation, be it right or wrong."""
    return "(" in text and any(_SIGN.search(line) for line in uncommented(text))


def instances(text: str) -> list[tuple[int, list[WrittenClient]]]:
    """The clients of each instance, with the line that it starts on."""
    parts = _parts(text)
    if not parts:
        return [(1, [])]
    if not all(len(part.clients) == 1 for part in parts):
        wants = [{want for client in part.clients for want in client.wants} for part in parts]
        if all(1 in wanted for wanted in wants):
            return [(part.line, part.clients) for part in parts]
        _refuse_shared_wants(parts, wants)
    return [(parts[0].line, [client for part in parts for client in part.clients])]


def _parts(text: str) -> list[_Part]:
    parts: list[_Part] = []
    continued = False
    for number, line in enumerate(uncommented(text), 1):
        is_title = not parts and _WORD.search(line) and not _CLIENT_PART.search(line)
        if is_title:
            continue
        try:
            clients = notation.parse(line)
        except InputError as error:
            raise InputError(f"line {number}: {error}") from None
        if not clients:
            continue
        if continued:
            parts[-1].clients.extend(clients)
        else:
            parts.append(_Part(number, clients))
        continued = line.rstrip().endswith(",")
    return parts


def _refuse_shared_wants(parts: list[_Part], wants: list[set[int]]) -> None:
    seen: set[int] = set()
    for part, wanted in zip(parts, wants, strict=True):
        if not seen.isdisjoint(wanted):
            raise InputError(
                f"line {part.line}: this may start a new instance or go on with the last; "
                "end the line before it with a comma, or give each instance a file of its own"
            )
        seen |= wanted
