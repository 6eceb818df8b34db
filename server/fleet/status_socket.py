"""The socket in the state folder, on which `hushcast status` asks a running server. Only its owner can.

A question and its answer are each a line of JSON. An answer with the key `error` is a refusal.
"""

import asyncio
import contextlib
import json
import logging
import os
import socket
import sys
from collections.abc import AsyncIterator, Callable, Coroutine, Iterator
from pathlib import Path
from typing import Any

import msgspec

from hushcast.concurrency import cancel_and_wait, supervise
from hushcast.errors import HushcastError, InputError, UnreachableError, describe

log = logging.getLogger("hushcast")

_NAME = "status.sock"
_ANSWER_SECONDS = 30.0  # besides the time that was asked to be waited


class Question(msgspec.Struct, frozen=True):
    """The flags of `status` that the server acts on. Versions up to 0.3.0 read only the first two."""

    wait: float | None = None
    forget: str | None = None
    expect: int = 0
    paths: tuple[str, ...] = ()
    names: tuple[str, ...] = ()
    connected: bool = False
    fail_fast: bool = False


Answerer = Callable[[Question], Coroutine[Any, Any, dict[str, Any]]]


@contextlib.asynccontextmanager
async def answering_questions(state: Path, answer: Answerer) -> AsyncIterator[None]:
    """Listen for the length of a `with` block, unless another server answers in this folder, or none can."""
    answering: set[asyncio.Task[None]] = set()

    def accept(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(_answer_one(reader, writer, answer))
        answering.add(task)
        task.add_done_callback(answering.discard)

    with contextlib.ExitStack() as stack:
        try:
            sock = _listening_socket(state, stack)
            stack.callback((await asyncio.start_unix_server(accept, sock=sock)).close)
        except OSError as error:
            log.debug("`hushcast status` will not reach this server: %s", describe(error))
        try:
            yield
        finally:
            await cancel_and_wait(list(answering))


def ask(state: Path, wait: float | None = None, **flags: Any) -> dict[str, Any]:
    """The status of the server that uses this state folder, for the fields of a `Question`. It blocks."""
    try:
        with socket.socket(socket.AF_UNIX) as sock, _address(state) as address:
            sock.settimeout(_ANSWER_SECONDS + (wait or 0))
            sock.connect(address)
            sock.sendall(json.dumps({"wait": wait} | flags).encode() + b"\n")
            with sock.makefile("rb") as lines:
                answer: dict[str, Any] = json.loads(lines.readline())
    except PermissionError:
        raise InputError(f"may not ask the server in {state}; run this as the user that it runs as") from None
    except (OSError, ValueError):
        raise UnreachableError(
            f"no server answers in {state}; check that `hushcast serve` runs with that --state"
        ) from None
    if "error" in answer:
        raise InputError(answer["error"])
    return answer


def read_question(line: bytes) -> Question:
    """A path may have bytes that are not UTF-8, which only the standard library's JSON lets through."""
    try:
        return msgspec.convert(json.loads(line), Question)
    except (ValueError, RecursionError, msgspec.MsgspecError):
        raise InputError("the question is malformed") from None


def _listening_socket(state: Path, stack: contextlib.ExitStack) -> socket.socket:
    with _address(state) as address, socket.socket(socket.AF_UNIX) as probe:
        if probe.connect_ex(address):  # so a socket there is one that a killed server has left
            (state / _NAME).unlink(missing_ok=True)
        sock = stack.enter_context(socket.socket(socket.AF_UNIX))
        sock.bind(address)
    stack.callback((state / _NAME).unlink, missing_ok=True)
    os.chmod(state / _NAME, 0o600)  # before it listens
    return sock


async def _answer_one(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, answer: Answerer) -> None:
    with contextlib.closing(writer), contextlib.suppress(OSError, ValueError):
        try:
            question = read_question(await reader.readline())
            reply = await supervise(answer(question), _raise_on_hang_up(reader))
        except HushcastError as error:
            reply = {"error": str(error)}
        except OSError as error:
            reply = {"error": f"the server cannot tell: {describe(error)}"}
        writer.write(json.dumps(reply).encode() + b"\n")
        await writer.drain()


async def _raise_on_hang_up(reader: asyncio.StreamReader) -> None:
    """So that the server does not go on waiting for a `status` that was interrupted."""
    await reader.read(1)
    raise ConnectionAbortedError


@contextlib.contextmanager
def _address(state: Path) -> Iterator[str]:
    """A socket's path may have only about 100 bytes, so on Linux it leads through the folder's descriptor."""
    descriptor = os.open(state, os.O_RDONLY | os.O_DIRECTORY)
    try:
        yield f"/proc/self/fd/{descriptor}/{_NAME}" if sys.platform == "linux" else str(state / _NAME)
    finally:
        os.close(descriptor)
