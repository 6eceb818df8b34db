"""Runs a round of honest clients, and keeps its datagrams and what each client was told in private."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from hushcast.client.curious.opponents import attend
from hushcast.client.curious.view import View
from hushcast.client.download import Download
from hushcast.concurrency import run_all, run_both
from hushcast.lab.codebook import Codebook
from hushcast.lab.lossy import Lossy
from hushcast.lab.scoring import Truth
from hushcast.lab.snooping import Scene
from hushcast.lab.stage import on_loopback, set_stage
from hushcast.lab.workloads import stock_all
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Grant, Row
from hushcast.protocol.tickets import parse_ticket
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import Settings


class Capture(NamedTuple):
    """A round that is over. `view` is what its first client saw, which has the recording of the multicast.

    `rows` are the server's, with their keys, and `grants` are those that the clients received.
    """

    report: RoundReport
    view: View
    truth: Truth
    rows: Sequence[Row]
    grants: Sequence[Grant]


class _Link(Lossy):
    """A client's link, which also keeps its grant."""

    grant: Grant | None = None

    def on_grant_received(self, catalogue: Sequence[Entry], grant: Grant) -> None:
        self.grant = self.grant or grant


async def capture_round(scene: Scene, settings: Settings, codebook: Codebook, public: Path | None) -> Capture:
    """The first client records the round. `public` is its copy of the library, if it has one."""
    folders = stock_all(scene.library, scene.needs, scene.scratch)
    links = [_Link(scene.loss, seed=client) for client in range(len(folders))]
    async with set_stage(
        scene.library, scene.needs, scene.scratch / "state", on_loopback(settings), codebook, len(links)
    ) as stage:
        tickets = (parse_ticket(stage.invite(client)) for client in range(len(links)))
        curious, *others = (
            Download(needs.wants, folder, ticket, observer=link, cache=scene.scratch / "cache")
            for needs, folder, ticket, link in zip(scene.needs, folders, tickets, links, strict=True)
        )
        view, _ = await run_both(attend([curious], public), run_all(*(each.run() for each in others)))
        await stage.server.wait()
    grants = [link.grant for link in links if link.grant]
    return Capture(stage.reports[0], view, stage.truth(scene.needs[1:]), stage.rows(), grants)
