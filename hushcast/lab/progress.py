"""A progress bar for long experiments: on stderr, and only on a terminal or in a notebook."""

import sys
from collections.abc import Iterable
from typing import TypeVar

from rich.console import Console
from rich.progress import track

_T = TypeVar("_T")


def tracked(items: Iterable[_T], label: str, total: int) -> Iterable[_T]:
    console = Console(stderr=True)
    if not (sys.stderr.isatty() or console.is_jupyter):
        return items
    return track(items, label, total, console=console, transient=True)
