"""`hushcast demo`."""

import json
import random
from pathlib import Path
from typing import Any

import click
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from hushcast.cli import options
from hushcast.cli.running import counted, run, size
from hushcast.client.curious.findings import Findings
from hushcast.errors import HushcastError, printable
from hushcast.lab.demo import DemoClient, run_demo
from hushcast.lab.scoring import Score
from hushcast.server.report import RoundReport

_BAR = 36
_NAMED = 3


@click.command()
@click.option("--clients", default=8, type=click.IntRange(1, 64), help="Client processes.")
@options.k
@options.mode
@click.option(
    "--library", type=click.Path(path_type=Path), metavar="DIR", help="Use these files, not made-up ones."
)
@click.option(
    "--loss", default=0.0, type=click.FloatRange(0, 1), help="The share of datagrams each client drops."
)
@click.option("--seed", type=int, metavar="N", help="Fixes who wants and has what.  [default: random]")
@options.decoys
@options.pad
@options.as_json
def demo(seed: int | None, as_json: bool, **choices: Any) -> None:
    """Run a server and client processes on this machine, and show the round.

    Client 0 is curious: the last lines say what she found out about the others.

    \b
    Example:
      hushcast demo --clients 12 --mode clear --loss 0.05
    """
    result = run(run_demo(seed=random.getrandbits(32) if seed is None else seed, **choices))
    if as_json:
        click.echo(json.dumps(result.report.as_dict() | {"curious": result.curious._asdict()}))
    else:
        console = Console(highlight=False)
        show_round(result.report, result.clients, console)
        show_curious(result.report, result.findings, result.curious, console)
    if not all(client.intact for client in result.clients):
        raise HushcastError("a delivered file differs from the library's; please report this")


def show_round(report: RoundReport, clients: list[DemoClient], console: Console) -> None:
    console.print(
        f"[bold]{counted(report.clients, 'client')}, {counted(report.T_k, 'row')}[/] "
        f"in {report.mode} mode at k = {report.k}, {report.seconds:.1f} s"
    )
    table = Table("client", "wanted", "had", "rows read", "came by", "file", box=box.SIMPLE_HEAD)
    for number, client in enumerate(clients):
        came_by = "private channel" if client.fallback else "multicast"
        outcome = str(client.rows_read), came_by, "[green]intact" if client.intact else "[red]WRONG"
        table.add_row(
            str(number),
            Text(printable(", ".join(client.needs.wants))),
            counted(len(client.needs.has), "file"),
            *(("", "", "[red]missing") if client.failure else outcome),
        )
    console.print(table)
    totals = {
        "unicast": report.baseline_bytes["unicast"],
        "plain multicast": report.baseline_bytes["uncoded_multicast"],
        "hushcast": sum(report.measured_bytes.values()),
    }
    mark = "#" if console.options.ascii_only else "█"
    for name, count in totals.items():
        bar = mark * max(1, round(_BAR * count / max(totals.values())))
        console.print(f"  {name:<16}{size(count):>9}  [{'green' if name == 'hushcast' else 'dim'}]{bar}")
    parts = ", ".join(f"{size(count)} {kind}" for kind, count in report.measured_bytes.items())
    console.print(f"  [dim]hushcast at its sockets: {parts}")


def show_curious(report: RoundReport, findings: Findings, score: Score, console: Console) -> None:
    console.print("\n[bold]Client 0 is curious[/], records every datagram and has a copy of the library")
    wanted = [printable(name) for name in findings.wanted]
    named = ": " + ", ".join(wanted[:_NAMED]) + ", ..." * (len(wanted) > _NAMED) if wanted else ""
    conventional, limited = (size(report.formula_bits[key] / 8) for key in ("C", "C_k"))
    for name, value in (
        ("rows recovered", f"{score.rows_recovered} of {report.T_k}"),
        ("requests exposed", f"{score.requests_exposed} of {score.requests}{named}"),
        ("files ruled out", str(score.files_ruled_out)),
        ("cost by formula", f"C_k = {limited}, against C = {conventional} for a conventional code"),
    ):
        console.print(Text(f"  {name:<18}{value}"))
