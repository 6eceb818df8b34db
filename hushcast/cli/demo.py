"""`hushcast demo`."""

import json
import random
from pathlib import Path

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hushcast.cli.support import help_sections, options
from hushcast.cli.support.running import counted, run, size
from hushcast.cli.support.scheme_option import scheme_option
from hushcast.client.curious.findings import Findings
from hushcast.errors import HushcastError, printable
from hushcast.lab.demo import Alternative, run_demo, trade_off
from hushcast.lab.demo_round import MOST_CLIENTS, DemoClient, DemoOutcome
from hushcast.lab.demo_workloads import WORKLOADS
from hushcast.lab.scoring import Score
from hushcast.protocol.messages import Mode
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import CohortSize, Settings

_BAR_CHARACTERS = 36
_NAMED_REQUESTS = 3


@help_sections.command(
    {"Privacy": "--mode --cohort --pad --decoys", "Experiments": "--k --scheme --loss --seed"}
)
@click.option("--clients", default=8, type=click.IntRange(1, MOST_CLIENTS), help="Client processes.")
@click.option(
    "--workload",
    type=click.Choice(list(WORKLOADS)),
    help="Who wants and has what.  [default: ring, or one-each with --clients, --library or --seed]",
)
@options.k
@options.mode
@scheme_option
@options.cohort
@click.option(
    "--library", type=click.Path(path_type=Path), metavar="DIR", help="Use these files, not made-up ones."
)
@options.loss
@click.option("--seed", type=int, metavar="N", help="Fixes who wants and has what.  [default: random]")
@options.decoys
@options.pad
@options.as_json
def demo(
    clients: int,
    workload: str | None,
    k: int,
    mode: Mode,
    scheme: str | None,
    cohort: CohortSize,
    library: Path | None,
    loss: float,
    seed: int | None,
    decoys: int,
    pad: bool,
    as_json: bool,
) -> None:
    """Run a server and client processes on this machine, and show the round.

    Client 0 is curious: the last lines say what it found out about the others.

    \b
    Example:
      hushcast demo --clients 12 --mode clear --loss 0.05
    """
    settings = Settings(k=k, mode=mode, scheme=scheme, cohort=cohort, decoys=decoys, pad=pad)
    workload = workload or ("one-each" if options.given() & {"clients", "library", "seed"} else "ring")
    seed = random.getrandbits(32) if seed is None else seed
    outcome = run(run_demo(clients, settings, loss, seed, library, WORKLOADS[workload]))
    if as_json:
        curious = outcome.curious[1]._asdict() if outcome.curious else None
        click.echo(json.dumps(outcome.report.as_dict() | {"curious": curious}))
    else:
        console = Console(highlight=False)
        show_outcome(outcome, console)
        if workload == "ring":
            _show_trade_off(run(trade_off(outcome, settings, seed)), console)
    if not all(client.intact for client in outcome.clients):
        raise HushcastError("a delivered file differs from the library's; please report this")


def show_outcome(outcome: DemoOutcome, console: Console) -> None:
    _show_clients(outcome.report, outcome.clients, console)
    _show_bytes(outcome.report, console)
    if outcome.curious:
        _show_curious(outcome.report, *outcome.curious, console)


def _show_clients(report: RoundReport, clients: list[DemoClient], console: Console) -> None:
    limit = "" if report.mode == "masked" else f" at k = {report.k}"
    console.print(
        f"[bold]{counted(report.clients, 'client')}, {counted(report.T_k, 'row')}[/] "
        f"in {counted(report.cohorts, 'cohort')}, "
        f"{report.mode} mode{limit}, {report.seconds:.1f} s"
    )
    table = Table("client", "wanted", "had", "rows read", "came by", "file", box=box.SIMPLE_HEAD)
    for number, client in enumerate(clients):
        wants = client.needs.wants
        came_by = "private channel" if client.fallback else "multicast"
        outcome = str(client.rows_read), came_by, "[green]intact" if client.intact else "[red]WRONG"
        table.add_row(
            str(number),
            Text(printable(wants[0])) if len(wants) == 1 else counted(len(wants), "file"),
            counted(len(client.needs.has), "file"),
            *(("", "", "[red]missing") if client.failure else outcome),
        )
    console.print(table)


def _show_bytes(report: RoundReport, console: Console) -> None:
    totals = {
        "unicast": report.baseline_bytes["unicast"],
        "plain multicast": report.baseline_bytes["uncoded_multicast"],
        "hushcast": sum(report.measured_bytes.values()),
    }
    mark = "#" if console.options.ascii_only else "█"
    for name, count in totals.items():
        bar = mark * max(1, round(_BAR_CHARACTERS * count / max(totals.values())))
        console.print(f"  {name:<16}{size(count):>9}  [{'green' if name == 'hushcast' else 'dim'}]{bar}")
    parts = ", ".join(f"{size(count)} {kind}" for kind, count in report.measured_bytes.items())
    console.print(f"  [dim]hushcast at its sockets: {parts}")


def _show_curious(report: RoundReport, findings: Findings, score: Score, console: Console) -> None:
    console.print("\n[bold]Client 0 is curious[/], records every datagram and has a copy of the library")
    wanted = [printable(name) for name in findings.wanted]
    if len(wanted) > _NAMED_REQUESTS:
        wanted[_NAMED_REQUESTS:] = ["..."]
    named = f": {', '.join(wanted)}" if wanted else ""
    C = report.formula_bits["C"]
    C_k = report.formula_bits["C_k"]
    conventional = f"{size(C / 8)} in {counted(report.T_conventional, 'row')}"
    for name, value in (
        ("rows recovered", f"{score.rows_recovered} of {report.T_k}"),
        ("requests exposed", f"{score.requests_exposed} of {score.requests}{named}"),
        ("files ruled out", str(score.files_ruled_out)),
        ("price of privacy", f"C_k = {C_k / C:.4f} C, and C is {conventional}"),
    ):
        console.print(Text(f"  {name:<18}{value}"))


def _show_trade_off(rounds: list[Alternative], console: Console) -> None:
    console.print("\n[bold]The paper's trade-off[/], in rounds of the same clients")
    for settings, report, score in rounds:
        bits = report.formula_bits
        name = f"{settings.mode}, k = {settings.k}" if settings.limits_reads else settings.mode
        price = "C" if settings.mode == "conventional" else f"C_k = {bits['C_k'] / bits['C']:.2f} C"
        exposed = f"{score.requests_exposed} of {score.requests} requests exposed"
        console.print(f"  {name:<18}{counted(report.T_k, 'row'):<10}{price:<16}{exposed}")
