"""Followers, tickets with limits and `fleet.json`, which have been released since 0.2.0."""

import json

import pytest

from hushcast.lab.workloads import make_library
from tests.client.folders import write_files
from tests.e2e.fleet.trees import described
from tests.e2e.releases.versions import since, stop
from tests.support import MB, assert_holds, content, finish, wait_until

pytestmark = [pytest.mark.slow, since("0.2.0")]


def machines(version, *flags):
    status = json.loads(version.run("status", "--state", "state", "--json", *flags))
    return [machine for ticket in status["tickets"] for machine in ticket["machines"]]


def test_an_old_and_a_new_follower_get_a_change_in_one_round(old, new, serving, library, tmp_path):
    server, address = serving.serve(library, "--max-wait", 0)
    ticket = serving.invite("lab", address)
    for version, folder in ((old, "old"), (new, "new")):
        version.start("sync", "--follow", "--delete", "--into", folder, ticket=ticket)
    wait_until(lambda: [each["state"] for each in machines(serving)] == ["up to date"] * 2)

    (library / "link").symlink_to("folder")
    (library / "second").unlink()
    make_library(library, {"folder/third": MB}, seed=1)
    for version in (old, new):  # `status` of either release understands the server
        assert [each["state"] for each in machines(version, "--wait", 30)] == ["up to date"] * 2
    assert described(tmp_path / "old") == described(tmp_path / "new") == described(library)
    (reports,) = stop(server)
    last = json.loads(reports.splitlines()[-1])
    assert (last["delivered"], last["payload_bytes"]) == (2, MB)


def test_a_ticket_with_limits_holds_on_the_other_versions_server(old, new, serving, library, tmp_path):
    other = new if serving is old else old
    _, address = serving.serve(library, "--max-wait", 0)
    ticket = other.invite("guest", address, "--only", "folder", "--expires", "1h")
    other.run("sync", "--into", "into", ticket=ticket)
    assert_holds(tmp_path / "into", library, ["folder/notes.txt"])
    expired = other.invite("late", address, "--expires", "0.01s")
    assert "has expired" in finish(other.start("ls", ticket=expired)).stderr


def test_the_other_version_takes_over_the_fleet(old, new, serving, library):
    other = new if serving is old else old
    server, address = serving.serve(library, "--max-wait", 0)
    ticket = serving.invite("lab", address)
    follow = ["sync", "first", "folder", "--follow", "--into", "into"]
    follower = serving.start(*follow, ticket=ticket)
    wait_until(lambda: [each["state"] for each in machines(serving)] == ["up to date"])
    (before,) = machines(serving)
    stop(follower)
    stop(server)

    other.serve(library, "--max-wait", 0, listen=address)
    (away,) = machines(old) if other.is_before("0.3.0") else machines(other, "--wait", 10)
    # A server before 0.3.0 cannot check a BLAKE3 digest, so it waits for the follower to report.
    state = "behind" if other.is_before("0.3.0") else "up to date"
    assert (away["id"], away["connected"], away["state"]) == (before["id"], False, state)
    write_files(library, {"folder/new": b"new"})
    other.start(*follow, ticket=ticket)
    (back,) = machines(other, "--wait", 30)
    assert (back["id"], back["connected"], back["state"]) == (before["id"], True, "up to date")


def test_an_old_client_deletes_no_name_that_the_server_excludes(old, new, library, tmp_path):
    write_files(library, {"folder/local.conf": b"the server's", "build/out": b"the server's"})
    mine = {"folder/local.conf": b"mine", "build/mine": b"mine"}
    write_files(tmp_path / "into", mine)
    _, address = new.serve(library, "--max-wait", 0, "--exclude", "*.conf", "--exclude", "build/")
    old.start("sync", "--follow", "--delete", "--into", "into", ticket=new.invite("lab", address))
    for name in ("one", "two"):  # the second comes as a change
        write_files(library, {name: b"new"})
        machines(new, "--wait", 30, "--expect", 1)
        assert content(tmp_path / "into").items() >= (mine | {name: b"new"}).items()


def test_two_old_followers_share_one_folder(old, new, library, tmp_path):
    _, address = new.serve(library, "--max-wait", 0)
    ticket = new.invite("lab", address)
    for name in ("first", "second"):
        old.start("sync", name, "--follow", "--into", "into", ticket=ticket)
    machines(new, "--wait", 30, "--expect", 2)
    write_files(library, {"first": b"1", "second": b"2"})
    machines(new, "--wait", 30, "--expect", 2)
    assert content(tmp_path / "into") == {"first": b"1", "second": b"2"}


def test_with_an_old_server_a_ticket_deletes_only_within_what_it_is_sent(old, new, library, tmp_path):
    _, address = old.serve(library, "--max-wait", 0)
    write_files(tmp_path / "into", {"mine": b"mine", "folder/extra": b"extra"})
    new.run("sync", "--delete", "--into", "into", ticket=old.invite("guest", address, "--only", "folder"))
    assert content(tmp_path / "into").keys() == {"mine", "folder/notes.txt"}
