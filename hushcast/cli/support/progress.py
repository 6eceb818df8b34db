"""A progress bar for long experiments: on stderr, and only on a terminal."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

_T = TypeVar("_T")


def tracked(items: Iterable[_T], label: str, total: int) -> Iterable[_T]:
    if not sys.stderr.isatty():
        return items
    return track(items, label, total, console=Console(stderr=True), transient=True)
