"""`hushcast serve`."""

import contextlib
import json
import logging
import resource
import sys
import threading
from functools import partial
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import click

from hushcast.cli.support import help_sections, options
from hushcast.cli.support.process import importing
from hushcast.cli.support.running import counted, log_to_stderr, run, savings, size
from hushcast.cli.support.scheme_option import scheme_option
from hushcast.errors import InputError, describe
from hushcast.protocol import limits
from hushcast.protocol.addresses import PORT
from hushcast.server.connections.listening import listen_on
from hushcast.server.settings import Settings

if TYPE_CHECKING:
    from hushcast.server.rounds.report import RoundReport
    from hushcast.server.service import Service

log = logging.getLogger("hushcast")

_STACK_BYTES = 2 << 20
_SWITCH_SECONDS = 0.0005


@help_sections.command(
    {
        "Rounds": "--min-clients --max-wait --rounds --report",
        "Network": "--listen --rate --group --interface --ttl --metrics",
        "Privacy": "--strict-privacy --mode --cohort --pad --decoys --log-requests",
        "Experiments": "--k --scheme",
    }
)
@click.argument("library", type=click.Path(path_type=Path))
@options.state
@click.option(
    "--listen", default=f":{PORT}", metavar="HOST:PORT", help="Listen here; with no host, on all addresses."
)
@options.exclude
@options.exclude_from
@click.option("--archive", is_flag=True, help="Offer owners, hard links and the like to `sync --archive`.")
@click.option(
    "--strict-privacy",
    is_flag=True,
    help="Let others learn only who took part in a round, and its padded length. Sends more bytes.",
)
@options.k
@options.mode
@scheme_option
@options.cohort
@click.option(
    "--min-clients",
    type=int,
    metavar="N",
    help="Start a round as soon as N clients have asked. Those that are already up to date count too, except "
    "with --strict-privacy.",
)
@click.option(
    "--max-wait",
    type=float,
    metavar="SECONDS",
    help="Start a round this long after its first request, however few have asked.  "
    "[default: 1, or 30 with --min-clients]",
)
@click.option(
    "--rate",
    metavar="RATE",
    help="Send at this rate in all, headers included, such as 100mbit.  [default: find the link's rate]",
)
@click.option(
    "--group", metavar="ADDR[:PORT]", help="The multicast group.  [default: 239.255.74.77 or ff15::7477]"
)
@options.interface
@click.option("--ttl", default=1, metavar="N", help="One more than the routers that the multicast may cross.")
@click.option("--metrics", metavar="HOST:PORT", help="Serve /metrics to Prometheus here, with no password.")
@click.option("--rounds", type=int, metavar="N", help="Exit after N rounds.")
@click.option(
    "--report",
    type=click.Path(allow_dash=True),
    metavar="FILE",
    help="Append a line of JSON after each round; - is stdout.",
)
@options.decoys
@options.pad
@click.option("--log-requests", is_flag=True, help="Log who wants which files. Otherwise the log never says.")
def serve(library: Path, state: Path, report: str | None, **flags: Any) -> None:
    """Serve the files below the folder LIBRARY.

    Clients connect over TCP, with a ticket from `invite`. Those that ask at about the same time are served
    together, in one multicast transfer called a round. A round is made of rows, which are files or XORs of
    files. Ctrl-C, SIGTERM and SIGHUP stop the server with status 0.

    \b
    Examples:
      hushcast serve /srv/library
      hushcast serve /srv/library --min-clients 20 --rate 500mbit
    """
    try:
        settings = Settings(**flags)
    except InputError as error:
        raise click.UsageError(str(error)) from None
    log_to_stderr(timestamps=True)
    _allow_many_connections()
    _keep_threads_light()
    listening = listen_on(settings.listen)  # clients that come now wait for us, and need not try again
    with importing():
        from hushcast.server.service import Service
    with listening, click.open_file(report, "a") if report else contextlib.nullcontext() as lines:
        server = Service(library, state, settings, partial(_record_round, lines=lines), listening=listening)
        try:
            run(_serve(server))
        except KeyboardInterrupt:
            log.info("stopped")


async def _serve(server: "Service") -> None:
    async with server:
        await server.wait()


def _record_round(report: "RoundReport", lines: IO[str] | None) -> None:
    log.info(
        "delivered to %d of %s in %.1f s: %s in %s, %s sent for %s wanted%s",
        report.delivered,
        counted(report.clients, "client"),
        report.seconds,
        counted(report.T_k, "row"),
        counted(report.cohorts, "cohort"),
        size(sum(report.measured_bytes.values())),
        size(report.baseline_bytes["unicast"]),
        f"; {savings(report.saved_bytes)}" if any(report.saved_bytes.values()) else "",
    )
    if lines:
        try:
            print(json.dumps(report.as_dict()), file=lines, flush=True)
        except OSError as error:
            log.error("cannot write the report: %s", describe(error))


def _keep_threads_light() -> None:
    """A thread would take 8 MiB of address space, and one that plans would hold up each send for 5 ms."""
    threading.stack_size(_STACK_BYTES)
    sys.setswitchinterval(_SWITCH_SECONDS)


def _allow_many_connections() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    enough = 4 * limits.CONNECTIONS
    if soft != resource.RLIM_INFINITY and soft < enough:
        with contextlib.suppress(OSError, ValueError):
            wanted = enough if hard == resource.RLIM_INFINITY else min(enough, hard)
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
