"""The command line. A command's module is imported only when it runs, to keep start-up short."""

import gc
import importlib
import os
import sys

import click

from hushcast import __version__
from hushcast.errors import HushcastError, describe, printable

# command -> the module of this package that defines it
_COMMANDS = {
    "demo": "demo",
    "invite": "tickets",
    "revoke": "tickets",
    "serve": "serve",
    "ls": "fetch",
    "get": "fetch",
    "sync": "sync",
    "status": "status",
    "plan": "codes",
    "limit": "codes",
    "audit": "audit",
    "reproduce": "reproduce",
}

_REUSED_BUFFER_BYTES = 8 << 20


class _Commands(click.Group):
    """Loads a command when it is named, and turns every expected error into one line and status 1."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        # What imports make lives to the end, so the collector need not walk it, now or at exit.
        gc.disable()
        module = importlib.import_module(f"{__name__}.{_COMMANDS[cmd_name]}")
        gc.freeze()
        gc.enable()
        command: click.Command = getattr(module, cmd_name)
        return command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly when the reader of our output has gone
        except HushcastError as error:
            raise click.ClickException(printable(str(error))) from error
        except OSError as error:
            raise click.ClickException(printable(describe(error))) from error
        except KeyboardInterrupt:
            raise click.ClickException("interrupted") from None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "show_default": True})
@click.version_option(__version__, prog_name="hushcast")
def cli() -> None:
    """Private coded multicast: one transmission serves machines that want different files.

    \b
    Example:
      hushcast demo
    """


def _open_closed_streams() -> None:
    """After `2>&-`, the next file or socket to be opened would get the stream's number, and its messages."""
    for name, mode in (("stdin", "r"), ("stdout", "w"), ("stderr", "w")):
        if getattr(sys, name) is None:
            setattr(sys, name, open(os.devnull, mode))  # noqa: SIM115
            os.set_inheritable(getattr(sys, name).fileno(), True)


def main() -> None:
    _open_closed_streams()
    # numpy would start a spinning BLAS thread for each core, which nothing here uses.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Once glibc has freed a buffer this large, it keeps smaller ones for reuse and stops mapping each anew.
    bytes(_REUSED_BUFFER_BYTES)
    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")
    cli(prog_name="hushcast")
