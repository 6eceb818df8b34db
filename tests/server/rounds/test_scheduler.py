"""When requests start, and with which others."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.protocol import limits
from hushcast.server.rounds.scheduler import RoundScheduler, RunningRound, WaitCause
from hushcast.server.settings import Settings

BUSY, SLOW = RunningRound({"lab"}, is_slow=False), RunningRound({"lab"}, is_slow=True)
RATE = 1000  # bytes a second


def scheduler_with(**settings):
    return RoundScheduler(Settings(**settings), most_clients=100)


def run_until(scheduler, now, end):
    """Call the scheduler only when it asks to be. Returns each round that starts, with its time."""
    started = []
    while now <= end:
        started += [(now, clients) for clients in scheduler.start_rounds([], RATE, now)]
        assert scheduler.next_decision_at(now) > now
        now = scheduler.next_decision_at(now)
    return started


def starts_of(requests, sizes, **settings):
    """When each of the requests starts, and with which others, on a link that stays busy."""
    scheduler, started = scheduler_with(**settings), []
    for now in range(60):
        for client, (at, size) in enumerate(zip(requests, sizes, strict=False)):
            if at == now:
                scheduler.add(client, f"ticket {client}", size, now, alone_since=now - 0.5)
        started += [(now, each) for each in scheduler.start_rounds([BUSY] * bool(started), RATE, now)]
    return started


@given(st.lists(st.integers(0, 9), min_size=1, max_size=6), st.randoms())
def test_with_strict_privacy_no_start_depends_on_a_requests_size(requests, rng):
    one, other = ([round(10 ** rng.uniform(0, 8)) for _ in requests] for _ in range(2))
    assert starts_of(requests, one, strict_privacy=True) == starts_of(requests, other, strict_privacy=True)


def test_without_it_they_do():
    assert starts_of([0, 0, 5], [10**5, 10**8, 1]) != starts_of([0, 0, 5], [10**5, 10**5, 10**8])


def test_a_batch_starts_when_its_first_request_has_waited():
    scheduler = scheduler_with(max_wait=2)
    scheduler.add("a", "lab", 1, 10)
    scheduler.add("b", "lab", 1, 11)
    assert scheduler.wait_cause("b") is WaitCause.BATCHING
    assert run_until(scheduler, 11, 100) == [(12, ["a", "b"])]
    assert (scheduler.wait_cause("b"), scheduler.next_decision_at(100)) == (None, math.inf)


@pytest.mark.parametrize(
    ("settings", "alone_since", "starts_at"),
    [({}, 9, 10), ({}, 9.5, 11), ({}, math.inf, 11), ({"max_wait": 1}, 0, 11), ({"min_clients": 2}, -50, 40)],
)
def test_by_default_a_client_that_has_been_alone_for_the_whole_wait_does_not_wait_again(
    settings, alone_since, starts_at
):
    scheduler = scheduler_with(**settings)
    scheduler.add("a", "lab", 100_000, 10, alone_since=alone_since)
    assert run_until(scheduler, 10, 100) == [(starts_at, ["a"])]


@pytest.mark.parametrize(
    ("settings", "alone_since", "starts_at"),
    [({}, 9.7, 10), ({}, 9.9, 11), ({}, math.inf, 11), ({"max_wait": 1}, 9.7, 11), ({"pad": True}, 9.7, 11)],
)
def test_for_a_tiny_request_a_part_of_that_time_is_enough(settings, alone_since, starts_at):
    scheduler = scheduler_with(**settings)
    scheduler.add("a", "lab", 2000, 10, alone_since=alone_since)
    assert run_until(scheduler, 10, 100) == [(starts_at, ["a"])]


def test_a_request_that_is_withdrawn_sets_no_deadline():
    scheduler = scheduler_with(max_wait=2)
    scheduler.add("a", "lab", 1, 10)
    scheduler.add("b", "lab", 1, 11)
    scheduler.remove("a")
    assert run_until(scheduler, 11, 100) == [(13, ["b"])]


@pytest.mark.parametrize(
    ("machine", "snapshot", "checked_in_at", "starts_at"),
    [("other", 1, 90, 100), ("own", 1, 90, 130), ("other", 0, 90, 130), ("other", 1, 60, 130)],
    ids=["counts", "is the same machine", "saw another library", "is too old"],
)
def test_a_client_that_lacks_nothing_counts_towards_min_clients(machine, snapshot, checked_in_at, starts_at):
    scheduler = scheduler_with(min_clients=2)
    scheduler.check_in(machine, snapshot, checked_in_at)
    scheduler.add("a", "lab", 1, 100, machine="own", snapshot=1)
    assert run_until(scheduler, 100, 200) == [(starts_at, ["a"])]


def test_no_more_clients_are_waited_for_than_can_connect():
    scheduler = RoundScheduler(Settings(min_clients=5), most_clients=1)
    scheduler.add("a", "lab", 1, 0)
    assert run_until(scheduler, 0, 100) == [(0, ["a"])]


def with_a_slow_follower(**settings):
    """Two followers are told of a change at 0 s. One asks at 40 s, and the other is still busy."""
    scheduler = scheduler_with(**settings)
    for follower in ("slow", "busy"):
        scheduler.expect(follower, 0)
        scheduler.on_at_work(follower)
    scheduler.add("slow", "lab", 1, 40, follower="slow")
    return scheduler


def test_followers_wait_for_a_straggler_but_not_for_good():
    scheduler = with_a_slow_follower()
    assert scheduler.wait_cause("slow") is WaitCause.FOLLOWERS
    assert run_until(scheduler, 40, 200) == [(80.5, ["slow"])]
    scheduler.add("busy", "lab", 1, 200, follower="busy")
    assert run_until(scheduler, 200, 300) == [(201, ["busy"])]


@pytest.mark.parametrize(("took", "starts_at"), [(0.1, 0.5), (40, 40)])
def test_a_follower_that_shows_no_sign_of_life_is_waited_for_only_a_moment(took, starts_at):
    scheduler = scheduler_with()
    for follower in ("live", "frozen"):
        scheduler.expect(follower, 0)
    scheduler.on_at_work("live")
    scheduler.add("live", "lab", 1, took, follower="live")
    assert run_until(scheduler, took, 200) == [(starts_at, ["live"])]


@pytest.mark.parametrize("asks", [True, False])
def test_followers_start_as_soon_as_all_have_answered_and_take_others_along(asks):
    scheduler = with_a_slow_follower(max_wait=20)
    scheduler.add("get", "other", 1, 41)
    if asks:
        scheduler.add("busy", "lab", 1, 42, follower="busy")
    else:
        scheduler.stop_expecting("busy")
    assert run_until(scheduler, 42, 200) == [(42, ["slow", "get", *["busy"] * asks])]


@pytest.mark.parametrize("max_wait", [0, 3])
def test_a_request_keeps_its_own_deadline_while_followers_wait_for_each_other(max_wait):
    scheduler = with_a_slow_follower(max_wait=max_wait)
    scheduler.add("get", "other", 1, 41)
    assert run_until(scheduler, 41, 200) == [(41 + max_wait, ["get"]), (80 + max(0.5, max_wait), ["slow"])]


@given(
    st.lists(st.tuples(st.sampled_from(["get", "expect", "answer", "check in"]), st.integers(0, 20))),
    st.integers(0, 10),
    st.none() | st.integers(1, 5),
)
def test_on_an_idle_link_all_start_once_and_only_followers_pass_max_wait(events, max_wait, min_clients):
    scheduler = scheduler_with(max_wait=max_wait, min_clients=min_clients)
    now, expected, deadlines, started = 0, [], {}, []
    for number, (event, gap) in enumerate(events):
        started += run_until(scheduler, now, now + gap)
        now += gap
        if event == "get":
            scheduler.add(number, "lab", 1, now)
            deadlines[number] = now + max_wait
        elif event == "expect":
            scheduler.expect(number, now)
            expected.append((number, now))
        elif event == "answer" and expected:
            follower, since = expected.pop()
            scheduler.add(number, "lab", 1, now, follower=follower)
            deadlines[number] = now + (now - since) + max(5, max_wait)
        elif event == "check in":
            scheduler.check_in(number, 0, now)
    started += run_until(scheduler, now, 10**6)
    assert sorted(client for _, clients in started for client in clients) == sorted(deadlines)
    assert all(at <= deadlines[client] for at, clients in started for client in clients)


@pytest.mark.parametrize(
    ("requests", "running", "rounds"),
    [
        ([("lab", 100, 0), ("lab", 100, 0), ("other", 50, 0)], [], [[0, 1, 2]]),
        ([("lab", 0.002, 0.1), ("lab", 100, 0.1)], [BUSY], [[0]]),
        ([("lab", 1.024, 10)], [BUSY], []),
        ([("lab", 1.024, 10.3), ("lab", 4, 1), ("lab", 4.096, 1)], [BUSY], [[0, 1]]),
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
def test_which_due_requests_start_beside_running_rounds(requests, running, rounds):
    """Each request is its ticket's name, the seconds that it takes, and the seconds that it has been due."""
    scheduler, now = scheduler_with(max_wait=0), 1000
    for client, (ticket, seconds, waited) in enumerate(requests):
        scheduler.add(client, ticket, round(seconds * RATE), now - waited)
        assert scheduler.start_rounds([BUSY] * limits.ROUNDS, RATE, now - waited) == []
        assert scheduler.wait_cause(client) is WaitCause.LINK_BUSY
    assert scheduler.start_rounds(running, RATE, now) == rounds


@given(
    st.lists(
        st.tuples(st.sampled_from("abc"), st.integers(0, 10), st.integers(0, 40)), min_size=2, max_size=8
    ),
    st.lists(st.sampled_from([BUSY, SLOW]), max_size=3),
    st.randoms(),
)
def test_when_requests_start_shows_only_their_size_classes(requests, running, rng):
    def starts():
        """With each request of a random size within its class."""
        scheduler, started = scheduler_with(max_wait=1), []
        for now in range(80):
            for client, (ticket, power, at) in enumerate(requests):
                if at == now:
                    scheduler.add(client, ticket, rng.randrange(4**power, 4 ** (power + 1)), now)
            started.append(scheduler.start_rounds(running, RATE, now))
        return started

    assert starts() == starts()


def test_a_round_that_starts_after_another_takes_along_the_batch():
    scheduler = scheduler_with(max_wait=5)
    scheduler.add("a", "lab", 100 * RATE, 0)
    assert scheduler.start_rounds([BUSY], RATE, 5) == []
    scheduler.add("b", "lab", 100 * RATE, 6)
    assert scheduler.due_since == 5
    assert scheduler.start_rounds([], RATE, 7) == [["a", "b"]]


def test_the_last_round_takes_everyone():
    scheduler = scheduler_with(max_wait=0, rounds=1)
    scheduler.add(0, "a", 100 * RATE, 0)
    scheduler.add(1, "b", 2, 0)
    assert scheduler.start_rounds([], RATE, 0) == [[0, 1]]
    scheduler.add(2, "c", 1, 1)
    assert (scheduler.start_rounds([], RATE, 1), scheduler.due_since) == ([], math.inf)
