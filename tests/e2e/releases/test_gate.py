"""`status --wait` and `sync --machine`, beside servers and followers of earlier releases."""

import pytest

from tests.e2e.releases.test_fleet import machines
from tests.e2e.releases.versions import since, stop
from tests.support import finish

pytestmark = [pytest.mark.slow, since("0.2.0")]


def test_a_fleet_is_upgraded_and_named_and_counts_once(old, new, library):
    follow = ["sync", "--follow", "--into", "into"]
    server, address = old.serve(library, "--max-wait", 0)
    ticket = old.invite("lab", address)
    follower = old.start(*follow, ticket=ticket)
    machines(new, "--wait", 30, "--expect", 1)
    refused = finish(new.start("status", "--state", "state", "--wait", 0, "--connected"))
    assert refused.returncode == 1 and "too old for --connected" in refused.stderr
    stop(follower)
    stop(server)

    new.serve(library, "--max-wait", 0, listen=address)
    new.start(*follow, "--machine", "gpu-1", ticket=ticket)
    (machine,) = machines(new, "--wait", 30, "--expect", 1, "--connected", "--path", "folder")
    assert (machine["name"], machine["state"]) == ("gpu-1", "up to date")
