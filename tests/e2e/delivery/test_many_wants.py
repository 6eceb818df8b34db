"""Rounds in which each client wants many files, on real sockets."""

import json
import random

import pytest

from hushcast.lab.workloads import catch_up_needs, make_library, mixed_sizes, shuffle_needs
from tests.support import assert_holds, run_round

pytestmark = pytest.mark.slow


async def deliver(tmp_path, make_needs, **options):
    rng = random.Random(0)
    sizes = mixed_sizes(700, 4000, rng)
    library, needs = make_library(tmp_path / "library", sizes), make_needs(list(sizes), rng)
    report, _, folders = await run_round(library, needs, tmp_path, **options)
    for each, folder in zip(needs, folders, strict=True):
        assert_holds(folder, library, each.wants + each.has)
    return report, max(sum(sizes[name] for name in each.wants) for each in needs)


@pytest.mark.parametrize("mode", ["sealed", "conventional"])
async def test_catching_up_costs_what_the_neediest_client_lacks(tmp_path, mode):
    report, most_lacked = await deliver(
        tmp_path, lambda names, rng: catch_up_needs(names, 10, 0.15, rng), mode=mode
    )
    assert report.payload_bytes == report.lower_bound_bytes == most_lacked


@pytest.mark.parametrize("defences", [{}, {"pad": True, "decoys": 2}])
async def test_a_shuffle_arrives_for_under_half_its_bytes(tmp_path, defences):
    report, most_lacked = await deliver(
        tmp_path, lambda names, rng: shuffle_needs(names, 8, 3, rng), **defences
    )
    assert most_lacked < report.lower_bound_bytes <= report.payload_bytes
    assert report.payload_bytes < 0.5 * report.baseline_bytes["uncoded_multicast"]


@pytest.mark.parametrize("workload", ["catch-up", "shuffle"])
def test_the_demo_runs_these_workloads(commands, workload):
    report = json.loads(commands.run("demo", "--workload", workload, "--clients", 3, "--json").stdout)
    assert report["delivered"] == 3
    assert (
        report["lower_bound_bytes"] <= report["payload_bytes"] < report["baseline_bytes"]["uncoded_multicast"]
    )
