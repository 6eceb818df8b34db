"""The one rule for the arguments of every command. What breaks it is wrong usage, and nothing is run.

- No value is empty, as that of an unset shell variable is. Without quotes, such a variable leaves no value
  at all, so no flag takes the next flag for its value either.
- A path is `-` only where that means a standard stream, and only one path is standard input.

Of several values for a flag that takes one, the last counts, as scripts that override a default expect. A
warning names the others.

`hushcast/arguments.py` has the rule for Python calls.
"""

import copy
import itertools
from collections.abc import Sequence

import click

from hushcast.errors import printable

# For these, an empty value has always meant the same as leaving the flag out, and does no harm.
MAY_BE_EMPTY = ("--exec", "--interface")

_Given = dict[click.Parameter, Sequence[object]]


class Command(click.Command):
    """A command whose flags and arguments obey the rule, whichever it has."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        if not ctx.resilient_parsing:  # as it is while a shell completes a word
            given = self._every_value(ctx, args)
            for parameter, values in given.items():
                _refuse_empty(ctx, parameter, values)
                _refuse_flag_as_value(ctx, parameter, values, args)
            _refuse_dashes(ctx, given)
            for parameter, values in given.items():
                _warn_of_dropped(ctx, parameter, values)
        return super().parse_args(ctx, args)

    def _every_value(self, ctx: click.Context, args: list[str]) -> _Given:
        """All that was typed for each parameter, which click tells if every flag is repeatable."""
        repeatable = [copy.copy(parameter) for parameter in self.params]
        for parameter in repeatable:
            parameter.multiple = isinstance(parameter, click.Option) and not parameter.count
        parsed, _, _ = click.Command(self.name, params=repeatable).make_parser(ctx).parse_args(list(args))
        return {parameter: _as_sequence(parsed.get(parameter.name or "", ())) for parameter in self.params}


def _as_sequence(parsed: object) -> Sequence[object]:
    return parsed if isinstance(parsed, list | tuple) else [parsed]


def _refuse_empty(ctx: click.Context, parameter: click.Parameter, values: Sequence[object]) -> None:
    if "" in values and parameter.opts[-1] not in MAY_BE_EMPTY:
        raise click.BadParameter("it is empty, as an unset variable is; give a value", ctx, parameter)


def _refuse_flag_as_value(
    ctx: click.Context, parameter: click.Parameter, values: Sequence[object], args: list[str]
) -> None:
    flags = {flag for each in ctx.command.params for flag in (*each.opts, *each.secondary_opts)}
    for flag, word in itertools.pairwise(args):
        if flag in parameter.opts and word in values and word.startswith("-") and word.split("=")[0] in flags:
            problem = f"the flag {word.split('=')[0]} stands where its value should be; give a value first"
            raise click.BadParameter(problem, ctx, parameter)


def _warn_of_dropped(ctx: click.Context, parameter: click.Parameter, values: Sequence[object]) -> None:
    if parameter.multiple or parameter.nargs == -1 or len(set(values)) < 2:
        return
    *earlier, last = (parameter.type(value, parameter, ctx) for value in values)  # `a` and `a/` are one path
    if dropped := [repr(str(value)) for value in earlier if value != last]:
        warning = f"{parameter.opts[-1]} is given more than once, so {', '.join(dropped)} is dropped"
        click.echo(printable(f"Warning: {warning}, and only {str(last)!r} counts"), err=True)


def _refuse_dashes(ctx: click.Context, given: _Given) -> None:
    is_stream_taken = False
    for parameter, values in given.items():
        if isinstance(parameter.type, click.Path) and "-" in values:
            if not parameter.type.allow_dash:
                problem = "it cannot be a standard stream; give a path, or ./- for one named -"
                raise click.BadParameter(problem, ctx, parameter)
            if not parameter.type.readable:  # it is standard output
                continue
            if is_stream_taken:
                raise click.BadParameter("standard input can be read only once; give a file", ctx, parameter)
            is_stream_taken = True
