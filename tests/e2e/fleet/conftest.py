import pytest

from hushcast.server.library import watcher
from tests.e2e.fleet.sites import site_in


@pytest.fixture(autouse=True)
def quick_to_settle(monkeypatch):
    monkeypatch.setattr(watcher, "_QUIET_SECONDS", 0.25)


@pytest.fixture
async def site(tmp_path):
    async with site_in(tmp_path) as made:
        yield made
