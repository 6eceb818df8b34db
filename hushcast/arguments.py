"""The rule for the paths and names that public calls take. `cli/support/usage.py` has it for commands."""

import os
from collections.abc import Sequence

from hushcast.errors import InputError


def check_path(argument: str, path: str | os.PathLike[str]) -> None:
    """Refuse an empty path, which `pathlib` takes for the current folder, and `-`, which looks like a stream.

    `Path("-")` passes, since it is also what `Path("./-")` gives.
    """
    if not os.fspath(path):
        raise InputError(f"{argument} is an empty path; give a path, or '.' for the current folder")
    if path == "-":
        raise InputError(f"{argument} cannot be a standard stream; give a path, or './-' for one named -")


def check_names(names: str | Sequence[str]) -> None:
    """Refuse an empty name among those to fetch."""
    if "" in ([names] if isinstance(names, str) else names):
        raise InputError("names holds an empty name; give a name, or '.' for the whole library")
