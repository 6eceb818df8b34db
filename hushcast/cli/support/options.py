"""Options that several commands take."""

from pathlib import Path
from typing import Literal

import click
from click.core import ParameterSource

from hushcast.xdg import state_home


def cohort_size(text: str) -> int | Literal["all"]:
    """Read `--cohort`."""
    if text == "all":
        return "all"
    if not str(text).isdecimal() or int(text) < 1:
        raise click.BadParameter(f"{text!r} is neither a whole number of at least 1 nor `all`")
    return int(text)


def given() -> set[str]:
    """The running command's parameters that the user has set."""
    context = click.get_current_context()
    return {
        name for name in context.params if context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }


def _require_state(context: click.Context, parameter: click.Parameter, folder: Path | None) -> Path:
    if folder is None:
        raise click.UsageError("this user has no home folder for the server's key; give --state, or set HOME")
    return folder


state = click.option(
    "--state",
    default=state_home,
    callback=_require_state,
    show_default=False,
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="The folder with the server's key and tickets.  "
    "[default: $XDG_STATE_HOME/hushcast, or ~/.local/state/hushcast]",
)
k = click.option(
    "--k",
    default=2,
    type=click.IntRange(min=1),
    metavar="K",
    help="The most rows that a client has to add up to get one wanted byte.",
)
mode = click.option(
    "--mode",
    default="sealed",
    type=click.Choice(["sealed", "masked", "clear", "conventional"]),
    help="`sealed` encrypts each row, and `masked` shows a client only its sums. The other two are for "
    "experiments, and hide nothing.",
)
code = click.option(
    "--code",
    type=click.Path(path_type=Path, allow_dash=True),
    metavar="FILE",
    help="Your own A for the instance, as a matrix for `limit`.",
)
cohort = click.option(
    "--cohort",
    default=8,
    type=cohort_size,
    metavar="N|all",
    help="Split a round into groups that share no row, each with at most N different requests. A client can "
    "learn the requests in its own group. For sealed and masked mode.",
)
decoys = click.option(
    "--decoys",
    default=0,
    type=click.IntRange(min=0),
    metavar="N",
    help="Add to each row up to N files that its readers have. That hides more of what they want, and shows "
    "more of what they have.",
)
loss = click.option(
    "--loss", default=0.0, type=click.FloatRange(0, 1), help="The share of datagrams each client drops."
)
pad = click.option(
    "--pad",
    is_flag=True,
    help="Round lengths up, since exact ones can name the files. Changed files are then sent whole, nothing "
    "is compressed, and a late client waits for the next round.",
)
interface = click.option(
    "--interface",
    metavar="NAME",
    help="Use this network interface for the multicast.  [default: that of the TCP connection]",
)
exclude = click.option(
    "--exclude",
    multiple=True,
    metavar="PATTERN",
    help="Neither send nor delete the names that match, as in .gitignore. Repeatable.",
)
exclude_from = click.option(
    "--exclude-from",
    multiple=True,
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="Read such patterns from a file. They come before those of --exclude. Repeatable.",
)
as_json = click.option("--json", "as_json", is_flag=True, help="Print the result as one line of JSON.")
