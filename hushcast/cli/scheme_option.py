"""The `--scheme` of the commands that plan. It stands apart, so that `get` need not load the schemes."""

import click

from hushcast.coding.schemes.choice import SCHEMES

scheme_option = click.option(
    "--scheme",
    type=click.Choice(list(SCHEMES)),
    help="First find a code with no limit on reads, then limit it with this scheme, as the paper does.",
)
