"""`hushcast sync`."""

import json
import logging
import math
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import click
from msgspec.structs import replace

from hushcast.cli.support import client_options, help_sections, options
from hushcast.cli.support.client_io import read_ticket
from hushcast.cli.support.client_progress import progress_bar
from hushcast.cli.support.running import log_to_stderr, run, savings, size
from hushcast.cli.support.streams import Forgiving, make_forgiving
from hushcast.client.arguments import Arguments
from hushcast.client.hook import RunHook
from hushcast.client.planning.policy import Policy
from hushcast.client.results import SyncError, Update
from hushcast.client.syncing import Syncer
from hushcast.errors import HushcastError, InputError, describe, printable

log = logging.getLogger("hushcast")

_LISTED = 20  # more changes than this are only counted, unless all are asked for


@help_sections.command(
    {
        "Following and hooks": "--follow --machine --exec --exec-timeout",
        "Deleting": "--delete --delete-before --max-delete",
        "Network": "--server --interface --retry",
        "Privacy": "--alone --leave-early",
    }
)
@click.argument("names", nargs=-1, metavar="[NAME]...")
@client_options.into
@click.option(
    "--delete",
    is_flag=True,
    help="Remove the selected paths that the library does not have, including files that you put there.",
)
@click.option(
    "--delete-before",
    is_flag=True,
    help="Like --delete, but remove them before fetching. For a disk with no room for both old and new.",
)
@click.option(
    "--max-delete",
    type=click.IntRange(min=0),
    metavar="N",
    help="If more than N paths would be removed, remove none, and fail.",
)
@options.exclude
@options.exclude_from
@click.option(
    "--archive",
    is_flag=True,
    help="Also copy owners, set-id bits, hard links, extended attributes and special files. The server needs "
    "the flag too, and can then make set-uid programs here.",
)
@click.option("--copy-links", is_flag=True, help="Copy what a link points to, if that is in the library.")
@click.option(
    "--all-or-nothing",
    is_flag=True,
    help="Change nothing unless every selected file has arrived. What has arrived is kept for the next try.",
)
@click.option("-n", "--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@click.option("-v", "--verbose", is_flag=True, help="List every change, however many there are.")
@click.option("--follow", is_flag=True, help="Stay connected, and update whenever the library changes.")
@click.option(
    "--machine",
    metavar="NAME",
    help="Follow under this name, so that `status` recognises a machine whose address and network card both "
    "change, as a container's do.",
)
@click.option(
    "--exec",
    "command",
    metavar="COMMAND",
    help="Run this shell command after an update that changed something. Its stdin has the changed paths, "
    "relative to $HUSHCAST_INTO, as `xargs -0` reads them. It is run again until it has succeeded.",
)
@click.option(
    "--exec-timeout",
    type=click.FloatRange(min=0),
    metavar="SECONDS",
    help="End that command after this long, and count it as failed.  [default: 0, which is no limit]",
)
@client_options.ticket_file
@client_options.server
@options.interface
@client_options.alone
@client_options.leave_early
@client_options.retry
@options.as_json
def sync(
    names: tuple[str, ...],
    into: Path,
    exclude: tuple[str, ...],
    exclude_from: tuple[Path, ...],
    dry_run: bool,
    verbose: bool,
    follow: bool,
    machine: str | None,
    command: str | None,
    exec_timeout: float | None,
    ticket_file: str | None,
    server: str | None,
    interface: str | None,
    alone: bool,
    leave_early: bool,
    retry: float | None,
    as_json: bool,
    **mirror_flags: Any,
) -> None:
    """Make a folder like the library, or like the named parts of it.

    It copies bytes, permission bits, times, empty folders and links, and fetches only what has changed.
    A NAME is a file, a folder or a glob, in which * also matches /. Run it again to resume.

    \b
    Examples:
      hushcast sync --into course --ticket-file ticket
      hushcast sync --into course --delete --follow --ticket-file ticket
    """
    if follow and (dry_run or retry is not None):
        raise click.UsageError(
            "--follow changes the folder and never gives up, so it takes no --dry-run or --retry"
        )
    if mirror_flags["all_or_nothing"] and mirror_flags["delete_before"]:
        raise click.UsageError(
            "--delete-before removes names before all has arrived; with --all-or-nothing, use --delete"
        )
    if exec_timeout is not None and (math.isnan(exec_timeout) or command is None):
        raise click.UsageError("--exec-timeout takes a number of seconds, for the command of --exec")
    log_to_stderr(timestamps=follow)
    arguments = Arguments.checked(
        names,
        into,
        read_ticket(ticket_file),
        server,
        interface,
        alone=alone,
        leave_early=leave_early,
        retry=retry,
    )
    policy = Policy.from_arguments(exclude, exclude_from, ticket_file, **mirror_flags)
    hook = _hook(command, exec_timeout or None, into, as_json) if command and not dry_run else None
    stdout = make_forgiving("stdout")
    show = partial(_show, as_json=as_json, dry_run=dry_run, verbose=verbose)
    if follow:
        try:
            run(Syncer(arguments, policy, hook, machine).follow(partial(_show_or_warn, show, stdout)))
        except KeyboardInterrupt:
            log.info("stopped")
        return
    try:
        with progress_bar() as on_progress:
            syncer = Syncer(replace(arguments, on_progress=on_progress), policy, hook)
            update = run(syncer.once(dry_run=dry_run))
    except (SyncError, InputError) as error:
        if isinstance(error, SyncError):
            show(error.update)
        try:
            run(syncer.run_hook())  # for what has changed all the same
        except HushcastError as hook_error:
            log.error("%s", printable(str(hook_error)))
        raise
    show(update)
    run(syncer.run_hook())
    if loss := stdout.take_loss():
        raise HushcastError(_not_printed(loss))


def _show_or_warn(show: Callable[[Update], None], stdout: Forgiving, update: Update) -> None:
    show(update)
    if loss := stdout.take_loss():
        log.warning("%s", _not_printed(loss))


def _not_printed(loss: OSError) -> str:
    return f"did all else, but could not print the result: {describe(loss)}; send stdout elsewhere"


def _hook(command: str, seconds: float | None, into: Path, as_json: bool) -> RunHook:
    from hushcast.cli.support.hook import run_hook  # a run with no hook starts sooner without it

    return partial(run_hook, command, into=into, keep_stdout_clean=as_json, seconds=seconds)


def _show(update: Update, *, as_json: bool, dry_run: bool, verbose: bool) -> None:
    if as_json:
        click.echo(json.dumps(update.as_dict()))
        return
    for change in update.changes:
        if change.error or dry_run or verbose or len(update.changes) <= _LISTED:
            cause = f": {change.error}" if change.error else ""
            click.echo(printable(f"{change.action:<8} {change.kind:<7} {change.name}{cause}"))
    counts = Counter(change.action for change in update.changes)
    summary = ", ".join(f"{count:,} {action}" for action, count in sorted(counts.items())) or "up to date"
    if dry_run:
        summary += " (a dry run: nothing was changed)"
    elif update.changes:
        summary += f"; {size(update.received_bytes)} received"
    click.echo(summary)
    if any(update.saved_bytes.values()):
        log.info("%s", savings(update.saved_bytes))
