"""The server's container: it serves one round, and keeps the desk."""

import asyncio
import contextlib
import dataclasses
import logging
import socket
from collections.abc import Mapping, Sequence
from pathlib import Path

from hushcast.errors import HushcastError, InputError, UnreachableError, describe
from hushcast.lab.compose.desk import DeskLink
from hushcast.lab.demo_client import Kit, Result
from hushcast.lab.demo_round import MOST_CLIENTS, DemoOutcome, set_up_demo
from hushcast.protocol.addresses import Address, format_address
from hushcast.server.settings import Settings

log = logging.getLogger("hushcast")

_ROUND_SECONDS = 120.0  # from the latest start of the round to the last result
_REPORT_SECONDS = 5.0  # from the last result to the round's report


class Desk:
    """Hands each kit out once, to the address that it is for. Any other caller is hung up on."""

    def __init__(self, kits: Mapping[str, Kit], library: Path) -> None:
        self._kits = dict(kits)
        self._library = library
        self._results = {host: Result(failure="it never came to the desk") for host in kits}
        self._visits: asyncio.Queue[tuple[str, Kit, DeskLink]] = asyncio.Queue()

    async def run(self, address: Address, seconds: float) -> list[Result]:
        """The results in the order of the kits, once all are in or the time is up."""
        expected = len(self._kits)
        with (
            contextlib.closing(await asyncio.start_server(self._accept, *address)),
            contextlib.suppress(TimeoutError),
        ):
            async with asyncio.timeout(seconds), asyncio.TaskGroup() as visits:
                for _ in range(expected):
                    visits.create_task(self._attend(*await self._visits.get()))
        return list(self._results.values())

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        peer = writer.get_extra_info("peername")
        if peer and peer[0] in self._kits:
            self._visits.put_nowait((peer[0], self._kits.pop(peer[0]), DeskLink(reader, writer)))
        else:
            writer.close()

    async def _attend(self, host: str, kit: Kit, link: DeskLink) -> None:
        self._results[host] = Result(failure="it did not report in time")
        with contextlib.closing(link):
            try:
                await link.send(kit)
                for name in (*kit.needs.has, *kit.library):
                    await link.send((self._library / name).read_bytes())
                self._results[host] = await link.receive(Result)
            except UnreachableError:
                self._results[host] = Result(failure="it was killed or cut off")
            except HushcastError as error:
                self._results[host] = Result(failure=str(error))


def replicas(service: str, family: int) -> list[str]:
    """The addresses of a service's running containers."""
    try:
        found = socket.getaddrinfo(service, None, family, socket.SOCK_STREAM)
    except OSError as error:
        raise InputError(
            f"no container of the service {service!r} is running ({describe(error)}); start at least one"
        ) from None
    return sorted({str(address[0]) for *_, address in found}, key=lambda host: (len(host), host))


async def host_round(
    desk: Address, hosts: Sequence[str], settings: Settings, loss: float, seed: int, kill: bool
) -> DemoOutcome:
    """Serve a round to the clients at `hosts`, of which the first is the curious one."""
    if len(hosts) > 1 + MOST_CLIENTS:
        raise InputError(f"the demo takes at most {MOST_CLIENTS} clients, not {len(hosts) - 1}")
    for number, host in enumerate(hosts):
        log.info("client %d is at %s", number, host)
    settings = dataclasses.replace(settings, listen=format_address(desk[0], 0))
    async with set_up_demo(len(hosts), settings, loss, seed, kill=kill) as demo:
        seconds = demo.stage.settings.batching_seconds + _ROUND_SECONDS
        results = await Desk(dict(zip(hosts, demo.kits, strict=True)), demo.library).run(desk, seconds)
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(demo.stage.server.wait(), _REPORT_SECONDS)
    return demo.outcome(results)
