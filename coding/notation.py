"""The notation of the index coding literature, in which (1|2,3) wants message 1 and has 2 and 3.

Messages count from 1 here. (1|-), (1|) and (1) have nothing, and (1,2|3) wants two messages.
"""

import re
from collections.abc import Sequence
from typing import NamedTuple

from hushcast.coding.arguments import shown
from hushcast.coding.clients import RealClient
from hushcast.errors import InputError

EXAMPLE = "(1|2,3),(2|1),(3|-)"

_CLIENT = re.compile(r"\(([^()]*)\)")
_BAR = re.compile(r"\||\N{DIVIDES}|\\mid|\\vert")
_NUMBER = re.compile(r"[0-9]{1,9}")  # longer ones are far over the limit on messages
_NOTHING = {"-", "--", "−", "–", "—", "∅", r"\emptyset", r"\varnothing"}
# Set braces, LaTeX's dollars and thin spaces, and what an export puts around a line.
_DECORATION = re.compile(r"\\[,;! {}]|[{}\[\]$\"'\ufeff\u200b\x1a]")
_BETWEEN_CLIENTS = re.compile(r"[\s,;.]*")
_ONE_DIGIT_MESSAGES = 9


class WrittenClient(NamedTuple):
    """One pair of brackets, with its message numbers as they are written."""

    wants: list[int]
    has: list[int]


def parse(text: str) -> list[WrittenClient]:
    """The clients in a text, which must hold nothing else."""
    # Splitting gives what stands between the clients and what stands inside them, in turns.
    pieces = _CLIENT.split(_DECORATION.sub(" ", text))
    for between in pieces[::2]:
        if not _BETWEEN_CLIENTS.fullmatch(between):
            raise InputError(f"{shown(between.strip(' ,;'))} is not a client; write clients as in {EXAMPLE}")
    clients = []
    for inside in pieces[1::2]:
        try:
            clients.append(_client(inside))
        except InputError as error:
            raise InputError(f"in {shown(f'({inside})')}: {error}") from None
    return clients


def numbered_from_1(written: Sequence[WrittenClient]) -> tuple[range, list[RealClient]]:
    """The messages and clients for an `Instance`. Both keep the numbers that the text gives them as names."""
    if not written:
        raise InputError(f"there are no clients; write them as in {EXAMPLE}")
    mentioned = {number for client in written for number in (*client.wants, *client.has)}
    _refuse_run_together_digits(written, mentioned)
    clients = []
    for name, client in enumerate(written, 1):
        wants = tuple(number - 1 for number in client.wants)
        has = frozenset(number - 1 for number in client.has)
        clients.append(RealClient(wants, has, name))
    return range(1, max(mentioned) + 1), clients


def _client(inside: str) -> WrittenClient:
    wanted, *held = _BAR.split(inside)
    if len(held) > 1:
        raise InputError("a client has one bar, between what it wants and what it has")
    client = WrittenClient(_numbers(wanted), _numbers(held[0]) if held else [])
    if not client.wants:
        raise InputError("the client wants nothing; put a message before the bar")
    if not held and len(client.wants) > 1:
        raise InputError("put a bar after the messages that the client wants")
    if both := set(client.wants) & set(client.has):
        raise InputError(f"the client wants message {min(both)}, which it already has")
    return client


def _numbers(side: str) -> list[int]:
    """The messages on one side of the bar."""
    words = side.replace(",", " ").replace(";", " ").split()
    if len(words) == 1 and words[0] in _NOTHING:
        return []
    for word in words:
        if not _NUMBER.fullmatch(word):
            raise InputError(f"{shown(word)} is not the number of a message")
        if int(word) == 0:
            raise InputError("this notation counts messages from 1, so add 1 to every number")
    return [int(word) for word in words]


def _refuse_run_together_digits(written: Sequence[WrittenClient], mentioned: set[int]) -> None:
    """Some authors write (1|23) for (1|2,3). A small instance with no commas might mean either."""
    if any(len(client.wants) > 1 or len(client.has) > 1 for client in written):
        return
    long_numbers = sorted(number for number in mentioned if number > _ONE_DIGIT_MESSAGES)
    # Among few messages, or ones that no client wants, a long number is likelier a list of digits.
    wanted = {client.wants[0] for client in written}
    if len(wanted) > _ONE_DIGIT_MESSAGES:
        return
    for number in long_numbers:
        digits = str(number)
        if "0" not in digits and len(set(digits)) == len(digits):
            raise InputError(
                f"{digits} may be one message or several; write {','.join(digits)} for several, "
                "or give the instance as JSON"
            )
