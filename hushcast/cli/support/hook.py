"""Runs the command of `sync --exec`. Names reach it on its standard input, and never as shell text."""

import asyncio
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from hushcast.cli.support import hook_helpers
from hushcast.cli.support.process_family import ProcessFamily
from hushcast.client.hook import HookTimeoutError
from hushcast.concurrency import in_thread
from hushcast.errors import HushcastError, describe


async def run_hook(
    command: str, changed: Sequence[str], into: Path, *, keep_stdout_clean: bool, seconds: float | None = None
) -> None:
    """Raises `HushcastError` if the command fails, or takes more than so many seconds.

    That limit, or cancelling this, ends the command and all its children.
    """
    outputs = hook_helpers.outputs(sys.stderr if keep_stdout_clean else sys.stdout, sys.stderr)
    limit = asyncio.timeout(seconds)
    try:
        with _as_file(changed) as names:
            async with outputs as (stdout, stderr), limit:
                status = await _run(command, into, stdin=names, stdout=stdout, stderr=stderr)
    except OSError as error:
        if limit.expired():
            raise HookTimeoutError(
                f"the command of --exec was ended after the {seconds:g} s of --exec-timeout; "
                "it is run again at the next try"
            ) from None
        raise HushcastError(f"cannot run the command of --exec: {describe(error)}") from None
    if status:
        raise HushcastError(
            f"the command of --exec ended with status {status}; it is run again at the next try"
        )


async def _run(command: str, into: Path, **streams: Any) -> int:
    """A command that ends by itself may leave processes behind, such as a daemon that it has started."""
    family = ProcessFamily()
    variables = {"HUSHCAST_INTO": str(into.resolve()), family.mark: "1"}
    with hook_helpers.watchdog(family.mark) as watch:
        try:
            shell = await asyncio.create_subprocess_shell(
                command,
                env=hook_helpers.environment_without_ticket() | variables,
                process_group=None if _has_terminal() else 0,  # only our own group may read the terminal
                **streams,
            )
            family.leader = shell.pid
            watch(shell.pid)
            return await shell.wait()
        except BaseException:
            await in_thread(lambda _: family.end())
            raise


@contextmanager
def _as_file(names: Sequence[str]) -> Iterator[IO[bytes]]:
    """Unlike a pipe, a file need not be read. Where the system can keep it in memory, it needs no folder."""
    in_memory = getattr(os, "memfd_create", None)
    with open(in_memory("names"), "w+b") if in_memory else tempfile.TemporaryFile() as file:
        file.writelines(os.fsencode(_as_argument(name)) + b"\0" for name in names)
        file.seek(0)
        yield file


def _as_argument(name: str) -> str:
    """A name that begins with a dash must not pass for an option."""
    return f"./{name}" if name.startswith("-") else name


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
    except OSError:
        return False
    return True
