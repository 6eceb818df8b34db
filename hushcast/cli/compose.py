"""The command of the Compose demo's containers. It is no subcommand, since it works only there."""

import os
import random
import socket
import sys

import click
from rich.console import Console
from rich.text import Text

from hushcast.cli.demo import show_outcome
from hushcast.cli.support import options, usage
from hushcast.cli.support.running import log_to_stderr, run
from hushcast.cli.support.scheme_option import scheme_option
from hushcast.cli.support.streams import make_forgiving
from hushcast.errors import HushcastError, describe, printable
from hushcast.lab.compose.client import reach_desk, take_part
from hushcast.lab.compose.desk import PORT
from hushcast.lab.compose.server import host_round, replicas
from hushcast.lab.demo_round import DemoOutcome
from hushcast.protocol.messages import Mode
from hushcast.server.settings import Settings

_FAMILY = socket.AF_INET6  # docker-compose.yml says why
_PREFIX = "HUSHCAST"  # of the variables that carry its settings


@click.command(cls=usage.Command)
@click.argument("role", type=click.Choice(["server", "client"]))
@options.k
@options.mode
@scheme_option
@options.loss
@click.option("--seed", type=int, default=lambda: random.getrandbits(32))
@click.option("--kill", type=bool, default=False)
def container(role: str, k: int, mode: Mode, scheme: str | None, loss: float, seed: int, kill: bool) -> bool:
    """Play one container's part, and return whether it went well.

    Only the server uses the options. All check them, so that a mistake ends every container at once.
    """
    log_to_stderr()
    if role == "client":
        run(_client())
        return True
    desk = replicas("server", _FAMILY)[0], PORT
    hosts = [replicas("curious", _FAMILY)[0], *replicas("client", _FAMILY)]
    outcome = run(host_round(desk, hosts, Settings(k=k, mode=mode, scheme=scheme), loss, seed, kill))
    show(outcome, Console(highlight=False, width=100))
    return not outcome.faults


async def _client() -> None:
    await take_part(await reach_desk("server", PORT, _FAMILY))


def show(outcome: DemoOutcome, console: Console) -> None:
    console.print()
    show_outcome(outcome, console)
    console.print()
    for fault in outcome.faults:
        console.print(Text(printable(fault)), soft_wrap=True)
    _, *others = outcome.clients
    console.print(f"{sum(client.intact for client in others)}/{len(others)} clients decoded")


def _setting_at_fault(error: click.UsageError) -> str | None:
    """The setting of docker-compose.yml that has the wrong value, unless the command line has it."""
    if not (isinstance(error, click.BadParameter) and error.param):
        return None
    setting = str(error.param.name).upper()
    return setting if os.environ.get(f"{_PREFIX}_{setting}") else None


def main() -> None:
    make_forgiving("stderr")
    try:
        sys.exit(not container(standalone_mode=False, auto_envvar_prefix=_PREFIX))
    except click.UsageError as error:
        if not (setting := _setting_at_fault(error)):
            error.show()
            sys.exit(error.exit_code)
        problem = f"{setting}: {error.message}"
    except click.Abort:
        problem = "interrupted"
    except HushcastError as error:
        problem = str(error)
    except OSError as error:
        problem = describe(error)
    sys.exit(f"Error: {printable(problem)}")


if __name__ == "__main__":
    main()
