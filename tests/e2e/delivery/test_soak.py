from tests.soak import FAULTS, soak


async def test_a_short_soak(tmp_path):
    _, usages = await soak(tmp_path, 2 * len(FAULTS), seed=1)
    descriptors = usages[:, [1, 4]]
    assert (descriptors[-len(FAULTS) :].min(axis=0) <= descriptors[: len(FAULTS)].min(axis=0)).all()
