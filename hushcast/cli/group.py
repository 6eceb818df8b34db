"""All commands. A command's module is imported only when it runs, to keep start-up short."""

import importlib

import click

from hushcast import __version__
from hushcast.cli.support.process import FAILURES, failure_line, importing

# Each is defined in the module of this package that has its name.
_COMMANDS = (
    "demo",
    "explain",
    "invite",
    "revoke",
    "serve",
    "ls",
    "get",
    "sync",
    "status",
    "plan",
    "limit",
    "audit",
    "reproduce",
)


class _Commands(click.Group):
    """Loads a command when it is named, and turns every expected error into one line and status 1."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        with importing():
            module = importlib.import_module(f"{__package__}.{cmd_name}")
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of our output has gone
        except FAILURES as error:
            raise click.ClickException(failure_line(error)) from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="hushcast")
def cli() -> None:
    """Private coded multicast: one transmission serves machines that want different files.

    \b
    Example:
      hushcast demo
    """
