import ctypes
import os
import sys

import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")

CLONE_NEWNS = 0x20000


def pytest_configure():
    """Give each worker mounts of its own, where it is root and so can mount.

    `ip netns exec` copies all the mounts that it sees. Such a copy would keep another worker's disk mounted,
    and so undo the reboot of its machine.
    """
    if sys.platform == "linux" and os.stat("/").st_uid == 0:  # in a user namespace, "/" is nobody's
        ctypes.CDLL(None).unshare(CLONE_NEWNS)


def pytest_collection_modifyitems(items):
    """Start with the tests that have asked for more time, or one might run alone at the end."""
    items.sort(key=lambda item: item.get_closest_marker("timeout") is None)


@pytest.fixture(autouse=True)
def private_home(tmp_path_factory, monkeypatch):
    """Keep clients' hash caches and servers' keys out of the home folder."""
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path_factory.getbasetemp() / "state"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def commands(tmp_path):
    from tests.support import Commands

    with Commands(tmp_path) as started:
        yield started


@pytest.fixture
def lan():
    """A server and two clients, each in a network namespace."""
    from benchmarks import lan as lans
    from tests.support import cannot_run

    if reason := lans.obstacle():
        cannot_run(reason)
    with lans.build(2) as network:
        yield network
