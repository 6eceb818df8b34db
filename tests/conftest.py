import pytest
from hypothesis import settings

pytest.register_assert_rewrite("tests.support")

settings.register_profile("quick", max_examples=60, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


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
