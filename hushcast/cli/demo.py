"""`hushcast demo`."""

import json
from collections.abc import Sequence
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
from hushcast.coding.display import row_labels
from hushcast.errors import HushcastError, printable
from hushcast.lab.demo import Alternative, run_demo, trade_off
from hushcast.lab.demo_round import MOST_CLIENTS, DemoClient, DemoOutcome
from hushcast.lab.demo_workloads import WORKLOADS
from hushcast.lab.scoring import Score
from hushcast.protocol.messages import Mode
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import CohortSize, Settings

_BAR_CHARACTERS = 36
_MOST_NAMED_FILES = 3  # in a cell or a list
_MOST_SHOWN_ROWS = 8
_MOST_SHOWN_TERMS = 4  # of a row
_WIDEST = 100

_MODES: dict[Mode, str] = {
    "conventional": "Packet headers tell everyone which files are in every row.",
    "clear": "The scheme of the paper (Privacy in Index Coding, arXiv:1809.08263). A client is told "
    "privately which files are in its own rows. The rows are not encrypted.",
    "sealed": "As clear, but each row is encrypted, and only its readers get the key. This is the default.",
    "masked": "The conventional rows, encrypted so that a client can decrypt only the XOR of its rows.",
}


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
@click.option("--seed", default=0, metavar="N", help="Fixes who wants and has what.")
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
    seed: int,
    decoys: int,
    pad: bool,
    as_json: bool,
) -> None:
    """Run a server and client processes on this machine, and show the round.

    Client 0 is curious: the last lines say what it found out about the others. With the workload `ring`,
    the same clients are then served in every mode.

    \b
    Example:
      hushcast demo --clients 12 --mode clear --loss 0.05
    """
    settings = Settings(k=k, mode=mode, scheme=scheme, cohort=cohort, decoys=decoys, pad=pad)
    workload = workload or ("one-each" if options.given() & {"clients", "library", "seed"} else "ring")
    outcome = run(run_demo(clients, settings, loss, seed, library, WORKLOADS[workload]))
    if as_json:
        curious = outcome.curious[1]._asdict() if outcome.curious else None
        click.echo(json.dumps(outcome.report.as_dict() | {"curious": curious}))
    else:
        console = Console(highlight=False)
        console.width = min(console.width, _WIDEST)
        show_outcome(outcome, console, with_measurements=bool(options.given()))
        if workload == "ring":
            _show_trade_off(run(trade_off(outcome, settings, seed)), mode, console)
    if not all(client.intact for client in outcome.clients):
        raise HushcastError("a delivered file differs from the library's; please report this")


def show_outcome(outcome: DemoOutcome, console: Console, with_measurements: bool = True) -> None:
    """The plain demo leaves out the measurements, since seconds and bytes differ from run to run."""
    _show_needs(outcome.clients, console)
    _show_rows(outcome, console)
    _show_delivery(outcome.clients, console)
    _show_bytes(outcome.report, with_measurements, console)
    if outcome.curious:
        _show_curious(outcome.report, *outcome.curious, console)
    if with_measurements:
        _show_price(outcome.report, console)


def _show_needs(clients: list[DemoClient], console: Console) -> None:
    console.print("[bold]1. Who wants what")
    console.print("A server has a library of files. Each client has some of them, and wants more.")
    table = Table("client", "wants", "already has", box=box.SIMPLE_HEAD)
    for number, client in enumerate(clients):
        table.add_row(str(number), _files(client.needs.wants), _files(client.needs.has))
    console.print(table)


def _files(names: Sequence[str]) -> Text:
    is_listed = 0 < len(names) <= _MOST_NAMED_FILES
    return Text(", ".join(map(printable, names)) if is_listed else counted(len(names), "file"))


def _show_rows(outcome: DemoOutcome, console: Console) -> None:
    report = outcome.report
    console.print(f"[bold]2. The server multicasts {counted(report.T_k, 'row')}")
    console.print("A row is the XOR of some files, written with +. It is sent once, and all clients hear it.")
    if len(outcome.rows) <= _MOST_SHOWN_ROWS and all(len(row) <= _MOST_SHOWN_TERMS for row in outcome.rows):
        console.print()
        for label, row in zip(row_labels(len(outcome.rows)), outcome.rows, strict=True):
            console.print(Text(f"  {label} = {' + '.join(map(printable, row))}"))
    if report.cohorts > 1:
        console.print(f"\nThe clients are split into {report.cohorts} cohorts, which share no row.")


def _show_delivery(clients: list[DemoClient], console: Console) -> None:
    console.print("\n[bold]3. Each client decodes")
    console.print("It XORs its rows with files that it has, and what it wants is left over.")
    table = Table("client", "rows read", "came by", "its copy is", box=box.SIMPLE_HEAD)
    for number, client in enumerate(clients):
        came_by = "private channel" if client.fallback else "multicast"
        outcome = str(client.rows_read), came_by, "[green]intact" if client.intact else "[red]WRONG"
        table.add_row(str(number), *(("", "", "[red]missing") if client.failure else outcome))
    console.print(table)


def _show_bytes(report: RoundReport, with_measurements: bool, console: Console) -> None:
    measured = report.measured_bytes
    shows_all_bytes = with_measurements or report.private_clients
    ours = "hushcast" if shows_all_bytes else "hushcast's rows"
    totals = {
        "a download for each": report.baseline_bytes["unicast"],
        "multicast, no XOR": report.baseline_bytes["uncoded_multicast"],
        ours: sum(measured.values()) if shows_all_bytes else report.payload_bytes,
    }
    mark = "#" if console.options.ascii_only else "█"
    for name, count in totals.items():
        bar = mark * max(1, round(_BAR_CHARACTERS * count / max(totals.values())))
        console.print(f"  {name:<21}{size(count):>9}  [{'green' if name == ours else 'dim'}]{bar}")
    if shows_all_bytes:
        parts = ", ".join(f"{size(count)} {kind}" for kind, count in measured.items())
        console.print(f"  [dim]hushcast at its sockets: {parts}, in {report.seconds:.1f} s")


def _show_curious(report: RoundReport, findings: Findings, score: Score, console: Console) -> None:
    console.print("\n[bold]4. Client 0 is curious")
    console.print(
        "It records every packet and has a copy of the library. If it can tell which files are in a row, it "
        "learns what others want: those requests are exposed."
    )
    wanted = [printable(name) for name in findings.wanted]
    if len(wanted) > _MOST_NAMED_FILES:
        wanted[_MOST_NAMED_FILES:] = ["..."]
    named = f": {', '.join(wanted)}" if wanted else ""
    console.print()
    console.print(
        Text(f"  rows recovered    {score.rows_recovered} of {report.T_k}, whose files it has identified")
    )
    console.print(Text(f"  files ruled out   {score.files_ruled_out}, which it knows that nobody else wants"))
    console.print(Text(f"  requests exposed  {score.requests_exposed} of {score.requests}{named}"))


def _show_price(report: RoundReport, console: Console) -> None:
    C = report.formula_bits["C"]
    limit = f" at k = {report.k}" if report.mode in ("sealed", "clear") else ""
    console.print(
        f"  price of privacy  {report.formula_bits['C_k'] / C:.4f} times the bits of the conventional code's "
        f"{counted(report.T_conventional, 'row')}, in {report.mode} mode{limit}"
    )


def _show_trade_off(rounds: list[Alternative], own_mode: Mode, console: Console) -> None:
    console.print("\n[bold]5. The same clients in each mode")
    console.print(f"A mode is a way to send the rows. The rows above were sent in {own_mode} mode.\n")
    meanings = Table.grid(padding=(0, 0, 0, 2), pad_edge=True)
    for mode, meaning in _MODES.items():
        meanings.add_row(mode, meaning)
    console.print(meanings)
    console.print(
        "\nk is the most rows that a client may need for one file. The cost is the bits that are sent, "
        "divided by those of conventional mode."
    )
    table = Table("mode", "k", "rows", "cost", "client 0 has", "requests exposed", box=box.SIMPLE_HEAD)
    for settings, has_library, report, score in rounds:
        bits = report.formula_bits
        table.add_row(
            settings.mode,
            str(settings.k) if settings.limits_reads else "-",
            str(report.T_k),
            f"{1 if settings.mode == 'conventional' else bits['C_k'] / bits['C']:.2f}",
            "the library" if has_library else "its own files",
            f"{score.requests_exposed} of {score.requests}",
        )
    console.print(table)
    console.print(
        "A smaller k exposes less, and can take more rows: that is the paper's trade-off. But a client "
        "with the library can work out what is in any row that is not encrypted. Compare clear and "
        "sealed where client 0 has the library: that is why hushcast seals its rows.\n\n"
        "Next, `hushcast explain` works through a smaller example, step by step."
    )
