"""Names below a folder, which have `/` between their parts."""

import contextlib
import os
import unicodedata
from collections.abc import Container, Iterable, Iterator, Sequence


def parents(name: str) -> Iterator[str]:
    """The folders that a name is in, from the nearest up, without the top folder."""
    while name := name.rpartition("/")[0]:
        yield name


def all_parents(names: Iterable[str]) -> set[str]:
    found: set[str] = set()
    for name in names:
        while (name := name.rpartition("/")[0]) and name not in found:
            found.add(name)
    return found


def nearest_in(name: str, names: Container[str]) -> str | None:
    """The name itself or the nearest folder above it that is among these names, if any is."""
    return name if name in names else next((parent for parent in parents(name) if parent in names), None)


def encode_all(names: Sequence[str]) -> list[bytes]:
    """As `os.fsencode` for each, in a fraction of the time."""
    return os.fsencode("\0".join(names)).split(b"\0") if names else []


def composed(name: str) -> str:
    """An accent may be one character or two, depending on the system that typed it. This makes it one.

    A name's bytes are read as UTF-8 under any locale, and the result is as `os.fsdecode` gives names.
    """
    if name.isascii():
        return name
    with contextlib.suppress(UnicodeEncodeError):  # it is text already, which the locale has no bytes for
        name = os.fsencode(name).decode(errors="surrogateescape")
    return os.fsdecode(unicodedata.normalize("NFC", name).encode(errors="surrogateescape"))
