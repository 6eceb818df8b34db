import random

import pytest

from hushcast.lab.lossy import Lossy
from hushcast.lab.workloads import Needs, make_library, random_needs
from hushcast.protocol.messages import MODES
from tests.support import assert_holds, run_round


@pytest.mark.parametrize("loss", [0, 0.05, 0.2])
@pytest.mark.parametrize(
    ("mode", "k"), [(mode, k) for mode in MODES for k in (1, 2, 3) if mode != "masked" or k == 1]
)
@pytest.mark.slow
async def test_every_client_gets_its_bytes(tmp_path, mode, k, loss):
    sizes = {f"f{i}": 240_000 + 7001 * i for i in range(9)}
    library = make_library(tmp_path / "library", sizes)
    # Five clients in a cycle, which only k ≥ 2 can use, and four at random.
    needs = [Needs((f"f{i}",), (f"f{(i + 1) % 5}",)) for i in range(5)]
    needs += random_needs(list(sizes)[5:], 4, 0.8, random.Random(k))
    observers = {client: Lossy(loss, client) for client in range(9)}
    report, deliveries, folders = await run_round(
        library, needs, tmp_path, observers, mode=mode, k=k, rate="200mbit"
    )

    for each, folder in zip(needs, folders, strict=True):
        assert_holds(folder, library, each.wants + each.has)
    assert (report.delivered, report.private_clients) == (9, 0)
    assert report.payload_bytes < sum(sizes.values())
    assert report.measured_bytes["repair"] > 0 or not loss
    if mode in ("sealed", "clear"):
        assert max(each.max_rows_read for each in deliveries) == report.max_rows_read
        assert min(k, 2) <= report.max_rows_read <= k


async def test_the_papers_four_clients_take_two_rows_and_each_reads_one(tmp_path):
    library = make_library(tmp_path / "library", dict.fromkeys("abcde", 100_000))
    needs = [Needs((want,), (has,)) for want, has in ("ab", "ba", "cd", "dc")]
    report, deliveries, folders = await run_round(library, needs, tmp_path, k=1)

    assert (report.T, report.T_k, report.max_rows_read) == (2, 2, 1)
    assert [each.rows_read for each in deliveries] == [1, 1, 1, 1]
    assert report.formula_bits == {"C": 2 * (800_000 + 5), "C_k": 4 * 1 * 5 + 2 * 800_000}
    assert report.baseline_bytes == {"unicast": 400_000, "uncoded_multicast": 400_000}
    for each, folder in zip(needs, folders, strict=True):
        assert_holds(folder, library, each.wants + each.has)


async def test_ipv6(tmp_path):
    """Linux multicasts no IPv6 on loopback, so this goes privately; `test_lan.py` has the multicast."""
    library = make_library(tmp_path / "library", {"a": 50_000})
    report, _, (folder,) = await run_round(library, [Needs(("a",))], tmp_path, listen="[::1]:0")
    assert report.delivered == 1
    assert_holds(folder, library, ["a"])
