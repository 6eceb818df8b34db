"""All commands. A command's module is imported only when it runs, to keep start-up short."""

import importlib
import sys

import click

from hushcast import __version__
from hushcast.cli.support.process import FAILURES, failure_line, importing

# By heading in the help. Each is defined in the module of this package that has its name.
_SECTIONS = {
    "On the server": ("serve", "invite", "revoke", "status"),
    "On a client": ("sync", "get", "ls"),
    "Experiments": ("demo", "explain", "plan", "limit", "audit", "reproduce"),
}
if getattr(sys, "frozen", False):  # the bundle has no solver, and no Python to start their clients with
    del _SECTIONS["Experiments"]
_COMMANDS = [name for names in _SECTIONS.values() for name in names]
_SUMMARY_CHARACTERS = 120


class _Commands(click.Group):
    """Loads a command when it is named, and turns every expected error into one line and status 1."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return _load(cmd_name) if cmd_name in _COMMANDS else None

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, names in _SECTIONS.items():
            with formatter.section(heading):
                formatter.write_dl(
                    [(name, _load(name).get_short_help_str(_SUMMARY_CHARACTERS)) for name in names]
                )

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of our output has gone
        except FAILURES as error:
            raise click.ClickException(failure_line(error)) from error


def _load(name: str) -> click.Command:
    with importing():
        module = importlib.import_module(f"{__package__}.{name}")
    command: click.Command = getattr(module, name)
    return command


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="hushcast")
def cli() -> None:
    """Send files to many machines on one LAN: one copy on the wire, and only what is missing.

    \b
    Example:
      hushcast serve DIR                             # on the server
      hushcast invite NAME > ticket                  # there too
      hushcast sync --into DIR --ticket-file ticket  # on a client
    """
