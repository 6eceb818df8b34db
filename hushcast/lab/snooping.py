"""An opponent at a real round: on its own against any server, or in a round that is set up here."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple

from hushcast.client.connection import connect
from hushcast.client.curious.findings import Findings
from hushcast.client.curious.inference import infer
from hushcast.client.curious.opponents import attend, lie, overhear
from hushcast.client.curious.view import Rules, View
from hushcast.client.download import Download
from hushcast.client.results import Delivery
from hushcast.concurrency import run_all
from hushcast.errors import InputError
from hushcast.lab.codebook import Codebook
from hushcast.lab.lossy import Lossy
from hushcast.lab.scoring import Score, Truth, score
from hushcast.lab.stage import on_loopback, set_stage
from hushcast.lab.workloads import Needs, stock_all
from hushcast.protocol.tickets import Ticket, parse_ticket
from hushcast.server.planning.defences import padded
from hushcast.server.report import RoundReport
from hushcast.server.settings import Settings

Kind = Literal["client", "listener", "coalition", "liar"]


class Opponent(NamedTuple):
    """Who is curious. It takes the place of the first client, or a coalition that of the first `strength`.

    A liar asks for up to `strength` files, first its want and then files that it has. A listener takes
    nobody's place. With `public` the opponent has a copy of the library.
    """

    kind: Kind = "client"
    strength: int = 3
    public: bool = True

    @property
    def seats(self) -> int:
        """How many of the round's clients it stands in for."""
        return {"listener": 0, "coalition": self.strength}.get(self.kind, 1)

    @property
    def is_honest(self) -> bool:
        """Whether it asks for what the workload gives it, and claims only what it has."""
        return self.kind != "liar"


class WatchedRound(NamedTuple):
    """A round that is over, with what the opponent saw, what it concluded, and what was true."""

    report: RoundReport
    view: View
    findings: Findings
    truth: Truth

    @property
    def score(self) -> Score:
        return score(self.findings, self.truth)


def rules(decoys: int = 0, pad: bool = False, stepwise: bool = False) -> Rules:
    """What an opponent knows of a server that has these defences, and perhaps takes Steps 2 and 3 in turn."""
    return Rules(decoys, padded if pad else int, only_held=not stepwise)


async def snoop(download: Download, library: Path | None, known: Rules) -> tuple[Findings, Delivery]:
    """Run a download as a curious client. The rules must be the server's, or it may be wrong."""
    view, (delivery,) = await attend([download], library)
    return await asyncio.to_thread(infer, view, known), delivery


async def watch_round(
    library: Path,
    needs: Sequence[Needs],
    scratch: Path,
    opponent: Opponent,
    settings: Settings,
    codebook: Codebook,
    known: Rules,
    loss: float = 0.0,
) -> WatchedRound:
    """Run one round on loopback, with the server, the clients and the opponent all in this process."""
    if opponent.seats > len(needs):
        raise InputError(f"a coalition of {opponent.seats} needs that many clients; there are {len(needs)}")
    folders = stock_all(library, needs, scratch)
    async with set_stage(library, needs, scratch / "state", on_loopback(settings), codebook) as stage:
        downloads = [
            Download(
                each.wants,
                folder,
                parse_ticket(stage.invite(client)),
                observer=Lossy(loss, seed=client),
                cache=scratch / "cache",
            )
            for client, (each, folder) in enumerate(zip(needs, folders, strict=True))
        ]
        view = await _collect_view(opponent, needs, downloads, library if opponent.public else None)
        await stage.server.wait()
    return WatchedRound(stage.reports[0], view, infer(view, known), stage.truth(needs[opponent.seats :]))


async def _collect_view(
    opponent: Opponent, needs: Sequence[Needs], downloads: Sequence[Download], public: Path | None
) -> View:
    """Let the opponent play its part, beside the downloads of all other clients."""
    views = []

    async def run_others() -> None:
        await run_all(*(each.run() for each in downloads[opponent.seats :]))

    async def take_part() -> None:
        if opponent.kind == "liar":
            names = [*needs[0].wants, *needs[0].has][: opponent.strength]
            views.append(await lie(downloads[0].ticket, names, public))
        else:
            view, _ = await attend(downloads[: opponent.seats], public)
            views.append(view)

    if opponent.kind == "listener":
        return await _listen(downloads[0].ticket, public, run_others)
    await run_all(take_part(), run_others())
    return views[0]


async def _listen(ticket: Ticket, public: Path | None, run_others: Callable[[], Awaitable[None]]) -> View:
    """The ticket only tells us where to put the listener: the group is no secret on a network."""
    async with connect(ticket) as connection:
        welcome, interface = connection.welcome, connection.interface()
    if interface is None:
        raise InputError("the loopback interface cannot multicast here")
    return await overhear(welcome.group, welcome.port, interface, public, run_others)
