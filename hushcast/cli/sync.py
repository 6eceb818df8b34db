"""`hushcast sync`."""

import json
import logging
from collections import Counter
from pathlib import Path

import click

from hushcast.cli.support import client_options, options
from hushcast.cli.support.client_io import progress_bar, read_ticket
from hushcast.cli.support.hook import run_hook
from hushcast.cli.support.running import log_savings, log_to_stderr, run
from hushcast.client import sync_api
from hushcast.client.sync_results import SyncError, Update
from hushcast.errors import HushcastError, printable

log = logging.getLogger("hushcast")

_LISTED = 20  # more changes than this are only counted, unless it is a dry run


@click.command()
@click.argument("names", nargs=-1, metavar="[NAME]...")
@client_options.into
@click.option("--delete", is_flag=True, help="Remove what the library does not have, in the chosen folders.")
@click.option("--dry-run", is_flag=True, help="Show what would change, and change nothing.")
@click.option("--follow", is_flag=True, help="Stay connected, and update whenever the library changes.")
@click.option(
    "--exec", "command", metavar="COMMAND", help="Run this after each update that changed something."
)
@client_options.ticket_file
@client_options.server
@options.interface
@client_options.alone
@client_options.retry
@options.as_json
def sync(
    names: tuple[str, ...],
    into: Path,
    delete: bool,
    dry_run: bool,
    follow: bool,
    command: str | None,
    ticket_file: str | None,
    server: str | None,
    interface: str | None,
    alone: bool,
    retry: float | None,
    as_json: bool,
) -> None:
    """Make a folder like the library, or like the named parts of it.

    \b
    Example:
      hushcast sync --into /srv/course --delete --follow --ticket-file lab-1.ticket
    """
    if follow and (dry_run or retry is not None):
        raise click.UsageError(
            "--follow changes the folder and never gives up, so it takes no --dry-run or --retry"
        )
    log_to_stderr(timestamps=follow)
    ticket = read_ticket(ticket_file)

    async def conclude(update: Update) -> None:
        _show(update, as_json, dry_run)
        if command and update.changes and not dry_run:
            await run_hook(command, update, into, keep_stdout_clean=as_json)

    async def conclude_and_go_on(update: Update) -> None:
        try:
            await conclude(update)
        except HushcastError as error:
            log.error("%s", printable(str(error)))

    if follow:
        following = sync_api.follow(
            names,
            into=into,
            ticket=ticket,
            delete=delete,
            server=server,
            interface=interface,
            alone=alone,
            on_update=conclude_and_go_on,
        )
        try:
            run(following)
        except KeyboardInterrupt:
            log.info("stopped")
        return
    try:
        with progress_bar() as on_progress:
            update = run(
                sync_api.sync(
                    names,
                    into=into,
                    ticket=ticket,
                    delete=delete,
                    dry_run=dry_run,
                    server=server,
                    interface=interface,
                    alone=alone,
                    retry=retry,
                    on_progress=on_progress,
                )
            )
    except SyncError as error:
        _show(error.update, as_json, dry_run)
        raise
    run(conclude(update))


def _show(update: Update, as_json: bool, dry_run: bool) -> None:
    if as_json:
        click.echo(json.dumps(update.as_dict()))
        return
    for change in update.changes:
        if change.error or dry_run or len(update.changes) <= _LISTED:
            cause = f": {change.error}" if change.error else ""
            click.echo(printable(f"{change.action:<8} {change.kind:<7} {change.name}{cause}"))
    counts = Counter(change.action for change in update.changes)
    summary = ", ".join(f"{count:,} {action}" for action, count in sorted(counts.items())) or "up to date"
    click.echo(f"{summary} (a dry run: nothing was changed)" if dry_run else summary)
    log_savings(update.received_bytes, update.saved_bytes)
