"""`hushcast status`."""

import contextlib
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import click

from hushcast.cli.support import options, usage
from hushcast.cli.support.running import counted, size
from hushcast.errors import HushcastError, UnreachableError, printable
from hushcast.server.fleet.status_socket import ask

Json = dict[str, Any]

_WATCH_SECONDS = 1.0
_RECONNECT_SECONDS = 0.2
_MOST_WAIT_SECONDS = 10**7
_HEADINGS = ("ticket", "machines", "state", "doing", "last seen")
_UNREADABLE_LIBRARY = "the server cannot read its library; check that the folder is there"
_UNITS = (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1))


@click.command(cls=usage.Command)
@options.state
@click.option(
    "--wait",
    type=click.FloatRange(0, _MOST_WAIT_SECONDS),
    metavar="SECONDS",
    help="End with 0 once every follower has the library as it is now, or else with 1 after this long.",
)
@click.option(
    "--expect",
    type=click.IntRange(min=0),
    metavar="N",
    help="With --wait: at least N followers must have it.",
)
@click.option("--watch", is_flag=True, help="Keep the table live.")
@click.option("--forget", metavar="NAME", help="Drop the absent followers with this ticket, host or address.")
@options.as_json
def status(
    state: Path, wait: float | None, expect: int | None, watch: bool, forget: str | None, as_json: bool
) -> None:
    """Show the machines of a running server, and whether they are up to date.

    \b
    Example:
      hushcast status --wait 60 --expect 20
    """
    if wait is not None and math.isnan(wait):
        raise click.UsageError("--wait takes a number of seconds")
    if wait is None and expect is not None:
        raise click.UsageError("--expect is a condition for --wait; add --wait SECONDS, which may be 0")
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
        _watch(state, as_json, deadline, expect or 0)
    answer = _wait(state, deadline, expect or 0)
    _show(answer, as_json)
    if not answer["in_step"]:
        raise HushcastError(f"after {wait:g} s, {_not_in_step(answer, expect or 0)}")
    if expect is None and not _up_to_date(answer):
        click.echo("Warning: the server has no follower; use --expect N to wait for some", err=True)


def _wait(state: Path, deadline: float, expect: int) -> Json:
    """The server may be starting, or restart meanwhile."""
    while True:
        seconds_left = max(0.0, deadline - time.monotonic())
        try:
            # Waiting makes the server scan its library, so that is put off until enough followers are known.
            if not (seconds_left and expect) or _followers(ask(state)) >= expect:
                answer = ask(state, wait=seconds_left)
                answer["in_step"] &= _up_to_date(answer) >= expect
                if answer["in_step"] or time.monotonic() >= deadline:
                    return answer
        except UnreachableError:
            if time.monotonic() >= deadline:
                raise
        time.sleep(_RECONNECT_SECONDS)


def _up_to_date(answer: Json) -> int:
    return sum(ticket["up_to_date"] for ticket in answer["tickets"])


def _followers(answer: Json) -> int:
    return sum(ticket["up_to_date"] + ticket["behind"] for ticket in answer["tickets"])


def _is_library_readable(answer: Json) -> bool:
    return bool(answer.get("library_readable", True))  # a server of version 0.2.0 does not say


def _watch(state: Path, as_json: bool, deadline: float | None, expect: int = 0) -> None:
    """For good, or with a deadline until then or until all are in step."""
    with contextlib.suppress(KeyboardInterrupt):
        while deadline is None or time.monotonic() < deadline:
            try:
                answer = ask(state)
                if deadline is not None and answer["in_step"] and _up_to_date(answer) >= expect:
                    return
                if sys.stdout.isatty() and not as_json:
                    click.clear()
                _show(answer, as_json)
            except UnreachableError as error:
                click.echo(printable(str(error)), err=True)
            time.sleep(_WATCH_SECONDS)


def _not_in_step(answer: Json, expect: int) -> str:
    lagging = [
        f"{ticket['name']} ({', '.join(filter(None, (_label(machine), machine.get('cause'))))})"
        for ticket in answer["tickets"]
        for machine in ticket["machines"]
        if machine["state"] in ("behind", "failed")
    ]
    if not _is_library_readable(answer):
        return _UNREADABLE_LIBRARY
    if lagging:
        return f"these are not up to date: {', '.join(lagging)}"
    if _up_to_date(answer) < expect:
        return f"the server has only {_up_to_date(answer)} of the {expect} expected followers; start the rest"
    return "the library is still changing"


def _show(answer: Json, as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(answer))
        return
    lines = [_HEADINGS, *(line for ticket in answer["tickets"] for line in _lines_of(ticket))]
    widths = [max(len(line[column]) for line in lines) for column in range(len(_HEADINGS))]
    for line in lines:
        click.echo(printable("  ".join(map(str.ljust, line, widths)).rstrip()))
    if not _is_library_readable(answer):
        click.echo(f"\nWarning: {_UNREADABLE_LIBRARY}")
    running = answer["round"]
    if running:
        progress = "being planned" if running["progress"] is None else f"{running['progress']:.0%} sent"
        click.echo(f"\nRound {running['number']}, for {counted(running['clients'], 'client')}: {progress}")
    rounds = counted(answer["rounds"], "round")
    sent = size(answer["sent_bytes"])
    saved = size(answer["saved_bytes"])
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
        lines.append(("", _label(machine), _state_of(machine), doing, _ago(machine["last_seen"])))
    return lines


def _state_of(machine: Json) -> str:
    return ": ".join(filter(None, (machine["state"] or "not following", machine.get("cause"))))


def _label(machine: Json) -> str:
    return " ".join(filter(None, (machine["host"], machine["address"], (machine["id"] or "")[:4])))


def _ago(moment: float | None) -> str:
    if moment is None:
        return "never"
    seconds = time.time() - moment
    return next(
        (f"{seconds // length:.0f} {unit} ago" for unit, length in _UNITS if seconds >= length), "now"
    )
