"""The server's container: it makes a library and a key, serves one round, and keeps the desk."""

import asyncio
import contextlib
import logging
import random
import socket
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from hushcast.client.curious.findings import Findings
from hushcast.errors import HushcastError, InputError, UnreachableError, describe
from hushcast.lab.compose.desk import Kit, Line, Result
from hushcast.lab.demo import HAS, DemoClient, made_up_files
from hushcast.lab.local import local_server
from hushcast.lab.scoring import Score, score
from hushcast.lab.snooping import audible_rate, truth_of
from hushcast.lab.workloads import make_library, random_needs
from hushcast.protocol.addresses import Address, format_address
from hushcast.server.report import RoundReport
from hushcast.server.state import invite

log = logging.getLogger("hushcast")

MOST_CLIENTS = 64
_ROUND_SECONDS = 120.0  # from the latest start of the round to the last result


class Outcome(NamedTuple):
    """Client 0 is the curious one."""

    report: RoundReport
    clients: list[DemoClient]
    curious: tuple[Findings, Score] | None

    @property
    def faults(self) -> list[str]:
        """The demo has passed if there are none."""
        faults = []
        for number, client in enumerate(self.clients):
            if client.failure:
                faults.append(f"client {number} did not finish: {client.failure}")
            elif not client.intact:
                faults.append(f"client {number} has a file that differs from the library's")
            elif client.fallback:
                faults.append(f"client {number} was served privately: {client.fallback}")
        if self.report.private_clients or not self.report.measured_bytes["multicast"]:
            faults.append("multicast did not carry all of the data")
        return faults


class Desk:
    """Hands each kit out once, to the address that it is for. Any other caller is hung up on."""

    def __init__(self, kits: Mapping[str, Kit], library: Path) -> None:
        self._kits, self._library = dict(kits), library
        self._results = {host: Result(failure="she never came to the desk") for host in kits}
        self._visits: asyncio.Queue[tuple[str, Kit, Line]] = asyncio.Queue()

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
            self._visits.put_nowait((peer[0], self._kits.pop(peer[0]), Line(reader, writer)))
        else:
            writer.close()

    async def _attend(self, host: str, kit: Kit, line: Line) -> None:
        self._results[host] = Result(failure="she did not report in time")
        with contextlib.closing(line):
            try:
                await line.send(kit)
                for name in (*kit.needs.has, *kit.library):
                    await line.send((self._library / name).read_bytes())
                self._results[host] = await line.receive(Result)
            except UnreachableError:
                self._results[host] = Result(failure="she was killed or cut off")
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
    desk: Address, hosts: list[str], loss: float, seed: int, kill: bool, **options: Any
) -> Outcome:
    """`hosts` are the clients' addresses, the curious one's first. `options` are the server's."""
    if len(hosts) > 1 + MOST_CLIENTS:
        raise InputError(f"the demo takes at most {MOST_CLIENTS} clients, not {len(hosts) - 1}")
    rng = random.Random(seed)
    sizes = made_up_files(len(hosts) + 4)
    needs = random_needs(list(sizes), len(hosts), HAS, rng)
    with tempfile.TemporaryDirectory(prefix="hushcast-") as folder:
        library, state = (
            make_library(Path(folder, "library"), sizes, rng.getrandbits(32)),
            Path(folder, "state"),
        )
        options |= {"min_clients": len(hosts), "max_wait": 30 + len(hosts), "rounds": 1}
        options |= {"listen": format_address(desk[0], 0), "rate": audible_rate(library, needs)}
        async with local_server(library, state, **options) as local:
            kits = {}
            for number, host in enumerate(hosts):
                log.info("client %d is at %s", number, host)
                kits[host] = Kit(
                    number=number,
                    ticket=invite(f"client {number}", state=state, address=local.server.address),
                    needs=needs[number],
                    library=() if number else tuple(sizes),
                    loss=loss,
                    seed=rng.getrandbits(32),
                    doomed=kill and host == hosts[-1],
                )
            results = await Desk(kits, library).run(desk, options["max_wait"] + _ROUND_SECONDS)
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(local.server.wait(), 5)
    if not local.reports:
        number, why = next(((n, r.failure) for n, r in enumerate(results) if r.failure), (0, "no result"))
        raise HushcastError(f"the round never ended; client {number} did not finish: {why}")
    true = {entry.name: entry.sha256 for entry in local.server.catalogue()}
    clients = []
    for each, result in zip(needs, results, strict=True):
        intact = result.sha256 == {name: true[name] for name in each.wants}
        clients.append(DemoClient(each, result.rows_read, intact, result.fallback, result.failure))
    findings = results[0].findings
    curious = (findings, score(findings, truth_of(local, needs[1:]))) if findings else None
    return Outcome(local.reports[0], clients, curious)
