"""The command line. `group` has all commands, and `plain_get` a shorter way into the commonest."""

import sys

from hushcast.cli import plain_get, process


def main() -> None:
    process.set_up()
    if sys.argv[1:2] == ["get"] and (arguments := plain_get.read(sys.argv[2:])):
        plain_get.run_and_exit(arguments)
    with process.importing():
        from hushcast.cli.group import cli
    cli(prog_name="hushcast")
