"""The `--scheme` of the commands that plan."""

from functools import cached_property

import click

_PAPERS_NAMES = {"universal": "Scheme-1", "scr": "SCR", "branch-search": "Branch-Search"}


class _Schemes(click.Choice[str]):
    """The schemes' names, which are loaded only when one is given or the help is shown."""

    def __init__(self) -> None:
        self.case_sensitive = True

    @cached_property
    def choices(self) -> tuple[str, ...]:  # type: ignore[override]
        from hushcast.coding.schemes.choice import SCHEMES

        return tuple(SCHEMES)


scheme_option = click.option(
    "--scheme",
    type=_Schemes(),
    help="First find a code with no limit on reads, then limit it with this scheme, as the paper does.",
)


def scheme_name(scheme: str) -> str:
    """A scheme as a sentence names it."""
    return f"the paper's {_PAPERS_NAMES[scheme]}" if scheme in _PAPERS_NAMES else f"the scheme `{scheme}`"
