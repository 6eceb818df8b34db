"""The command line, in real processes."""

import json
import os
import re
import signal
import socket
import stat
import subprocess

import pytest

import hushcast
from hushcast.lab.workloads import make_library
from tests.client.folders import write_files
from tests.support import HUSHCAST, MB, assert_holds, content, finish, journaled, wait_until

CONTROL = "a\x1b[2J\x07\nb"


@pytest.fixture
def library(tmp_path):
    return make_library(tmp_path / "library", {"large": 5 * MB, "notes.txt": 100, CONTROL: 5})


def invite(tmp_path, address):
    return hushcast.invite("ada", state=tmp_path / "state", address=address)


def test_invite_serve_ls_get_revoke(commands, library, tmp_path):
    server, address = commands.serve(library, "--max-wait", 0, "--log-requests")
    with open(tmp_path / "ticket", "w") as file:
        arguments = ["invite", "ada", "--state", "state", "--address", address]
        subprocess.run([*HUSHCAST, *arguments], stdout=file, cwd=tmp_path, check=True)
    assert stat.S_IMODE((tmp_path / "ticket").stat().st_mode) == 0o600
    ticket = (tmp_path / "ticket").read_text()
    (tmp_path / "ticket").write_text(ticket, "utf-16")

    listed = commands.run("ls", ticket=ticket).stdout
    files = json.loads(commands.run("ls", "--json", "--ticket-file", "ticket").stdout)["files"]
    assert [(file["name"], file["size"]) for file in files] == [
        (CONTROL, 5),
        ("large", 5 * MB),
        ("notes.txt", 100),
    ]
    got = commands.run("get", "*", "--into", "into", ticket=ticket)
    assert (got.returncode, got.stderr) == (0, "")
    assert_holds(tmp_path / "into", library, [CONTROL, "large", "notes.txt"])
    report = json.loads(server.stdout.readline())
    assert {"mode", "clients", "delivered", "k", "T", "T_k", "max_rows_read", "seconds"} < report.keys()
    assert report["measured_bytes"].keys() == {"multicast", "repair", "private"}

    assert commands.run("revoke", "ada", "--state", "state").returncode == 0
    assert "revoked" in commands.run("ls", ticket=ticket).stderr
    server.terminate()
    for text in (listed, got.stdout, finish(server).stderr):
        assert r"a\x1b[2J\x07\nb" in text
        assert not re.search("[\x00-\x09\x0b-\x1f]", text)


@pytest.mark.slow
def test_the_likeliest_mistakes_get_one_line_with_a_cure(commands, library, tmp_path):
    _, address = commands.serve(library)
    ticket = invite(tmp_path, address)
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        nobody = invite(tmp_path, f"127.0.0.1:{unused.getsockname()[1]}")
        mistakes = [
            (["ls"], None, "set HUSHCAST_TICKET"),
            (["ls"], ticket[:-5], "copy the whole line"),
            (["ls", "--ticket-file", ticket], None, "takes the name of a file"),
            (["ls", "--ticket-file", "nowhere"], None, "nowhere: No such file"),
            (["get", "large", "--into", "into", "--retry", 0], nobody, "check that `hushcast serve` runs"),
            (["get", "ntoes.txt", "--into", "into"], ticket, "did you mean 'notes.txt'"),
            (
                ["serve", library, "--state", "state", "--listen", address],
                None,
                "choose another with --listen",
            ),
            (["serve", "nowhere", "--state", "state"], None, "name the folder to serve"),
            (["revoke", "bob", "--state", "state"], None, "check name and folder"),
        ]
        for arguments, given, cure in mistakes:
            done = commands.run(*arguments, ticket=given)
            assert (done.returncode, done.stdout, done.stderr.count("\n")) == (1, "", 1), done
            assert cure in done.stderr
            assert ticket[-30:] not in done.stderr
    assert commands.run("serve", library, "--state", "state", "--rate", "fast").returncode == 2


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow
def test_a_client_resumes_after_a_signal(commands, library, tmp_path, number):
    _, address = commands.serve(library, "--max-wait", 0, "--rate", "30mbit")
    arguments, ticket = ["get", "large", "--into", "into", "--json"], invite(tmp_path, address)
    client = commands.start(*arguments, ticket=ticket)
    wait_until(lambda: journaled(tmp_path / "into"))
    client.send_signal(number)
    ended = finish(client)
    assert (ended.returncode, ended.stderr) == ((-9, "") if number == 9 else (1, "Error: interrupted\n"))
    assert not (tmp_path / "into/large").exists()

    delivery = json.loads(commands.run(*arguments, ticket=ticket).stdout)
    assert delivery["resumed_bytes"] > MB
    assert delivery["resumed_bytes"] + delivery["received_bytes"] == 5 * MB
    assert_holds(tmp_path / "into", library, ["large"])


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow
def test_a_client_outlives_its_server_and_fetches_nothing_twice(commands, library, tmp_path, number):
    server, address = commands.serve(library, "--max-wait", 0, "--rate", "30mbit")
    client = commands.start("get", "large", "--into", "into", "--json", ticket=invite(tmp_path, address))
    wait_until(lambda: journaled(tmp_path / "into"))
    server.send_signal(number)
    assert finish(server).returncode == (-9 if number == 9 else 0)

    server, _ = commands.serve(library, "--max-wait", 0, "--rounds", 1, listen=address)
    done = finish(client)
    assert (done.returncode, json.loads(done.stdout)["received_bytes"]) == (0, 5 * MB)
    assert json.loads(finish(server).stdout)["payload_bytes"] < 4 * MB
    assert_holds(tmp_path / "into", library, ["large"])


@pytest.mark.slow
def test_frozen_and_dead_clients_hold_nobody_up(commands, library, tmp_path):
    server, address = commands.serve(library, "--min-clients", 3, "--rate", "30mbit", "--rounds", 1)
    ticket = invite(tmp_path, address)
    frozen, dead, well = (commands.start("get", "large", "--into", n, ticket=ticket) for n in range(3))
    wait_until(lambda: journaled(tmp_path / "1"))
    frozen.send_signal(signal.SIGSTOP)
    dead.kill()
    assert finish(well).returncode == 0
    frozen.send_signal(signal.SIGCONT)
    assert finish(frozen).returncode == 0
    report = json.loads(finish(server).stdout)
    assert (report["clients"], report["delivered"]) == (3, 2)
    for folder in "02":
        assert_holds(tmp_path / folder, library, ["large"])


def test_a_read_only_folder(commands, library, tmp_path):
    _, address = commands.serve(library, "--max-wait", 0)
    (tmp_path / "into").mkdir(0o555)
    bound = (
        [] if os.geteuid() else ["setpriv", "--bounding-set=-dac_override"]
    )  # root obeys no mode otherwise
    done = commands.run("get", "notes.txt", "--into", "into", ticket=invite(tmp_path, address), prefix=bound)
    assert done.returncode == 1
    assert "its folder is read-only; make it writable" in done.stderr


def test_the_demo_delivers_to_processes_by_multicast(commands):
    report = json.loads(commands.run("demo", "--clients", 3, "--loss", 0.05, "--seed", 1, "--json").stdout)
    assert (report["delivered"], report["private_clients"]) == (report["clients"], 0)
    assert report["measured_bytes"]["repair"] > 0


def test_every_file_of_patterns_counts_in_order(commands, tmp_path):
    write_files(tmp_path, {"a": b"*.a\n", "b": b"*.b\n!not.a\n", "c": b"*.c\n", "d": b"*.d\n"})
    write_files(tmp_path / "library", {"sent": b"", "x.c": b"", "x.d": b""})
    write_files(tmp_path / "into", {"mine.a": b"", "mine.b": b"", "not.a": b""})
    _, address = commands.serve("library", "--max-wait", 0, "--exclude-from", "c", "--exclude-from", "d")
    flags = ["--delete", "--exclude-from", "a", "--exclude-from", "b"]
    assert commands.run("sync", "--into", "into", *flags, ticket=invite(tmp_path, address)).returncode == 0
    assert sorted(content(tmp_path / "into")) == ["mine.a", "mine.b", "sent"]
