import pytest

from tests.e2e.disks import Mounts


@pytest.fixture
def mounts():
    with Mounts() as mounted:
        yield mounted
