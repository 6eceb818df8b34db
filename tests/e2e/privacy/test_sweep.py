"""`sweep` and `random_instance`."""

import csv
import doctest
import io
import subprocess
import sys
from functools import partial

import joblib
import pytest
from dask.distributed import Client
from hypothesis import given
from hypothesis import strategies as st

import hushcast
from hushcast import InputError, random_instance, sweep
from hushcast.lab import workloads


@given(
    st.integers(1, 9), st.integers(1, 3), st.integers(0, 5), st.sampled_from([0, 0.5, 1]), st.integers(0, 99)
)
def test_a_random_instance_is_as_asked_and_fixed_by_its_seed(n, wants, spare, has, seed):
    draw = partial(random_instance, n, messages=n * wants + spare, wants=wants, has=has, seed=seed)
    instance = draw()
    assert instance == draw() and instance.messages == n * wants + spare
    assert len({client.wants for client in instance.clients}) == n * wants
    assert [len(client.wants) for client in instance.real_clients()] == [wants] * n
    if has in (0, 1):
        assert {len(client.has) for client in instance.clients} == {has * (instance.messages - wants)}


def test_seeds_give_different_instances_and_the_example_runs():
    assert len({random_instance(8, seed=seed) for seed in range(20)}) == 20
    assert doctest.testmod(workloads) == (0, 1)


@pytest.mark.slow
def test_a_sweep_gives_the_same_table_however_it_is_spread():
    # At n = 20 the search runs until its steps are used up, so a real clock would change the codes.
    run = partial(sweep, [5, 20], [1, 2], ["sealed", "masked"], trials=1, size=1000, seed=1)
    run = partial(run, instance=lambda n, seed: random_instance(n, has=0.5, seed=seed))
    in_one_process = run(jobs=1)
    assert len(in_one_process.rows) == 8 and len({row["T_k"] for row in in_one_process.rows}) > 2
    assert run(jobs=-1) == in_one_process
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as cluster:
        with joblib.parallel_config(backend="dask"):
            assert run() == in_one_process
        assert sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 0


def test_a_sweep_gives_a_tidy_table_a_plot_and_a_progress_bar(tmp_path, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    def ring(n, seed):
        return {"messages": n, "clients": [(i, [(i + 1) % n]) for i in range(n)]}

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    table = sweep(3, [1, 2], ["clear", "conventional"], trials=1, instance=ring, public=False)
    assert "instances" in sys.stderr.getvalue()
    assert [(row["mode"], row["k"], row["T_k"], row["bits"]) for row in table.rows] == [
        ("clear", 1, 3, 3 * 1 * 3 + 3 * 80_000),
        ("clear", 2, 2, 3 * 2 * 3 + 2 * 80_000),
        ("conventional", 1, 2, 2 * (80_000 + 3)),
        ("conventional", 2, 2, 2 * (80_000 + 3)),
    ]
    assert (table.rows[0]["exposed"], table.rows[-1]["exposed"], table.rows[-1]["requests"]) == (0, 2, 2)
    assert all(f"`{key}`" in hushcast.Sweep.__doc__ for key in table.rows[0])

    table.to_csv(tmp_path / "table.csv")
    written = csv.DictReader((tmp_path / "table.csv").read_text().splitlines())
    assert list(written) == [{key: str(value) for key, value in row.items()} for row in table.rows]
    table.plot(tmp_path / "table.svg")
    assert "requests exposed" in (tmp_path / "table.svg").read_text()
    with pytest.raises(InputError, match=r"end it with \.png"):
        table.plot(tmp_path / "table")


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: random_instance(0), "n must be at least 1"),
        (lambda: random_instance(3, has=30), "has must be a share"),
        (lambda: random_instance(3, wants=2, messages=1), "messages must be at least 2"),
        (lambda: random_instance(10**6), "too large"),
        (lambda: sweep([]), "n is empty"),
        (lambda: sweep(500), "n must be at most 200"),
        (lambda: sweep(3, [1, 0]), "k must be at least 1"),
        (lambda: sweep(3, modes="open"), "no mode 'open'"),
        (lambda: sweep(3, trials=0), "trials must be at least 1"),
        (lambda: sweep(3, jobs=0), "jobs must be at least 1, or -1"),
        (lambda: sweep(3, keep_unused=True), "only universal and covering"),
        (lambda: sweep(3, instance="(1|2),(2|1)"), "instance must be a function"),
        (lambda: sweep(3, scheme=lambda D, k: D[:1]), "your scheme returned, client . cannot decode"),
    ],
)
def test_mistakes_are_named(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_only_a_sweep_needs_joblib_and_it_says_what_to_install():
    script = (
        "import sys; sys.modules.update(joblib=None, dask=None, matplotlib=None); "
        "import hushcast.cli.get, hushcast.cli.serve; hushcast.Server, hushcast.get; hushcast.sweep(3)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "sweep needs joblib; to add hushcast[figures]" in done.stderr.splitlines()[-1]
