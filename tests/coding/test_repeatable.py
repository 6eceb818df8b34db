"""With a `StepClock`, the result of a scheme or of the planner does not depend on how fast the machine is."""

import itertools
import time

import pytest

from hushcast import random_instance
from hushcast.coding import gf2
from hushcast.coding.effort import StepClock
from hushcast.coding.limiter import limit_by_clock
from hushcast.coding.planner import plan_by_clock
from hushcast.lab.paper_figures import random_vectors


@pytest.mark.parametrize(
    ("scheme", "T", "n"), [("branch-search", 6, 42), ("best", 6, 42), ("best", 20, 64), ("scr", 6, 42)]
)
def test_a_slow_machine_finds_the_same_code(scheme, T, n, monkeypatch):
    G = gf2.to_array(random_vectors(T, n, seed=1).tolist(), T)

    def code():
        return limit_by_clock(StepClock(), G, 2, scheme=scheme, seconds=0.2, seed=0)

    usual = code()
    hours = itertools.count(step=3600)
    monkeypatch.setattr(time, "monotonic", lambda: next(hours))
    assert code() == usual and usual.T_k < n


@pytest.mark.parametrize(("n", "has", "k"), [(24, 0.5, 3), (60, 0.15, 2), (60, 0.5, 1)])
def test_a_slow_machine_finds_the_same_plan(n, has, k, monkeypatch):
    instance = random_instance(n, has=has, seed=1)
    usual = plan_by_clock(clock := StepClock(), instance, k, seconds=0.1)
    assert 0.05 < clock.now() < 0.3  # so it is the count of steps that ends the search
    hours = itertools.count(step=3600)
    monkeypatch.setattr(time, "monotonic", lambda: next(hours))
    assert plan_by_clock(StepClock(), instance, k, seconds=0.1) == usual
