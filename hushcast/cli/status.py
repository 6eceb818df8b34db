"""`hushcast status`."""

import contextlib
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import click

from hushcast.cli.support import options
from hushcast.cli.support.running import counted, size
from hushcast.errors import HushcastError, UnreachableError, printable
from hushcast.server.fleet.status_socket import ask

Json = dict[str, Any]

_WATCH_SECONDS, _RECONNECT_SECONDS = 1.0, 0.2
_MOST_WAIT_SECONDS = 10**7
_HEADINGS = ("ticket", "machines", "state", "doing", "last seen")
_UNITS = (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1))


@click.command()
@click.option(
    "--state", required=True, type=click.Path(path_type=Path), metavar="DIR", help="As for `serve`."
)
@click.option(
    "--wait",
    type=click.FloatRange(0, _MOST_WAIT_SECONDS),
    metavar="SECONDS",
    help="End with 0 once every follower has the library as it is now, or else with 1 after this long.",
)
@click.option("--watch", is_flag=True, help="Keep the table live.")
@click.option("--forget", metavar="NAME", help="Drop the absent followers with this ticket, host or address.")
@options.as_json
def status(state: Path, wait: float | None, watch: bool, forget: str | None, as_json: bool) -> None:
    """Show the machines of a running server, and whether they are up to date.

    \b
    Example:
      hushcast status --state state --wait 60
    """
    if wait is not None and math.isnan(wait):
        raise click.UsageError("--wait takes a number of seconds")
    if wait is None:
        answer = ask(state, forget=forget)
        if watch:
            _watch(state, as_json, deadline=None)
        else:
            _show(answer, as_json)
        return
    deadline = time.monotonic() + wait
    if forget:
        ask(state, forget=forget)
    if watch:
        _watch(state, as_json, deadline)
    answer = _wait(state, deadline)
    _show(answer, as_json)
    if not answer["in_step"]:
        raise HushcastError(f"after {wait:g} s, {_not_in_step(answer)}")


def _wait(state: Path, deadline: float) -> Json:
    """The server may be starting, or restart meanwhile."""
    while True:
        try:
            return ask(state, wait=max(0.0, deadline - time.monotonic()))
        except UnreachableError:
            if time.monotonic() >= deadline:
                raise
            time.sleep(_RECONNECT_SECONDS)


def _watch(state: Path, as_json: bool, deadline: float | None) -> None:
    """For good, or with a deadline until then or until all are in step."""
    with contextlib.suppress(KeyboardInterrupt):
        while deadline is None or time.monotonic() < deadline:
            try:
                answer = ask(state)
                if deadline is not None and answer["in_step"]:
                    return
                if sys.stdout.isatty() and not as_json:
                    click.clear()
                _show(answer, as_json)
            except UnreachableError as error:
                click.echo(printable(str(error)), err=True)
            time.sleep(_WATCH_SECONDS)


def _not_in_step(answer: Json) -> str:
    lagging = [
        f"{ticket['name']} ({_label(machine)})"
        for ticket in answer["tickets"]
        for machine in ticket["machines"]
        if machine["state"] in ("behind", "failed")
    ]
    return f"these are not up to date: {', '.join(lagging)}" if lagging else "the library is still changing"


def _show(answer: Json, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(answer))
        return
    lines = [_HEADINGS, *(line for ticket in answer["tickets"] for line in _lines_of(ticket))]
    widths = [max(len(line[column]) for line in lines) for column in range(len(_HEADINGS))]
    for line in lines:
        click.echo(printable("  ".join(map(str.ljust, line, widths)).rstrip()))
    running = answer["round"]
    if running:
        progress = "being planned" if running["progress"] is None else f"{running['progress']:.0%} sent"
        click.echo(f"\nRound {running['number']}, for {counted(running['clients'], 'client')}: {progress}")
    rounds, sent, saved = (
        counted(answer["rounds"], "round"),
        size(answer["sent_bytes"]),
        size(answer["saved_bytes"]),
    )
    click.echo(
        f"\nSince the server started: {rounds}, {sent} sent, {saved} saved against whole files to each"
    )


def _lines_of(ticket: Json) -> list[tuple[str, ...]]:
    """A line for the ticket name, and one for each of its machines."""
    counts = [(ticket["up_to_date"], "up to date"), (ticket["behind"], "behind")]
    state = ", ".join(f"{count} {words}" for count, words in counts if count)
    lines: list[tuple[str, ...]] = [
        (ticket["name"], f"{ticket['connected']} connected", state, "", _ago(ticket["last_seen"]))
    ]
    for machine in sorted(ticket["machines"], key=_label):
        doing = machine["activity"] or "away"
        if machine["progress"] is not None:
            doing += f" {machine['progress']:.0%}"
        lines.append(
            ("", _label(machine), machine["state"] or "not following", doing, _ago(machine["last_seen"]))
        )
    return lines


def _label(machine: Json) -> str:
    return " ".join(filter(None, (machine["host"], machine["address"], (machine["id"] or "")[:4])))


def _ago(moment: float | None) -> str:
    if moment is None:
        return "never"
    seconds = time.time() - moment
    return next(
        (f"{seconds // length:.0f} {unit} ago" for unit, length in _UNITS if seconds >= length), "now"
    )
