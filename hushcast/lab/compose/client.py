"""A client's container: it collects its kit, fetches its file in a real round, and reports back."""

import asyncio
import contextlib
import logging
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

from hushcast.errors import HushcastError, ProtocolError, UnreachableError, printable
from hushcast.lab.compose.desk import DeskLink
from hushcast.lab.demo_client import Job, Kit, Result, play
from hushcast.protocol.catalogue import is_safe

log = logging.getLogger("hushcast")

_START_SECONDS = 180.0  # the server's container starts after all others
_RETRY_SECONDS = 0.25


async def reach_desk(host: str, port: int, family: int, seconds: float = _START_SECONDS) -> DeskLink:
    try:
        async with asyncio.timeout(seconds):
            while True:
                with contextlib.suppress(OSError):
                    return DeskLink(*await asyncio.open_connection(host, port, family=family))
                await asyncio.sleep(_RETRY_SECONDS)
    except TimeoutError:
        raise UnreachableError(f"{host} opened no desk within {seconds:g} s; its log says why") from None


async def take_part(desk: DeskLink) -> None:
    with contextlib.closing(desk), tempfile.TemporaryDirectory(prefix="hushcast-") as scratch:
        kit = await desk.receive(Kit)
        job = Job(kit, into=f"{scratch}/files", library=f"{scratch}/library", cache=f"{scratch}/cache")
        await _collect_files(desk, kit.needs.has, Path(job.into))
        await _collect_files(desk, kit.library, Path(job.library))
        log.info("client %d wants %s", kit.number, printable(", ".join(kit.needs.wants)))
        try:
            result = await play(job)
        except HushcastError as error:
            await desk.send(Result(failure=str(error)))
            raise
        await desk.send(result)


async def _collect_files(desk: DeskLink, names: Iterable[str], folder: Path) -> None:
    folder.mkdir()
    for name in names:
        if not is_safe(os.fsencode(name)):
            raise ProtocolError(f"the desk sent the unsafe file name {name!r}")
        (folder / name).write_bytes(await desk.receive(bytes))
