"""The shell scripts that run beside a hook, since their work goes on when `sync` has ended."""

import asyncio
import contextlib
import os
import subprocess
import sys
from collections.abc import AsyncIterator, Callable, Iterator
from typing import IO, Any, TextIO

from hushcast.cli.support import process_family

# When the first `cat` can write no more, the second takes what still comes. Both end with their last writer.
_RELAY = "trap '' HUP INT TERM; cat || exec cat > /dev/null"
_RELAY_SECONDS = 0.25  # to wait for a relay's end, which a daemon that keeps its output puts off for good
# It is told the id of the hook's shell. Its input then ends only when we have died.
_WATCHDOG = """trap '' HUP INT TERM; read -r leader; read -r nothing; exec "$@" $leader"""


def environment_without_ticket() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if name != "HUSHCAST_TICKET"}


@contextlib.contextmanager
def watchdog(mark: str) -> Iterator[Callable[[int], object]]:
    """If we are killed within the block, end the family with this mark. Tell it the leader's id."""
    helper, pipe = _start(_WATCHDOG, sys.executable, "-I", "-S", process_family.__file__, mark)
    try:
        yield lambda leader: pipe.write(b"%d\n" % leader)
    finally:
        helper.kill()
        helper.wait()
        pipe.close()


@contextlib.asynccontextmanager
async def outputs(stdout: TextIO, stderr: TextIO) -> AsyncIterator[tuple[IO[Any], IO[Any]]]:
    """What to give a hook in place of these two streams, so that its writes never fail.

    A terminal is given as it is. Anything else is reached through a relay. It also serves a daemon that
    the hook leaves behind.
    """
    async with contextlib.AsyncExitStack() as relays:
        first = await relays.enter_async_context(_relayed(stdout))
        if os.path.sameopenfile(stdout.fileno(), stderr.fileno()):
            yield first, first  # two relays would mix up the order of the lines
        else:
            yield first, await relays.enter_async_context(_relayed(stderr))


@contextlib.asynccontextmanager
async def _relayed(stream: TextIO) -> AsyncIterator[IO[Any]]:
    if stream.isatty():
        yield stream
        return
    relay, pipe = _start(_RELAY, stdout=stream.fileno())
    try:
        yield pipe
    finally:
        pipe.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            await asyncio.to_thread(relay.wait, _RELAY_SECONDS)


def _start(
    script: str, *arguments: str, stdout: int = subprocess.DEVNULL
) -> tuple[subprocess.Popen[bytes], IO[bytes]]:
    """Start a shell script that may outlive us. Returns it, and the pipe to its standard input.

    It gets no signal that is meant for our process group, and holds neither our folder nor our ticket.
    """
    helper = subprocess.Popen(
        ["/bin/sh", "-c", script, "hushcast", *arguments],
        bufsize=0,
        stdin=subprocess.PIPE,
        stdout=stdout,
        stderr=subprocess.DEVNULL,
        cwd="/",
        env=environment_without_ticket() | {"PATH": os.pathsep.join([os.defpath, *os.get_exec_path()])},
        start_new_session=True,
    )
    assert helper.stdin
    return helper, helper.stdin
