"""A client's container: she collects her kit, fetches her file in a real round, and reports back."""

import asyncio
import contextlib
import hashlib
import logging
import os
import signal
import tempfile
from collections.abc import Iterable
from pathlib import Path

from hushcast.client.download import Download
from hushcast.errors import HushcastError, ProtocolError, UnreachableError, printable
from hushcast.lab.compose.desk import Kit, Line, Result
from hushcast.lab.demo import FILE_BYTES
from hushcast.lab.local import Lossy
from hushcast.lab.snooping import snoop
from hushcast.protocol.catalogue import is_safe
from hushcast.protocol.datagrams import Bytes
from hushcast.protocol.tickets import parse_ticket

log = logging.getLogger("hushcast")

START_SECONDS = 180.0  # the server's container starts after all others


class _Doomed(Lossy):
    """Kills the process once half a file's worth has arrived, which is too little to decode."""

    _heard = 0

    def filter(self, datagrams: Bytes) -> Bytes:
        self._heard += datagrams.size
        if self._heard > FILE_BYTES // 2:
            os.kill(os.getpid(), signal.SIGKILL)
        return super().filter(datagrams)


async def reach_desk(host: str, port: int, family: int, seconds: float = START_SECONDS) -> Line:
    try:
        async with asyncio.timeout(seconds):
            while True:
                with contextlib.suppress(OSError):
                    return Line(*await asyncio.open_connection(host, port, family=family))
                await asyncio.sleep(0.25)
    except TimeoutError:
        raise UnreachableError(f"{host} opened no desk within {seconds:g} s; its log says why") from None


async def take_part(line: Line) -> None:
    with contextlib.closing(line), tempfile.TemporaryDirectory(prefix="hushcast-") as folder:
        kit, scratch = await line.receive(Kit), Path(folder)
        await _collect(line, kit.needs.has, scratch / "files")
        await _collect(line, kit.library, scratch / "library")
        log.info("client %d wants %s", kit.number, printable(", ".join(kit.needs.wants)))
        try:
            result = await _fetch(kit, scratch)
        except HushcastError as error:
            await line.send(Result(failure=str(error)))
            raise
        await line.send(result)


async def _collect(line: Line, names: Iterable[str], folder: Path) -> None:
    folder.mkdir()
    for name in names:
        if not is_safe(os.fsencode(name)):
            raise ProtocolError(f"the desk sent the unsafe file name {name!r}")
        (folder / name).write_bytes(await line.receive(bytes))


async def _fetch(kit: Kit, scratch: Path) -> Result:
    into, wants = scratch / "files", kit.needs.wants
    tap = (_Doomed if kit.doomed else Lossy)(kit.loss, kit.seed)
    download = Download(wants, into, parse_ticket(kit.ticket), tap=tap, cache=scratch / "cache")
    findings = None
    if kit.library:
        findings, delivery = await snoop(download, scratch / "library")
    else:
        delivery = await download.run(retry=2)
    sha256 = {name: hashlib.sha256((into / name).read_bytes()).hexdigest() for name in wants}
    return Result(sha256, delivery.rows_read, delivery.fallback, findings)
