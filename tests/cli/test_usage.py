"""Every flag and argument of every command obeys one rule, and so does every path of a public call."""

import contextlib
import inspect
import io
import re
import subprocess
import sys

import click
import pytest
from click.testing import CliRunner

import hushcast
from hushcast import coding
from hushcast.cli.compose import container
from hushcast.cli.group import cli
from hushcast.cli.support.usage import MAY_BE_EMPTY
from hushcast.protocol.tickets import SECRET_BYTES, Ticket

COMMANDS = {name: cli.get_command(click.Context(cli), name) for name in cli.list_commands(click.Context(cli))}
COMMANDS["compose"] = container
TICKET = Ticket("127.0.0.1", 9, bytes(32), bytes(SECRET_BYTES)).line()


@pytest.fixture(autouse=True)
def untouched_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    assert list(tmp_path.iterdir()) == []


def each(condition):
    """Makes one test of a check, for each parameter of each command that meets the condition."""

    def decorate(check):
        def test():
            cases = [(one, own) for one in COMMANDS.values() for own in one.params if condition(own)]
            assert cases
            for command, parameter in cases:
                print(command.name, parameter.opts)  # the last line is the one that has failed
                check(command, parameter)

        return test

    return decorate


def takes_value(parameter):
    return not getattr(parameter, "is_flag", False)


def is_flag_with_value(parameter):
    return isinstance(parameter, click.Option) and takes_value(parameter)


def two_values(parameter):
    if isinstance(parameter.type, click.Choice):
        return parameter.type.choices[:2]
    lowest = int(getattr(parameter.type, "min", 0) or 0)
    numbers = [str(lowest), str(lowest + 1)]
    return ["1", "2"] if parameter.name == "cohort" else numbers


def words(parameter, *values):
    flag = [parameter.opts[-1]] if isinstance(parameter, click.Option) else []
    return [word for value in values for word in (*flag, value)]


def parse(command, parameter, typed):
    """What the command would run with, given these words for one parameter and all else that it needs."""
    needed = [other for other in command.params if other.required and other is not parameter]
    arguments = [word for other in needed for word in words(other, two_values(other)[0])]
    return command.make_context(command.name, arguments + typed).params[parameter.name]


def refusal(command, parameter, typed):
    with pytest.raises(click.BadParameter) as raised:
        parse(command, parameter, typed)
    assert raised.value.param is parameter
    return raised.value.message


@each(lambda parameter: takes_value(parameter) and parameter.opts[-1] not in MAY_BE_EMPTY)
def test_no_value_may_be_empty(command, parameter):
    assert "empty" in refusal(command, parameter, words(parameter, ""))
    if is_flag_with_value(parameter) or parameter.nargs == -1:
        good = two_values(parameter)[0]
        assert "empty" in refusal(command, parameter, words(parameter, "", good))
        assert "empty" in refusal(command, parameter, words(parameter, good, ""))
    if is_flag_with_value(parameter):
        assert "empty" in refusal(command, parameter, [f"{parameter.opts[-1]}="])


@each(lambda parameter: parameter.opts[-1] in MAY_BE_EMPTY)
def test_the_flags_that_may_be_empty_are_no_paths(command, parameter):
    assert (
        not isinstance(parameter.type, click.Path) and parse(command, parameter, words(parameter, "")) == ""
    )


def with_warning(command, parameter, typed):
    with contextlib.redirect_stderr(io.StringIO()) as warning:
        return parse(command, parameter, typed), warning.getvalue()


@each(is_flag_with_value)
def test_no_repeated_flag_is_dropped_silently(command, parameter):
    values = two_values(parameter)
    first, second = (parse(command, parameter, words(parameter, value)) for value in values)
    both, warning = with_warning(command, parameter, words(parameter, *values))
    if parameter.multiple:
        assert (both, warning) == (first + second, "")
    else:
        assert (
            both == second
            and f"{parameter.opts[-1]} is given more than once, so '{first}' is dropped" in warning
        )
        assert with_warning(command, parameter, words(parameter, values[0], values[0])) == (first, "")


@each(lambda parameter: not takes_value(parameter))
def test_a_switch_may_be_repeated(command, parameter):
    assert with_warning(command, parameter, parameter.opts * 2) == (True, "")
    for opposite in parameter.secondary_opts:
        assert "more than once" in with_warning(command, parameter, [parameter.opts[0], opposite])[1]


@each(is_flag_with_value)
def test_no_flag_swallows_the_next(command, parameter):
    following = next(other for other in command.params if isinstance(other, click.Option)).opts[-1]
    assert f"the flag {following} stands" in refusal(command, parameter, words(parameter, following))


@each(lambda parameter: isinstance(parameter.type, click.Path))
def test_a_dash_is_a_stream_or_is_refused(command, parameter):
    streams = {"file", "code", "ticket_file", "report", "output"}
    if parameter.name in streams:
        assert str(parse(command, parameter, words(parameter, "-"))) == "-"
    else:
        assert "./-" in refusal(command, parameter, words(parameter, "-"))
        assert parse(command, parameter, words(parameter, "./-"))


@each(lambda parameter: re.search("FILE|DIR", parameter.metavar or ""))
def test_a_path_is_declared_as_one(command, parameter):
    assert isinstance(parameter.type, click.Path)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["sync", "--delete", "--into", ""], "'--into': it is empty"),
        (["sync", "--delete", "--into", "into", ""], "it is empty"),
        (["sync", "--into", "-"], "cannot be a standard stream"),
        (["sync", "--into", "into", "--delete", "--exclude", "-n"], "the flag -n stands"),
        (["serve", ""], "'LIBRARY': it is empty"),
        (["invite", "lab", "--state", "state", "--address", "server", "--only", ""], "it is empty"),
        (["explain", "-", "--code", "-"], "only once"),
    ],
)
def test_wrong_usage_ends_with_status_2(arguments, cause):
    done = CliRunner().invoke(cli, arguments, env={"HUSHCAST_TICKET": TICKET})
    assert done.exit_code == 2 and cause in done.stderr


def test_so_it_does_in_a_container():
    command = [sys.executable, "-m", "hushcast.cli.compose", "client", "--k", ""]
    done = subprocess.run(command, capture_output=True, text=True, timeout=30)
    assert done.returncode == 2 and "it is empty" in done.stderr


def test_what_only_looks_like_a_slip_passes():
    arguments = ["--into", "a", "--into", "a/", "--exclude=-n", "--exclude", "-x", "-", "--", "--delete"]
    found = COMMANDS["sync"].make_context("sync", arguments).params
    assert (str(found["into"]), found["exclude"], found["names"]) == ("a", ("-n", "-x"), ("-", "--delete"))


CALLS = [
    call
    for package in (hushcast, coding)
    for call in (getattr(package, name) for name in package.__all__)
    if inspect.isfunction(call) or call is hushcast.Server
]
PATHS = [
    pytest.param(call, name, "Iterable" in str(parameter.annotation), id=f"{call.__name__} {name}")
    for call in CALLS
    for name, parameter in inspect.signature(call).parameters.items()
    if "Path" in str(parameter.annotation) or name == "names"
]
USABLE = {
    "names": "a",
    "into": "into",
    "ticket": TICKET,
    "library": ".",
    "state": "state",
    "name": "lab",
    "address": "server",
}


async def call_with(call, **arguments):
    usable = {name: value for name, value in USABLE.items() if name in inspect.signature(call).parameters}
    if inspect.isawaitable(result := call(**usable | arguments)):
        await result


@pytest.mark.parametrize(("call", "name", "takes_several"), PATHS)
async def test_no_path_of_a_call_may_be_empty(call, name, takes_several):
    for value in ["", [""]] if takes_several or name == "names" else [""]:
        with pytest.raises(hushcast.InputError, match=r"empty|'' is not a path"):
            await call_with(call, **{name: value})


@pytest.mark.parametrize(
    ("call", "name"), [(hushcast.get, "into"), (hushcast.sync, "into"), (hushcast.Server, "state")]
)
async def test_no_call_makes_a_folder_named_dash(call, name):
    with pytest.raises(hushcast.InputError, match="standard stream"):
        await call_with(call, **{name: "-"})
