"""Sets up a real server for one round of an experiment or a demo, and keeps what it planned."""

import contextlib
import dataclasses
from collections.abc import AsyncIterator, Collection, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hushcast.lab.codebook import Codebook, CodebookCoder
from hushcast.lab.scoring import Truth, named_rows
from hushcast.lab.workloads import Needs
from hushcast.observer import Observer
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Row
from hushcast.server.access.tickets import invite
from hushcast.server.rounds.report import RoundReport
from hushcast.server.service import Service
from hushcast.server.settings import Settings

_AUDIBLE_RATE = 100e6  # bits a second; Linux's default socket buffer holds about 30 ms of it
_LONGEST_ROUND_SECONDS = 10  # a larger round goes faster, and an opponent may miss some of it
_BATCHING_SECONDS = 30  # and one more for each client
_NAME_PREFIX = "client "


class _PlanRecorder(Observer):
    """Keeps the server's plan, as the truth to score an opponent against."""

    catalogue: Sequence[Entry] = ()
    rows: Sequence[Row] = ()
    cohorts: Sequence[Collection[str]] = ()

    def on_round_planned(
        self, catalogue: Sequence[Entry], rows: Sequence[Row], cohorts: Sequence[Collection[str]]
    ) -> None:
        self.catalogue = catalogue
        self.rows = rows
        self.cohorts = cohorts


@dataclass(frozen=True)
class Stage:
    """A server that waits for one round. `reports` gets that round's report once it is over."""

    server: Service
    settings: Settings
    reports: list[RoundReport]
    _state: Path
    _planned: _PlanRecorder

    def invite(self, client: int) -> str:
        """A ticket under a name of that client's own."""
        return invite(_name(client), state=self._state, address=self.server.address)

    def hashes(self) -> dict[str, str]:
        """The digest of each file of the library, once the round has been planned."""
        return {entry.name: entry.digest for entry in self._planned.catalogue}

    def rows(self) -> Sequence[Row]:
        """The round's coded rows with their keys, once it has been planned."""
        return self._planned.rows

    def cohort_mates(self, clients: Iterable[int]) -> set[int]:
        """The clients that were in a cohort with one of these."""
        names = set(map(_name, clients))
        mates = {name for cohort in self._planned.cohorts if not names.isdisjoint(cohort) for name in cohort}
        return {int(name.removeprefix(_NAME_PREFIX)) for name in mates}

    def truth(self, others: Sequence[Needs]) -> Truth:
        """What an opponent tries to find out about the round, and about these clients."""
        catalogue = self._planned.catalogue
        return Truth([entry.name for entry in catalogue], others, named_rows(self._planned.rows, catalogue))


def _name(client: int) -> str:
    return f"{_NAME_PREFIX}{client}"


def on_loopback(settings: Settings) -> Settings:
    """The same settings, for a round that stays on this machine."""
    return dataclasses.replace(settings, listen="127.0.0.1:0", ttl=0)


@contextlib.asynccontextmanager
async def set_stage(
    library: Path,
    needs: Sequence[Needs],
    state: Path,
    settings: Settings,
    codebook: Codebook | None,
    connections: int,
) -> AsyncIterator[Stage]:
    """Run a server for these needs, whose one round starts when so many connections have asked.

    Without a codebook, it plans as `serve` does. A round is one uncompressed segment, so that all saving
    is from coding.
    """
    settings = dataclasses.replace(
        settings,
        min_clients=connections,
        max_wait=_BATCHING_SECONDS + len(needs),
        rounds=1,
        rate=settings.rate or _audible_rate(library, needs),
    )
    reports: list[RoundReport] = []
    planned = _PlanRecorder()
    coder = CodebookCoder(settings, codebook) if codebook else None
    try:
        async with Service(
            library, state, settings, reports.append, planned, coder, may_stream=False
        ) as server:
            yield Stage(server, settings, reports, state, planned)
    finally:
        if coder and coder.failure:  # the server has got by without a code, but that is no experiment
            raise coder.failure from None


def _audible_rate(library: Path, needs: Sequence[Needs]) -> float:
    """A rate at which an opponent hears a round whole: nobody repairs what only its second socket drops."""
    wanted_bytes = sum((library / name).stat().st_size for each in needs for name in each.wants)
    return max(_AUDIBLE_RATE, 8 * wanted_bytes / _LONGEST_ROUND_SECONDS)
