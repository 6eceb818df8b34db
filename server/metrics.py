"""`serve --metrics`: counters and gauges for Prometheus, over HTTP. They name no file, ticket or machine."""

import asyncio
import contextlib
from collections import Counter
from collections.abc import AsyncIterator, Iterable
from http import HTTPStatus

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from hushcast.concurrency import cancel_and_wait
from hushcast.protocol import limits
from hushcast.protocol.addresses import format_address
from hushcast.server.connections.listening import listen_on
from hushcast.server.delivery.link_scheduler import LinkScheduler
from hushcast.server.fleet.followers import Fleet
from hushcast.server.fleet.status import Json, State, Status
from hushcast.server.fleet.status_socket import Question

_CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"  # which every version of Prometheus reads


class _Scrape(Collector):
    """The metrics at one moment."""

    def __init__(self, status: Json, link: LinkScheduler, private_bytes: int) -> None:
        self._status = status
        self._link = link
        self._private_bytes = private_bytes

    def collect(self) -> Iterable[Metric]:
        status, link = self._status, self._link
        for name, description, value in (
            (
                "sent_bytes",
                "Bytes sent to clients, without packet headers.",
                link.sent_bytes + self._private_bytes,
            ),
            ("repair_bytes", "Of the bytes sent, those multicast to repair losses.", link.repair_bytes),
            ("private_bytes", "Of the bytes sent, those on clients' TCP connections.", self._private_bytes),
            (
                "saved_bytes",
                "Bytes that rounds saved against whole files to each client.",
                status["saved_bytes"],
            ),
            ("rounds", "Rounds that have ended.", status["rounds"]),
        ):
            yield CounterMetricFamily(f"hushcast_{name}", description, value)
        followers = [each for ticket in status["tickets"] for each in ticket["machines"] if each["state"]]
        for name, description, value in (
            ("round_running", "Whether a round is being planned or multicast.", status["round"] is not None),
            (
                "followers_away",
                "Followers that are not connected.",
                sum(not each["connected"] for each in followers),
            ),
            ("library_readable", "Whether the server can read its library.", status["library_readable"]),
            ("state_writable", "Whether the last save of the followers succeeded.", not status["save_error"]),
        ):
            yield GaugeMetricFamily(f"hushcast_{name}", description, value)
        counts = Counter(each["state"] for each in followers)
        by_state = GaugeMetricFamily("hushcast_followers", "Followers, connected or away.", labels=["state"])
        for state in State:
            by_state.add_metric([state.name.lower()], counts[state])
        yield by_state


class Metrics:
    """Answers `GET /metrics`, once on each connection.

    The HTTP server of `prometheus_client` would start a thread for each connection, without a limit.
    """

    def __init__(self, status: Status, fleet: Fleet, link: LinkScheduler) -> None:
        self._status = status
        self._fleet = fleet
        self._link = link
        self._connections: list[asyncio.Task[None]] = []  # the oldest first
        self._scraping = asyncio.Lock()  # so that a flood of scrapes keeps only one thread busy

    @contextlib.asynccontextmanager
    async def served_on(self, address: str) -> AsyncIterator[str]:
        """Serve within a `with` block, which gets the URL. Raises `InputError` if it cannot listen there."""
        with listen_on(address, "--metrics") as sock:
            server = await asyncio.start_server(self._accept, sock=sock, limit=limits.SCRAPE_REQUEST_BYTES)
            try:
                yield f"http://{format_address(*sock.getsockname()[:2])}/metrics"
            finally:
                server.close()
                await cancel_and_wait(list(self._connections))

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        def on_done(task: asyncio.Task[None]) -> None:
            self._connections.remove(task)
            writer.close()

        self._connections.append(asyncio.create_task(self._answer(reader, writer)))
        self._connections[-1].add_done_callback(on_done)
        for oldest in self._connections[: -limits.SCRAPES]:
            oldest.cancel()

    async def _answer(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.suppress(OSError, asyncio.IncompleteReadError, asyncio.LimitOverrunError):
            async with asyncio.timeout(limits.SCRAPE_SECONDS):
                method, _, rest = (await reader.readuntil(b"\r\n\r\n")).partition(b" ")
                if method not in (b"GET", b"HEAD"):
                    status, body = HTTPStatus.NOT_IMPLEMENTED, b"Only GET and HEAD are answered.\n"
                elif rest.startswith((b"/metrics ", b"/metrics?")):
                    status, body = HTTPStatus.OK, await self._scrape()
                else:
                    status, body = HTTPStatus.NOT_FOUND, b"The metrics are at /metrics.\n"
                writer.write(_head(status, len(body)) + (b"" if method == b"HEAD" else body))
                await writer.drain()

    async def _scrape(self) -> bytes:
        async with self._scraping:
            status = await self._status.answer(Question())
        return generate_latest(_Scrape(status, self._link, self._fleet.private_bytes))


def _head(status: HTTPStatus, length: int) -> bytes:
    return (
        f"HTTP/1.1 {status.value} {status.phrase}\r\n"
        f"Content-Type: {_CONTENT_TYPE}\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
    ).encode()
