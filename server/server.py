"""`hushcast.Server`: the flags of `hushcast serve` as a Python call."""

import os
from collections.abc import Callable, Iterable
from typing import Literal

from hushcast.arguments import check_path
from hushcast.protocol.excludes import PatternFiles
from hushcast.protocol.messages import Mode
from hushcast.server.rounds.report import RoundReport
from hushcast.server.service import Service
from hushcast.server.settings import Settings


class Server(Service):
    """Serves the files below a folder, round after round, inside `async with Server(...) as server`.

    Args:
        library: The folder to serve.
        state: The folder with the server's key and tickets, which is made at first use.
        on_report: Is called with the report of each round.
        listen: `HOST:PORT`. With no host it means all addresses, and port 0 means any free one.
        k: The most rows that give one wanted byte.
        mode: `sealed` hides the rows, and `masked` also shows a client only its own sums. `clear` and
            `conventional` are the paper's two protocols.
        scheme: Take the paper's Steps 2 and 3 in turn, with this scheme of `limit`. By default the two are
            taken together, which gives a shorter code.
        cohort: The most distinct selections that share sealed rows, or `all`. Whatever a ticket
            asks for, it learns of at most one fewer than this.
        min_clients: Start a round as soon as this many clients have asked.
        max_wait: Or this many seconds after the first asked: by default 1, or 30 with `min_clients`. With
            neither, a client that has been connected for 1 s does not wait, unless another is at work.
        rate: Bits a second, or text such as `100mbit`. By default the link's rate is found.
        group: The `ADDRESS:PORT` to multicast to.
        interface: The interface to multicast on; by default, the one that each client connects over.
        ttl: One more than the routers that the multicast may cross.
        rounds: Stop after this many rounds.
        decoys: Add to each row up to this many files that all its readers have.
        pad: Round the lengths of files and rounds up, since exact lengths can tell which files were sent.
        log_requests: Log who wants which files.
        exclude: One or more patterns, as in `.gitignore`, for names that are neither sent nor deleted.
        exclude_from: One or more files of such patterns, one a line. All count, in order.
        metrics: The `HOST:PORT` on which to serve metrics to Prometheus, at `/metrics`; by default none.
        archive: Offer owners, set-id bits, hard links, extended attributes and special files to `sync`.
        strict_privacy: Let others learn only who took part in a round, and its padded length.

    Raises:
        InputError: An argument is not usable, the state folder is damaged, or, on entering, the server
            cannot listen on `listen` or `metrics`.
        OSError: The state folder cannot be read or written.
    """

    def __init__(
        self,
        library: str | os.PathLike[str],
        *,
        state: str | os.PathLike[str],
        on_report: Callable[[RoundReport], None] | None = None,
        listen: str = Settings.listen,
        k: int = Settings.k,
        mode: Mode = Settings.mode,
        scheme: str | None = None,
        cohort: int | Literal["all"] = Settings.cohort,
        min_clients: int | None = None,
        max_wait: float | None = None,
        rate: str | float | None = None,
        group: str | None = None,
        interface: str | None = None,
        ttl: int = Settings.ttl,
        rounds: int | None = None,
        decoys: int = 0,
        pad: bool = False,
        log_requests: bool = False,
        exclude: str | Iterable[str] = (),
        exclude_from: PatternFiles = None,
        metrics: str | None = None,
        archive: bool = False,
        strict_privacy: bool = False,
    ) -> None:
        check_path("library", library)
        settings = Settings(
            listen=listen,
            k=k,
            mode=mode,
            scheme=scheme,
            cohort=cohort,
            min_clients=min_clients,
            max_wait=max_wait,
            rate=rate,
            group=group,
            interface=interface,
            ttl=ttl,
            rounds=rounds,
            decoys=decoys,
            pad=pad,
            log_requests=log_requests,
            exclude=exclude,
            exclude_from=exclude_from,
            metrics=metrics,
            archive=archive,
            strict_privacy=strict_privacy,
        )
        super().__init__(library, state, settings, on_report)
