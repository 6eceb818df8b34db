"""A new user needs three commands, and is told of each likely mistake."""

import os
import re
import subprocess
from pathlib import Path

import click
import pytest

import hushcast
from benchmarks.lan import SERVER, address
from hushcast.cli.group import cli
from tests.client.folders import write_files
from tests.support import HUSHCAST, check_usage, content, local_server

ROOT = Path(__file__).parents[2]
COMMANDS = cli.list_commands(click.Context(cli))


@pytest.fixture(autouse=True)
def state(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "xdg"))
    write_files(tmp_path / "library", {"a": b"a" * 1000})
    return tmp_path / "xdg/hushcast"


def start_server(commands, *flags, **options):
    """Returns the process, and the address that it listens on."""
    server = commands.start("serve", "library", *flags, **options)
    return server, re.search(r" serving .* on (\S+)", server.stderr.readline())[1]


def test_all_commands_find_the_server_by_themselves(commands, state, tmp_path):
    server, listening = start_server(commands, "--listen", "127.0.0.1:0", "--ttl", 0, "--max-wait", 0)
    assert f"made a new server key in {state};" in server.stderr.readline()
    assert server.stderr.readline().endswith("make one with: hushcast invite NAME > ticket\n")

    invited = commands.run("invite", "lab")
    assert f"://{listening}/" in invited.stdout and f"The ticket is for {listening}." in invited.stderr
    port = listening.partition(":")[2]
    assert f"://localhost:{port}/" in commands.run("invite", "other", "--address", "localhost").stdout

    synced = commands.run("sync", "--into", "into", ticket=invited.stdout)
    assert re.fullmatch(r"1 created(, 1 updated)?; [0-9.]+ k?B received", synced.stdout.splitlines()[-1])
    assert content(tmp_path / "into") == content(tmp_path / "library")
    assert "lab" in commands.run("status").stdout
    assert commands.run("revoke", "lab").stdout == "revoked 1 ticket of lab\n"


def test_a_mistyped_state_folder_does_not_go_unnoticed(commands):
    first, second = (commands.run("invite", "a", "--state", "sttae", "--address", "server") for _ in "12")
    assert "made a new server key in sttae" in first.stderr and second.stderr == ""
    assert "://server:7477/" in first.stdout

    server, _ = start_server(commands, "--listen", "127.0.0.1:0", "--state", "my state")
    assert "made a new server key in 'my state'" in server.stderr.readline()
    assert "hushcast invite NAME --state 'my state' > ticket" in server.stderr.readline()


def test_a_server_with_two_addresses_lists_them(commands, lan):
    invite = ["invite", "lab"]
    assert f"://{address(SERVER)}:7477/" in commands.run(*invite, prefix=lan.on(SERVER)).stdout
    lan.ip(SERVER, "address add 10.49.0.1/16 dev eth0")
    done = commands.run(*invite, prefix=lan.on(SERVER))
    assert (done.returncode, done.stdout) == (1, "")
    assert f"--address: {address(SERVER)} (on eth0), 10.49.0.1 (on eth0)" in done.stderr

    start_server(commands, "--listen", "10.49.0.1", prefix=lan.on(SERVER))
    assert "://10.49.0.1:7477/" in commands.run(*invite, prefix=lan.on(SERVER)).stdout


async def test_a_ticket_in_the_library_is_warned_of_once(tmp_path, caplog):
    library = tmp_path / "library"
    ticket = hushcast.invite("lab", state=tmp_path / "state", address="server").encode()
    write_files(library, {f"many/{number}": b"%200d" % number for number in range(300)})
    write_files(library, {"deep/down/lab.ticket": ticket, "hidden.key": ticket})
    async with local_server(library, tmp_path / "state", exclude="*.key") as local:
        await hushcast.ls(ticket=local.ticket)
        write_files(library, {"later": b"HUSHCAST_TICKET=" + ticket})
        for _ in range(2):
            await hushcast.ls(ticket=local.ticket)
    assert re.findall(r"holds a ticket .* in (.*);", caplog.text) == ["deep/down/lab.ticket", "later"]


@pytest.mark.parametrize("name", COMMANDS)
def test_each_help_has_a_valid_example_and_every_flag(name):
    command = cli.get_command(click.Context(cli), name)
    text = command.get_help(click.Context(command, terminal_width=80))
    examples = re.findall(rf"hushcast ({name}\b.*)", text.partition("Example")[2])
    assert examples
    for example in examples:
        check_usage(example)
    flags = {flag for option in command.params for flag in option.opts if flag.startswith("--")}
    assert flags <= set(re.findall(r"^  (?:-\w, )?(--[a-z-]+)", text, re.M))
    assert set(" ".join(getattr(command, "sections", {}).values()).split()) <= flags


@pytest.mark.parametrize("path", sorted(ROOT.glob("systemd/*")), ids=lambda path: path.name)
def test_each_unit_runs_a_valid_command(path):
    check_usage(re.search(r"^ExecStart=\S+ (.*)", path.read_text().replace("\\\n", ""), re.M)[1])


@pytest.mark.parametrize(
    ("words", "completion"), [("hushcast sy", "sync"), ("hushcast serve --co", "--cohort")]
)
def test_a_shell_can_complete_commands_and_flags(words, completion):
    asking = {"_HUSHCAST_COMPLETE": "bash_complete", "COMP_WORDS": words, "COMP_CWORD": str(words.count(" "))}
    assert subprocess.check_output(HUSHCAST, env=os.environ | asking, text=True) == f"plain,{completion}\n"
