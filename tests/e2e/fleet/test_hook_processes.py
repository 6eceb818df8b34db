"""A hook ends with its `sync`, and needs neither a reader of its output nor a temporary folder."""

import contextlib
import json
import os
import pty
import signal
import subprocess
from pathlib import Path

import pytest

import hushcast
from hushcast.cli.support import process_family
from hushcast.cli.support.hook import run_hook
from tests.client.folders import write_files
from tests.support import HUSHCAST, cannot_run, finish, wait_until

SYNC = ["sync", "--into", "into"]
RECORD = "xargs -0 echo >> ran"
NOISY = f"seq 100000 && seq 100000 >&2 && {RECORD}"
# Each child notes its id, and gets away in another manner.
CHILD = "sh -c 'echo $$ >> pids; exec sleep 100'"
CHILDREN = [
    f"{CHILD} &",
    f"({CHILD} &);",
    f"(setsid {CHILD} &);",
    f"(trap '' TERM INT HUP; {CHILD}) &",
]
FAMILY = f"trap 'touch tidied; exit' TERM INT; {' '.join(CHILDREN)} echo $$ >> pids; wait; touch finished"


@pytest.fixture
def ticket(commands, tmp_path):
    write_files(tmp_path / "library", {"first": b"1"})
    _, address = commands.serve("library", "--max-wait", 0)
    return hushcast.invite("lab", state=tmp_path / "state", address=address)


def lines(path):
    return path.read_text().splitlines() if path.exists() else []


def is_running(pid):
    with contextlib.suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def redirecting(redirection):
    return ["sh", "-c", f'exec "$@" {redirection}', "sh"]


@pytest.mark.slow
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGKILL])
def test_a_hook_and_its_children_end_with_the_follower_and_it_stays_owed(commands, ticket, tmp_path, number):
    hook = f"(env -i {CHILD} &); env -i setsid {CHILD} & {FAMILY}"
    follower = commands.start(*SYNC, "--follow", "--exec", hook, ticket=ticket, start_new_session=True)
    wait_until(lambda: len(lines(tmp_path / "pids")) == len(CHILDREN) + 3)
    follower.send_signal(number)
    if number == signal.SIGKILL:
        wait_until(lambda: not any(map(is_running, lines(tmp_path / "pids"))))
    else:
        assert follower.wait(30) == 0
        assert not any(map(is_running, lines(tmp_path / "pids")))
    assert (tmp_path / "tidied").exists() and not (tmp_path / "finished").exists()
    finish(follower)
    assert commands.run(*SYNC, "--exec", RECORD, ticket=ticket).returncode == 0
    assert lines(tmp_path / "ran") == ["first"]


@pytest.mark.slow
def test_at_a_terminal_a_hook_can_prompt_and_ctrl_c_ends_its_children(ticket, tmp_path):
    hook = f"test -t 1 && test -t 2 && read word < /dev/tty && echo $word > answer; {FAMILY}"
    keyboard, terminal = pty.openpty()
    with subprocess.Popen(
        ["setsid", "--ctty", *HUSHCAST, *SYNC, "--follow", "--exec", hook],
        cwd=tmp_path,
        env=os.environ | {"HUSHCAST_TICKET": ticket},
        **dict.fromkeys(["stdin", "stdout", "stderr"], terminal),
    ) as follower:
        try:
            os.write(keyboard, b"secret\n")
            wait_until(lambda: len(lines(tmp_path / "pids")) == len(CHILDREN) + 1)
            os.write(keyboard, b"\x03")
            assert follower.wait(30) == 0
        finally:
            follower.kill()
            os.close(keyboard)
            os.close(terminal)
    assert lines(tmp_path / "answer") == ["secret"]
    assert not any(map(is_running, lines(tmp_path / "pids")))


def test_ps_lists_processes_as_proc_does():
    if not os.path.exists("/bin/ps"):
        pytest.skip("there is no ps")
    for listed in (process_family._listed_by_ps(), process_family._listed_in_proc()):
        assert (os.getpid(), os.getppid(), os.getpgrp()) in [process[:3] for process in listed]


def test_a_hook_that_succeeds_may_leave_a_daemon_that_prints(commands, ticket, tmp_path):
    os.mkfifo(tmp_path / "go")
    hook = "(timeout 60 cat go; echo daemon) & echo one; echo two >&2; echo three"
    assert not commands.run(*SYNC, "--exec", hook, ticket=ticket, prefix=redirecting(">log 2>&1")).returncode
    (tmp_path / "go").write_text("")
    wait_until(lambda: lines(tmp_path / "log")[-4:] == ["one", "two", "three", "daemon"])


@pytest.mark.slow
@pytest.mark.parametrize("redirection", ["", ">/dev/full 2>/dev/full"], ids=["no reader", "a full disk"])
def test_a_follower_and_its_hook_go_on_without_their_output(commands, ticket, tmp_path, redirection):
    arguments = [*SYNC, "--follow", "--exec", NOISY]
    follower = commands.start(*arguments, ticket=ticket, prefix=redirecting(redirection))
    follower.stdout.readline()
    follower.stdout.close()
    follower.stderr.close()
    wait_until(lambda: lines(tmp_path / "ran") == ["first"])
    write_files(tmp_path / "library", {"second": b"2"})
    wait_until(lambda: lines(tmp_path / "ran") == ["first", "second"])
    follower.terminate()
    assert follower.wait(30) == 0


@pytest.mark.parametrize(("redirection", "status"), [("", 0), (">/dev/full", 1)])
def test_so_does_a_single_run(commands, ticket, tmp_path, redirection, status):
    single = commands.start(*SYNC, "--exec", NOISY, ticket=ticket, prefix=redirecting(redirection))
    single.stdout.close()
    said = single.stderr.read()
    assert (single.wait(30), lines(tmp_path / "ran")) == (status, ["first"])
    assert ("could not print the result: No space left" in said) == bool(status)


def test_a_hook_runs_where_no_temporary_folder_is_writable(commands, ticket, tmp_path):
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        cannot_run("it takes a mount namespace to make the temporary folders read-only")
    (tmp_path / "into").mkdir()
    script = """
        mount --bind "$PWD/into" "$PWD/into"
        for folder in /tmp /var/tmp "$PWD"; do
            mount --rbind "$folder" "$folder" && mount -o remount,bind,ro "$folder" || exit
        done
        cd "$PWD" && ! mktemp && exec "$@"
    """
    prefix = ["env", "-u", "TMPDIR", "unshare", "--mount", "sh", "-c", script, "sh"]
    done = commands.run(*SYNC, "--json", "--exec", "xargs -0 echo got", ticket=ticket, prefix=prefix)
    assert done.returncode == 0 and "got first" in done.stderr, done.stderr
    assert json.loads(done.stdout)["changes"]


@pytest.mark.parametrize("hook", ["true", "exec 3<&0; sleep 1 <&3 &", "test $(wc -c) = 2000000"])
async def test_a_hook_may_read_very_many_names_or_not(tmp_path, hook):
    names = [f"{number:019}" for number in range(100_000)]
    await run_hook(f"cd {tmp_path}; set -e; {hook}\ntouch ran", names, tmp_path, keep_stdout_clean=False)
    assert (tmp_path / "ran").exists()
