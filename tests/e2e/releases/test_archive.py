"""`--archive` on one side, and an earlier release on the other."""

import os

import pytest

from tests.e2e.fleet.trees import described
from tests.e2e.releases.versions import since
from tests.support import finish

pytestmark = pytest.mark.slow


def test_an_old_server_is_said_to_be_too_old(old, new, library):
    _, address = old.serve(library)
    refused = finish(new.start("sync", "--archive", "--into", "into", ticket=old.invite("lab", address)))
    assert refused.returncode == 1 and "upgrade" in refused.stderr and refused.stderr.count("\n") == 1


@since("0.2.0")
def test_an_old_client_gets_a_plain_copy_of_an_archive(old, new, library, tmp_path):
    os.link(library / "first", library / "twin")
    os.mkfifo(library / "pipe")
    (library / "second").chmod(0o4750)
    _, address = new.serve(library, "--archive", "--max-wait", 0)
    old.run("sync", "--into", "into", ticket=new.invite("lab", address))
    copy = described(tmp_path / "into")
    assert copy.keys() == described(library).keys() - {"pipe"}
    assert copy["twin"] == copy["first"] and copy["second"][0] == "-rwxr-x---"
