"""Runs a plain `hushcast get` without click, whose import is a sixth of what a small download costs.

Anything unusual is left to click, which has all flags, the help and the errors. A test holds the two alike.
"""

import contextlib
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NoReturn

from hushcast.cli import process

_SWITCHES = {"--overwrite": "overwrite", "--sync": "sync", "--alone": "alone", "--json": "as_json"}
_TEXTS = {"--into": "into", "--ticket-file": "ticket_file", "--server": "server", "--interface": "interface"}


def read(words: Sequence[str]) -> dict[str, Any] | None:
    """The arguments for `getting.get`, or None unless the words are plainly right."""
    arguments: dict[str, Any] = {"names": ()}
    remaining = iter(words)
    for word in remaining:
        if not word.startswith("-"):
            arguments["names"] += (word,)
        elif word in _SWITCHES:
            arguments[_SWITCHES[word]] = True
        elif word in _TEXTS and (value := next(remaining, "")):
            arguments[_TEXTS[word]] = Path(value) if word == "--into" else value
        elif word == "--retry" and (value := next(remaining, "")).isdecimal():
            arguments["retry"] = float(value)
        else:
            return None
    return arguments if arguments["names"] and "into" in arguments else None


def run_and_exit(arguments: dict[str, Any]) -> NoReturn:
    status = 1
    try:
        with process.importing():
            from hushcast.cli import getting
        getting.get(**arguments)
        status = 0
    except BrokenPipeError:
        pass  # the reader of our output has gone
    except process.FAILURES as error:
        with contextlib.suppress(OSError):
            print(f"Error: {process.failure_line(error)}", file=sys.stderr, flush=True)
    os._exit(status)  # all is written and closed, and taking the interpreter apart would only cost time
