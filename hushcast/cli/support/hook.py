"""Runs the command of `sync --exec`. Names reach it on its standard input, and never as shell text."""

import asyncio
import contextlib
import os
import signal
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from hushcast.errors import HushcastError, describe


async def run_hook(command: str, changed: Sequence[str], into: Path, *, keep_stdout_clean: bool) -> None:
    """Raises `HushcastError` if the command fails."""
    environment = {name: value for name, value in os.environ.items() if name != "HUSHCAST_TICKET"}
    try:
        with tempfile.TemporaryFile() as names:
            names.write(b"".join(os.fsencode(_as_argument(name)) + b"\0" for name in changed))
            names.seek(0)
            process = await asyncio.create_subprocess_shell(
                command,
                stdin=names,
                stdout=sys.stderr if keep_stdout_clean else None,
                env=environment | {"HUSHCAST_INTO": str(into.resolve())},
            )
    except OSError as error:
        raise HushcastError(f"cannot run the command of --exec: {describe(error)}") from None
    try:
        status = await process.wait()
    finally:
        with contextlib.suppress(ProcessLookupError):
            process.send_signal(signal.SIGTERM)  # if we are stopped first
    if status:
        raise HushcastError(
            f"the command of --exec ended with status {status}; it is run again at the next try"
        )


def _as_argument(name: str) -> str:
    """A name that begins with a dash must not pass for an option."""
    return f"./{name}" if name.startswith("-") else name
