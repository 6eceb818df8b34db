"""The opponent's posterior, against sums done by hand and against real rounds."""

import math

import pytest

from hushcast.client.curious.posterior import model
from hushcast.coding.instance import Client, Instance
from hushcast.coding.privacy import maximal_leakage
from hushcast.errors import InputError
from hushcast.lab.audit import measure
from hushcast.lab.experiment import Experiment, Workload
from hushcast.lab.posteriors import model_for
from hushcast.lab.snooping import Opponent
from hushcast.server.settings import Settings

OWN = Client(0, frozenset({1}))


def seen(rows_sent, *rows):
    return rows_sent, frozenset(map(frozenset, rows))


def test_what_does_not_depend_on_the_others_leaves_its_prior_alone():
    blind = model(OWN, 4, 2, 0.3, lambda clients: {"the same": 1.0})
    assert blind.posterior("the same") == pytest.approx([1 - (3 / 4) ** 2] * 4)
    assert maximal_leakage(blind.likelihood.values()) == pytest.approx(0)
    assert blind.posterior("something else") is None


def test_a_sealed_round_of_two_clients():
    """The other shares our row if it wants 0 too, or wants 1 and has 0. Else there are two rows."""
    sealed = model_for(OWN, 3, 1, 0.25, "sealed", 2)
    assert sealed.posterior(seen(1, {0})) == [1, 0, 0]
    assert sealed.posterior(seen(1, {0, 1})) == [0, 1, 0]
    assert sealed.posterior(seen(2, {0})) == pytest.approx([0, 0.75 / 1.75, 1 / 1.75])
    assert maximal_leakage(sealed.likelihood.values()) == pytest.approx(math.log2(2.25))


def test_a_clear_round_of_two_clients_leaks_the_whole_request():
    clear = model_for(OWN, 3, 1, 0.25, "clear", 2)
    assert clear.posterior(seen(2, {0}, {2})) == [0, 0, 1]
    assert maximal_leakage(clear.likelihood.values()) == pytest.approx(math.log2(3))


@pytest.mark.parametrize("mode", ["sealed", "clear", "conventional"])
async def test_the_posterior_of_a_real_round(mode):
    instance = Instance(4, ((0, [1]), (1, [0]), (2, [])))
    line = await measure(
        Experiment(Workload(instance=instance, size=1000), [1], 0),
        Opponent(),
        Settings(mode=mode, k=1),
        posterior=True,
    )
    _, one, two, three = line["posterior"]["wanted"]
    assert one == pytest.approx(1)
    if mode == "sealed":
        assert 0 < two < 1 and two == pytest.approx(three, abs=0.05)
    else:
        assert (two, three) == pytest.approx((1, 0))


def test_a_large_instance_is_refused_before_any_planning():
    with pytest.raises(InputError, match="at most 4 clients"):
        model(OWN, 32, 15, 0.5, lambda clients: pytest.fail("planned"))
