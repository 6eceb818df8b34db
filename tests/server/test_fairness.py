"""How memory, turns and cuts are shared out by ticket name."""

import asyncio
from types import SimpleNamespace

import pytest

from hushcast.protocol.messages import Request, Want, encode
from hushcast.server.delivery.floor import turn_seconds
from hushcast.server.fair_shares import FairShares, Pool
from hushcast.server.intake import Intake
from hushcast.server.planning.applicants import Applicant
from hushcast.server.planning.cuts import find_cutters
from hushcast.server.turns import Claim, Occupant, choose_rounds
from tests.support import MB

BUSY, SLOW = Occupant({"lab"}, is_slow=False), Occupant({"lab"}, is_slow=True)


async def is_granted(work):
    task = asyncio.ensure_future(work)
    await asyncio.wait([task], timeout=0.01)
    return not task.cancel()


async def test_a_name_gets_its_share_and_there_is_always_some_left():
    pool = Pool(total=100 * MB, share=40 * MB)
    with await pool.reserve("a", 40 * MB):
        assert not await is_granted(pool.reserve("a", MB))
        assert await is_granted(pool.reserve("a", 1000))  # so little is never waited for
        with await pool.reserve("b", 30 * MB):
            assert not await is_granted(pool.reserve("b", MB))  # that is half of what a has left
            with await pool.reserve("c", 30 * MB):
                waiting = asyncio.create_task(pool.reserve("a", 10 * MB))
    assert await is_granted(waiting)


async def test_clones_share_a_request_but_names_do_not():
    intake, sizes = Intake(FairShares(1000 * MB)), {0: 1000}
    encoded = encode(Request((Want(0, 0, 1000), Want(7, 0, 2**62)), b"\0" + b"\xff" * MB, 1500))

    def accept(ticket):
        return intake.accept(encoded, ticket, None, sizes, 1, is_shared=True)

    first = await accept("a")
    with first.memory:
        assert (first.request.wants, first.request.has) == (((0, 0, 1000),), b"\0")
        assert await accept("a") is first
        assert await accept("b") is not first
    assert await accept("a") is not first


@pytest.mark.parametrize(
    ("claims", "running", "rounds"),
    [
        ([("lab", 100, 0), ("lab", 100, 0), ("other", 50, 0)], [], [[0, 1, 2]]),
        ([("lab", 0.002, 0.1), ("lab", 100, 0.1)], [BUSY], [[0]]),
        ([("lab", 2, 19)], [BUSY], []),
        ([("lab", 2, 20), ("lab", 2, 1)], [BUSY], [[0, 1]]),
        ([("lab", 100, 31)], [BUSY], []),
        ([("other", 100, 31)], [BUSY], [[0]]),
        ([("other", 100, 0)], [SLOW], [[0]]),
        ([("lab", 0.002, 9), ("other", 0.002, 9)], [BUSY, BUSY], [[1]]),
        ([("other", 100, 31), ("third", 0.002, 1)], [BUSY] * 3, [[1]]),
        ([("other", 0.002, 9)], [BUSY] * 4, []),
        ([("lab", 100, 0), ("lab", 0.002, 0), ("other", 100, 0)], [], [[1], [2]]),
        ([("lab", 2, 0), *(("other", seconds, 0) for seconds in (9, 81, 700))], [], [[0], [1, 2, 3]]),
    ],
)
def test_whose_turn_it_is(claims, running, rounds):
    assert choose_rounds(dict(enumerate(Claim(*each) for each in claims)), running, float("inf")) == rounds


def test_the_last_round_takes_everyone():
    assert choose_rounds({0: Claim("a", 100, 0), 1: Claim("b", 0.002, 0)}, [], most_rounds=1) == [[0, 1]]


def test_each_name_has_an_equal_part_of_the_link():
    class Contender(SimpleNamespace):
        __hash__ = object.__hash__

    contenders = [
        Contender(tickets=names, is_slow=is_slow)
        for names, is_slow in (("abc", False), ("cd", False), ("e", True))
    ]
    assert [turn_seconds(each, contenders) for each in contenders] == [2.5 / 4, 1.5 / 4, 0.1]


def ranges(ticket, count, length, first=0):
    step = 20 * MB // count
    wants = tuple(Want(0, first + step * number, first + step * number + length) for number in range(count))
    return Applicant(Request(wants, b"", 1500), ticket)


@pytest.mark.parametrize(
    ("applicants", "cutters"),
    [
        (
            [ranges("a", 1, 20 * MB), ranges("b", 1000, 8192), ranges("b", 500, 8192), ranges("c", 2, 1)],
            set(),
        ),
        ([ranges("a", 1, 20 * MB), ranges("b", 1000, 1)], {1}),
        ([ranges("b", 1000, 8192, first) for first in range(1, 5)], {2, 3}),
        ([ranges("b", 1, 19 * MB, first) for first in range(1, 2000)], set(range(1999))),
    ],
)
def test_who_may_cut_shared_rows(applicants, cutters):
    assert find_cutters(applicants, {0: 20 * MB}) == cutters
