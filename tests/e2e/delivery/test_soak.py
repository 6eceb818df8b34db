import pytest

from tests.soak import FAULTS, soak


@pytest.mark.slow
async def test_a_short_soak(tmp_path):
    _, usages = await soak(tmp_path, 3 * len(FAULTS), seed=1)
    descriptors = usages[:, [1, 4]]
    assert (descriptors[-len(FAULTS) :].min(axis=0) <= descriptors[: len(FAULTS)].min(axis=0)).all()
