"""Sorts the flags of a command under headings in its `--help`."""

from collections.abc import Callable, Mapping

import click

from hushcast.cli.support import usage


class _SectionedCommand(usage.Command):
    """The flags that are in no section come first, as its main ones."""

    sections: Mapping[str, str]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        headings = {flag: heading for heading, flags in self.sections.items() for flag in flags.split()}
        lines: dict[str, list[tuple[str, str]]] = {heading: [] for heading in ("Options", *self.sections)}
        for option in self.get_params(ctx):
            if isinstance(option, click.Option) and (line := option.get_help_record(ctx)):
                lines[headings.get(option.opts[-1], "Options")].append(line)
        for heading, section in lines.items():
            with formatter.section(heading):
                formatter.write_dl(section)


def command(sections: Mapping[str, str]) -> Callable[[Callable[..., None]], click.Command]:
    """`click.command`, given for each heading its flags, with spaces between them."""

    def decorate(function: Callable[..., None]) -> click.Command:
        made = click.command(cls=_SectionedCommand)(function)
        made.sections = sections
        return made

    return decorate
