"""An opponent at a real round: on its own against any server, or in a round that is set up here."""

import asyncio
import random
from collections.abc import Awaitable, Callable, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, get_args

from hushcast.client.connection import connect
from hushcast.client.curious.findings import Findings
from hushcast.client.curious.greed import Attack, be_greedy, connections_for
from hushcast.client.curious.greedy_inference import infer_from_evidence
from hushcast.client.curious.inference import infer
from hushcast.client.curious.opponents import attend, lie, overhear
from hushcast.client.curious.view import Rules, View
from hushcast.client.download import Download
from hushcast.client.results import Delivery
from hushcast.concurrency import run_all, run_both
from hushcast.errors import InputError
from hushcast.lab.codebook import Codebook
from hushcast.lab.lossy import Lossy
from hushcast.lab.scoring import OutsideScore, Score, Truth, score, score_outside
from hushcast.lab.stage import Stage, on_loopback, set_stage
from hushcast.lab.traffic_analysis import Analysis, listening_interface, watch_leaves, watch_repairs
from hushcast.lab.workloads import Needs, stock_all
from hushcast.protocol.tickets import Ticket, parse_ticket
from hushcast.server.planning.defences import padded
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import Settings

Kind = Literal["client", "listener", "coalition", "liar", "greedy", "leaves", "repairs"]


class Opponent(NamedTuple):
    """Who is curious. It takes the place of the first client, or a coalition that of the first `strength`.

    A liar asks for up to `strength` files, first its want and then files that it has. A listener takes
    nobody's place. A greedy opponent makes one `attack` a round, or with None behaves like a client. With
    `public` the opponent has a copy of the library.

    `leaves` is a listener that watches clients leave the group. `repairs` is a client that asks for repair of
    the others' blocks.
    """

    kind: Kind = "client"
    strength: int = 3
    public: bool = True
    attack: Attack | None = None

    @property
    def seats(self) -> int:
        """How many of the round's clients it stands in for."""
        return {"listener": 0, "leaves": 0, "coalition": self.strength}.get(self.kind, 1)

    @property
    def is_honest(self) -> bool:
        """Whether it asks for what the workload gives it, and claims only what it has."""
        return self.kind not in ("liar", "repairs") and self.attack is None

    @property
    def analyses_traffic(self) -> bool:
        return self.kind in ("leaves", "repairs")

    def moves(self) -> list["Opponent"]:
        """The opponent in each of the ways that it can play a round."""
        attacks = get_args(Attack) if self.kind == "greedy" else ()
        return [self, *(self._replace(attack=attack) for attack in attacks)]


class Scene(NamedTuple):
    """A round's clients. Each drops the share `loss` of its datagrams; the last `alone` use `--alone`."""

    library: Path
    needs: Sequence[Needs]
    scratch: Path
    loss: float = 0.0
    alone: int = 0
    leave_early: bool = False


class WatchedRound(NamedTuple):
    """A round that is over, with what the opponent concluded and what was true.

    `view` is what it saw, unless it made a greedy attack or an `analysis` of the traffic. The other clients
    are in its cohort, or outside it.
    """

    report: RoundReport
    view: View | None
    findings: Findings
    truth: Truth
    outsiders: Sequence[Needs]
    insiders: Sequence[Needs]
    analysis: Analysis | None = None

    @property
    def score(self) -> Score:
        return score(self.findings, self.truth)

    @property
    def outside_score(self) -> OutsideScore:
        return score_outside(self.findings, self.truth.files, self.insiders, self.outsiders)


def rules(decoys: int = 0, pad: bool = False, stepwise: bool = False) -> Rules:
    """What an opponent knows of a server that has these defences, and perhaps takes Steps 2 and 3 in turn."""
    return Rules(decoys, padded if pad else int, only_held=not stepwise)


async def snoop(download: Download, library: Path | None, known: Rules) -> tuple[Findings, Delivery]:
    """Run a download as a curious client. The rules must be the server's, or it may be wrong."""
    view, (delivery,) = await attend([download], library)
    return await asyncio.to_thread(infer, view, known), delivery


async def watch_round(
    scene: Scene, opponent: Opponent, settings: Settings, codebook: Codebook | None, known: Rules
) -> WatchedRound:
    """Run one round on loopback, with the server, the clients and the opponent all in this process.

    Without a codebook, the server plans as `serve` does.
    """
    needs = scene.needs
    seats = opponent.seats
    if seats > len(needs):
        raise InputError(f"a coalition of {seats} needs that many clients; there are {len(needs)}")
    if scene.alone > len(needs) - seats:
        raise InputError(f"{scene.alone} clients cannot be alone; there are {len(needs) - seats} others")
    connections = len(needs) + (connections_for(opponent.attack) - 1 if opponent.attack else 0)
    # A liar's round is compared with no other, so it meets the server's own planner.
    codes = codebook if opponent.is_honest else None
    async with set_stage(
        scene.library, needs, scene.scratch / "state", on_loopback(settings), codes, connections
    ) as stage:
        downloads = _downloads(scene, stage)
        view = analysis = None
        if opponent.analyses_traffic:
            analysis = await (watch_leaves if opponent.kind == "leaves" else watch_repairs)(downloads, known)
            findings = analysis.findings
        elif opponent.attack:
            others_wants = {name for each in needs[seats:] for name in each.wants}
            findings = await _attack(opponent.attack, downloads, known, len(others_wants))
        else:
            view = await _collect_view(opponent, scene, downloads)
            findings = infer(view, known)
        await stage.server.wait()
    inside = stage.cohort_mates(range(seats))
    others = range(seats, len(needs))
    return WatchedRound(
        report=stage.reports[0],
        view=view,
        findings=findings,
        truth=stage.truth(needs[seats:]),
        outsiders=[needs[client] for client in others if client not in inside],
        insiders=[needs[client] for client in others if client in inside],
        analysis=analysis,
    )


def _downloads(scene: Scene, stage: Stage) -> list[Download]:
    folders = stock_all(scene.library, scene.needs, scene.scratch)
    return [
        Download(
            needs.wants,
            folder,
            parse_ticket(stage.invite(client)),
            alone=client >= len(folders) - scene.alone,
            leave_early=scene.leave_early,
            observer=Lossy(scene.loss, seed=client),
            cache=scene.scratch / "cache",
        )
        for client, (needs, folder) in enumerate(zip(scene.needs, folders, strict=True))
    ]


async def _collect_view(opponent: Opponent, scene: Scene, downloads: Sequence[Download]) -> View:
    """Let the opponent play its part, beside the downloads of all other clients."""
    public = scene.library if opponent.public else None
    own = scene.needs[0]

    async def run_others() -> None:
        await run_all(*(each.run() for each in downloads[opponent.seats :]))

    if opponent.kind == "listener":
        return await _listen(downloads[0].ticket, public, run_others)
    if opponent.kind == "liar":
        names = [*own.wants, *own.has][: opponent.strength]
        return await run_both(lie(downloads[0].ticket, names, public), run_others())
    view, _ = await run_both(attend(downloads[: opponent.seats], public), run_others())
    return view


async def _attack(attack: Attack, downloads: Sequence[Download], known: Rules, guesses: int) -> Findings:
    """The opponent is told how many files the others want, and names as many."""
    round_is_over = asyncio.Event()

    async def run_others() -> None:
        await run_all(*(each.run() for each in downloads[1:]))
        round_is_over.set()

    evidence = await run_both(be_greedy(downloads[0].ticket, attack, known, round_is_over), run_others())
    return infer_from_evidence(evidence, known, guesses, random.Random(evidence.grants[0].round))


async def _listen(ticket: Ticket, public: Path | None, run_others: Callable[[], Awaitable[None]]) -> View:
    """The ticket only tells us where to put the listener: the group is no secret on a network."""
    async with connect(ticket) as connection:
        welcome = connection.welcome
        interface = listening_interface(connection)
    return await overhear(welcome.group, welcome.port, interface, public, run_others)
