"""`hushcast status`."""

import contextlib
import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import click

from hushcast.cli.support import help_sections, options
from hushcast.cli.support.running import counted, size
from hushcast.errors import HushcastError, InputError, UnreachableError, printable
from hushcast.protocol.scopes import Scope
from hushcast.server.fleet.status_socket import ask

Json = dict[str, Any]

_WATCH_SECONDS = 1.0
_RECONNECT_SECONDS = 0.2
_MOST_WAIT_SECONDS = 10**7
_HEADINGS = ("ticket", "machines", "state", "doing", "last seen")
_UNREADABLE_LIBRARY = "the server cannot read its library; check that the folder is there"
_NOT_SAVED = (
    "the server cannot save its followers ({}), so a restart may forget those that are away; "
    "check the disk of its state folder"
)
_SELECTIONS = {
    "none": "has not selected the path",
    "part": "has selected only a part",
    "unknown": "does not tell what it has selected",
}
_UNITS = (("d", 86_400), ("h", 3600), ("min", 60), ("s", 1))


@help_sections.command({"Conditions for --wait": "--expect --path --name --connected --fail-fast"})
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
    help="At least N different machines must have it. The other followers are still waited for.",
)
@click.option(
    "--path",
    "paths",
    multiple=True,
    metavar="PATH",
    help="Wait only for the followers that have selected any file at this path of the library, and count "
    "only the machines that have all files there. No globs. Repeatable.",
)
@click.option(
    "--name",
    "names",
    multiple=True,
    metavar="TICKET",
    help="Wait for and count only the followers with this ticket name. Repeatable.",
)
@click.option("--connected", is_flag=True, help="Neither wait for nor count the machines that are away.")
@click.option(
    "--fail-fast",
    is_flag=True,
    help="End with 1 as soon as a follower that is waited for has failed, or its ticket has expired.",
)
@click.option("--watch", is_flag=True, help="Keep the table live.")
@click.option(
    "--forget",
    metavar="NAME",
    help="Drop the followers that are away and have this machine name, ticket name, host name or address.",
)
@options.as_json
def status(
    state: Path, wait: float | None, watch: bool, forget: str | None, as_json: bool, **flags: Any
) -> None:
    """Show the machines of a running server, and whether they are up to date.

    Run it on the server, as root or as the server's user. A follower is a client that runs `sync --follow`.
    The server remembers it while it is away.

    \b
    Examples:
      hushcast status --wait 60 --expect 20
      hushcast status --wait 600 --path models/llama --expect 8 --connected --fail-fast
    """
    # Those that were given, as the fields of a `Question`
    conditions = {name: value for name, value in flags.items() if name in options.given()}
    _check_usage(wait, conditions)
    if wait is None:
        answer = ask(state, forget=forget)
        if watch:
            _watch(state, as_json, deadline=None, conditions={})
        else:
            _show(answer, as_json)
        return
    started = time.monotonic()
    if forget:
        ask(state, forget=forget)
    if watch:
        _watch(state, as_json, started + wait, conditions)
    answer = _wait(state, started + wait, conditions)
    _show(answer, as_json)
    if not answer["in_step"]:
        seconds = min(wait, round(time.monotonic() - started, 1))
        raise HushcastError(f"after {seconds:g} s, {_not_in_step(answer, conditions)}")
    if "expect" not in conditions and not answer["ready"]:
        such = " that counts" if conditions.keys() - {"fail_fast"} else ""
        click.echo(f"Warning: the server has no follower{such}; use --expect N to wait for some", err=True)


def _check_usage(wait: float | None, conditions: Json) -> None:
    if wait is not None and math.isnan(wait):
        raise click.UsageError("--wait takes a number of seconds")
    if wait is None and conditions:
        flag = _flag_of(next(iter(conditions)))
        raise click.UsageError(f"{flag} is a condition for --wait; add --wait SECONDS, which may be 0")
    if "paths" in conditions:
        try:
            Scope.of(conditions["paths"])
        except InputError as error:
            raise click.UsageError(str(error)) from None


def _flag_of(parameter: str) -> str:
    return next(each.opts[0] for each in status.params if each.name == parameter)


def _wait(state: Path, deadline: float, conditions: Json) -> Json:
    """The server may be starting, or restart meanwhile."""
    while True:
        try:
            answer = _ask(state, max(0.0, deadline - time.monotonic()), conditions)
            if _is_decided(answer, conditions) or time.monotonic() >= deadline:
                return answer
        except UnreachableError:
            if time.monotonic() >= deadline:
                raise
        time.sleep(_RECONNECT_SECONDS)


def _ask(state: Path, wait: float | None, conditions: Json) -> Json:
    answer = ask(state, wait, **conditions)
    if "ready" not in answer:  # a server up to version 0.3.0, which has ignored the conditions
        if unknown := conditions.keys() - {"expect"}:
            raise InputError(
                f"the server is too old for {_flag_of(min(unknown))}; upgrade it, and restart it"
            )
        answer["ready"] = sum(ticket["up_to_date"] for ticket in answer["tickets"])
        answer["in_step"] &= answer["ready"] >= conditions.get("expect", 0)
    return answer


def _is_decided(answer: Json, conditions: Json) -> bool:
    return bool(answer["in_step"] or ("fail_fast" in conditions and answer["has_failed"]))


def _is_library_readable(answer: Json) -> bool:
    return bool(answer.get("library_readable", True))  # a server of version 0.2.0 does not say


def _watch(state: Path, as_json: bool, deadline: float | None, conditions: Json) -> None:
    """For good, or with a deadline until then or until the wait is decided."""
    with contextlib.suppress(KeyboardInterrupt):
        while deadline is None or time.monotonic() < deadline:
            try:
                answer = _ask(state, None, conditions)
                if deadline is not None and _is_decided(answer, conditions):
                    return
                if sys.stdout.isatty() and not as_json:
                    click.clear()
                _show(answer, as_json)
            except UnreachableError as error:
                click.echo(printable(str(error)), err=True)
            time.sleep(_WATCH_SECONDS)


def _not_in_step(answer: Json, conditions: Json) -> str:
    """Which machines are missing, and why."""
    if not _is_library_readable(answer):
        return _UNREADABLE_LIBRARY
    followers = [
        (ticket["name"], machine)
        for ticket in answer["tickets"]
        for machine in ticket["machines"]
        if machine["state"] and ticket["name"] in conditions.get("names", [ticket["name"]])
    ]
    lagging = [
        f"{name} ({_label(machine)}, {_why_behind(machine)})"
        for name, machine in followers
        if machine.get("awaited", True) and machine["state"] != "up to date"
    ]
    reasons = [f"these are not up to date: {', '.join(lagging)}"] if lagging else []
    if answer["ready"] < (expect := conditions.get("expect", 0)):
        verb = "is" if answer["ready"] == 1 else "are"
        reasons.append(f"only {answer['ready']} of the {expect} expected machines {verb} ready")
        uncounted = [
            f"{name} ({_label(machine)}, {why})"
            for name, machine in followers
            if (why := _why_uncounted(machine))
        ]
        if uncounted:
            reasons.append(f"these do not count: {', '.join(uncounted)}")
        elif not lagging:
            has_several = len(followers) > answer["ready"]
            reasons.append("the followers of one machine count once" if has_several else "start the rest")
    return "; ".join(reasons) or "the library is still changing, or a machine has not answered yet"


def _why_behind(machine: Json) -> str:
    """Its cause may be that of an earlier update, so what it does now comes first."""
    doing = "" if machine["activity"] == "idle" else _doing(machine)
    return ", ".join(filter(None, (doing, machine.get("cause")))) or "behind"


def _why_uncounted(machine: Json) -> str | None:
    if machine.get("selected") in _SELECTIONS:
        return _SELECTIONS[machine["selected"]]
    return None if machine.get("awaited", True) else "away"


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
    if cause := answer.get("save_error"):
        click.echo(printable(f"\nWarning: {_NOT_SAVED.format(cause)}"))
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
        lines.append(("", _label(machine), _state_of(machine), _doing(machine), _ago(machine["last_seen"])))
    return lines


def _doing(machine: Json) -> str:
    doing = "running its hook" if machine["activity"] == "hook" else machine["activity"] or "away"
    return doing if machine["progress"] is None else f"{doing} {machine['progress']:.0%}"


def _state_of(machine: Json) -> str:
    return ": ".join(filter(None, (machine["state"] or "not following", machine.get("cause"))))


def _label(machine: Json) -> str:
    name = machine.get("name") or machine["host"]
    return " ".join(filter(None, (name, machine["address"], (machine["id"] or "")[:4])))


def _ago(moment: float | None) -> str:
    if moment is None:
        return "never"
    seconds = time.time() - moment
    return next(
        (f"{seconds // length:.0f} {unit} ago" for unit, length in _UNITS if seconds >= length), "now"
    )
