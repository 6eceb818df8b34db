"""Commands work with no home folder, and under a locale that is not UTF-8."""

import json
import os
import pwd
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import hushcast
from hushcast import xdg
from tests.client.folders import write_files
from tests.support import content, finish

NO_XDG = ["env", "-u", "XDG_CACHE_HOME", "-u", "XDG_STATE_HOME"]
HOMELESS = ["unshare", "--user", "--map-user=54321", *NO_XDG, "-u", "HOME"]
ASCII = ["LC_ALL=C", "PYTHONUTF8=0", "PYTHONCOERCECLOCALE=0"]
COMPOSED = "caf\u00e9"
DECOMPOSED = "cafe\u0301"


@pytest.mark.parametrize("unusable", ["", "~", "~/.cache", "relative"])
def test_an_empty_or_relative_variable_is_ignored(monkeypatch, unusable):
    for variable in ("XDG_CACHE_HOME", "XDG_STATE_HOME"):
        monkeypatch.setenv(variable, unusable)
    monkeypatch.setenv("HOME", "/home/ada")
    assert xdg.cache_home() == Path("/home/ada/.cache/hushcast")
    assert xdg.state_home() == Path("/home/ada/.local/state/hushcast")
    monkeypatch.setenv("HOME", unusable)
    assert xdg.cache_home() == Path(pwd.getpwuid(os.getuid()).pw_dir, ".cache/hushcast")


@pytest.mark.slow
def test_a_user_with_no_home_gets_no_cache_or_a_message(commands, tmp_path):
    if subprocess.run([*HOMELESS, "true"], capture_output=True).returncode:
        pytest.skip("it takes a user namespace to be a user that passwd lacks")
    for arguments in (["serve", "library"], ["invite", "lab"], ["revoke", "lab"], ["status"]):
        done = commands.run(*arguments, prefix=HOMELESS)
        assert done.returncode == 2 and "give --state, or set HOME" in done.stderr

    write_files(tmp_path / "library", {f"{number}": b"%d" % number for number in range(120)})
    server, address = commands.serve("library", "--max-wait", 0, prefix=HOMELESS)
    assert "made a new server key" in server.stderr.readline()
    assert "--state state" in server.stderr.readline()
    ticket = commands.run("invite", "lab", "--state", "state", "--address", address, prefix=HOMELESS).stdout
    for arguments in (["ls"], ["get", "7", "--into", "into"], ["sync", "--into", "into", "--exec", ">ran"]):
        assert commands.run(*arguments, ticket=ticket, prefix=HOMELESS).returncode == 0
    assert content(tmp_path / "into") == content(tmp_path / "library")
    assert sorted(os.listdir(tmp_path)) == ["into", "library", "ran", "state"]


def latin_1(folder):
    command = ["localedef", "-f", "ISO-8859-1", "-i", "C", folder / "latin"]
    if not shutil.which("localedef") or subprocess.run(command, capture_output=True).returncode:
        pytest.skip("it takes localedef and its sources to make a locale")
    return [f"LOCPATH={folder}", "LC_ALL=latin"]


@pytest.mark.slow
@pytest.mark.parametrize("locale", [ASCII, ["LC_ALL=POSIX"], latin_1], ids=["ASCII", "POSIX", "Latin-1"])
def test_names_are_read_and_printed_as_under_utf8(commands, tmp_path, locale):
    prefix = ["env", *(locale(tmp_path) if callable(locale) else locale)]
    name = f"{DECOMPOSED}/\u65e5\u672c"
    write_files(tmp_path / "library", {name: b"1", "other": b"2"})
    server, address = commands.serve("library", "--max-wait", 0, "--log-requests", prefix=prefix)
    invite = ["invite", COMPOSED, "--state", "state", "--address", address, "--only", COMPOSED]
    ticket = commands.run(*invite, prefix=prefix).stdout

    def run(*arguments):
        return commands.run(*arguments, ticket=ticket, prefix=prefix)

    assert run("ls").stdout.split() == ["1", "B", name]
    assert [file["name"] for file in json.loads(run("ls", "--json").stdout)["files"]] == [name]
    assert run("get", COMPOSED, "--into", "got").stdout.split()[-1] == name
    synced = run("sync", f"{COMPOSED}/??", "--into", "synced", "--exec", 'xargs -0 echo "hook $PYTHONUTF8"')
    assert f"file    {name}\n" in synced.stdout and "hook 1" not in synced.stdout
    assert content(tmp_path / "got") == content(tmp_path / "synced") == {name: b"1"}
    server.terminate()
    assert name in finish(server).stderr


def test_a_python_call_matches_accents_under_an_ascii_locale(commands, tmp_path):
    write_files(tmp_path / "library", {DECOMPOSED: b"1"})
    _, address = commands.serve("library", "--max-wait", 0)
    ticket = hushcast.invite("lab", state=tmp_path / "state", address=address)
    script = f"import asyncio, hushcast; asyncio.run(hushcast.get({COMPOSED!a}, into='got', ticket=input()))"
    command = ["env", *ASCII, sys.executable, "-c", script]
    subprocess.run(command, input=ticket, text=True, cwd=tmp_path, check=True)
    assert content(tmp_path / "got") == {DECOMPOSED: b"1"}
