"""The command line. Each command has a module of its name, and `group` joins them."""

from hushcast.cli.support import process


def main() -> None:
    process.set_up()
    with process.importing():
        from hushcast.cli.group import cli
    cli(prog_name="hushcast")
