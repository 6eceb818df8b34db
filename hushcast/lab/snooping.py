"""An opponent at a real round: on her own against any server, or in a round that is set up here."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from hushcast.client.connection import connect
from hushcast.client.curious.findings import Findings
from hushcast.client.curious.inference import infer
from hushcast.client.curious.opponents import attend, lie, overhear
from hushcast.client.curious.view import Rules, View
from hushcast.client.download import Download
from hushcast.client.order import Delivery
from hushcast.errors import InputError
from hushcast.lab.local import LocalServer, local_server, stock_all
from hushcast.lab.scoring import Score, Truth, named_rows, score
from hushcast.lab.workloads import Needs
from hushcast.protocol.interfaces import interface_of
from hushcast.protocol.tickets import Ticket, parse_ticket
from hushcast.server.defences import padded
from hushcast.server.report import RoundReport

Kind = Literal["client", "listener", "coalition", "liar"]

_AUDIBLE_RATE = 100e6  # Linux's default socket buffer holds about 30 ms of it
_LONGEST_SECONDS = 10  # a larger round goes faster, and she may miss some of it


class Opponent(NamedTuple):
    """She takes the place of the first client, or a coalition that of the first `strength`.

    A liar asks for up to `strength` files, first her want and then files that she has.
    A listener takes nobody's place. With `public` she has the library.
    """

    kind: Kind = "client"
    strength: int = 3
    public: bool = True

    @property
    def seats(self) -> int:
        return {"listener": 0, "coalition": self.strength}.get(self.kind, 1)


class Trial(NamedTuple):
    report: RoundReport
    view: View
    findings: Findings
    truth: Truth

    @property
    def score(self) -> Score:
        return score(self.findings, self.truth)


def rules(decoys: int = 0, pad: bool = False) -> Rules:
    return Rules(decoys, padded) if pad else Rules(decoys)


def audible_rate(library: Path, needs: Sequence[Needs]) -> float:
    """Bits a second at which she hears a local round whole: nobody repairs what only her socket drops."""
    wanted = sum((library / name).stat().st_size for each in needs for name in each.wants)
    return max(_AUDIBLE_RATE, 8 * wanted / _LONGEST_SECONDS)


async def snoop(
    download: Download, library: Path | None = None, *, decoys: int = 0, pad: bool = False
) -> tuple[Findings, Delivery]:
    """Run a download as a curious client. `decoys` and `pad` must be the server's, or she may be wrong."""
    view, (delivery,) = await attend([download], library)
    return await asyncio.to_thread(infer, view, rules(decoys, pad)), delivery


def truth_of(local: LocalServer, others: Sequence[Needs]) -> Truth:
    catalogue = local.server.catalogue()
    return Truth([entry.name for entry in catalogue], others, named_rows(local.server.rows, catalogue))


async def run_trial(
    library: Path, needs: Sequence[Needs], scratch: Path, opponent: Opponent, **options: Any
) -> Trial:
    """One round with everyone in this process. `options` are the server's."""
    if opponent.seats > len(needs):
        raise InputError(f"a coalition of {opponent.seats} needs that many clients; there are {len(needs)}")
    folders = stock_all(library, needs, scratch)
    public = library if opponent.public else None
    options = {"rate": audible_rate(library, needs)} | options
    async with local_server(library, scratch / "state", min_clients=len(needs), rounds=1, **options) as local:
        ticket = parse_ticket(local.ticket)
        downloads = [
            Download(each.wants, folder, ticket, cache=scratch / "cache")
            for each, folder in zip(needs, folders, strict=True)
        ]

        async def others() -> None:
            await asyncio.gather(*(each.run() for each in downloads[opponent.seats :]))

        if opponent.kind == "listener":
            view = await _listen(ticket, public, others)
        elif opponent.kind == "liar":
            names = [*needs[0].wants, *needs[0].has][: opponent.strength]
            view, _ = await asyncio.gather(lie(ticket, names, public), others())
        else:
            (view, _), _ = await asyncio.gather(attend(downloads[: opponent.seats], public), others())
        await local.server.wait()
    findings = infer(view, rules(options.get("decoys", 0), options.get("pad", False)))
    return Trial(local.reports[0], view, findings, truth_of(local, needs[opponent.seats :]))


async def _listen(ticket: Ticket, public: Path | None, others: Callable[[], Awaitable[None]]) -> View:
    """The ticket only tells us where to put her: the group is no secret on a network."""
    async with connect(ticket) as (channel, welcome):
        interface = interface_of(channel.local_address)
    if interface is None:
        raise InputError("the loopback interface cannot multicast here")
    return await overhear(welcome.group, welcome.port, interface, public, others)
