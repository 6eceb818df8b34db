"""Cohorts bound what a grant can tell, whatever is asked for and claimed."""

import random
import time
from collections import defaultdict
from types import SimpleNamespace

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hushcast.protocol.bitmaps import to_bitmap
from hushcast.protocol.messages import MODES, Request, Want
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.client_requests import ClientRequest
from hushcast.server.planning.demands import distinct_bytes, total_bytes
from hushcast.server.planning.id_spaces import SCOPED_FIRST_IDS, first_id_of
from hushcast.server.planning.planner import Planner
from hushcast.server.planning.series import Series, Surroundings
from hushcast.server.planning.stretches import message_bytes
from hushcast.server.settings import Settings


def plan_round(client_requests, sizes, **options):
    """A closed round's plan, with the broadcasts of those that are alone in `direct`."""
    planner = Planner(Settings(**options), random.Random(0))
    surroundings = Surroundings(sizes, lambda _: Budget(0, time.monotonic, lambda: False))

    def plan(clients, is_direct):
        series = Series(planner, 1472, is_open=False)
        members = series.admit(clients, sizes, unconditionally=is_direct).members
        series.plan(surroundings)
        return series, list(members), series.next_segment(1, surroundings)

    series, listeners, multicast = plan(client_requests, False)
    alone = [index for index in range(len(client_requests)) if index not in listeners]
    direct = {index: plan([client_requests[index]], True)[2] for index in alone}
    requests = [
        each.as_allowed(sizes, is_sealed=planner.settings.is_sealed).request for each in client_requests
    ]
    stretches = [stretch for each in (multicast, *direct.values()) for stretch in each.stretches]
    return SimpleNamespace(
        multicast=multicast,
        listeners=listeners,
        direct=direct,
        cohorts=[[listeners[member] for member in cohort] for cohort in series.cohorts]
        + [[n] for n in alone],
        requests=requests,
        stretches=stretches,
        requested_bytes=sum(total_bytes(request.wants) for request in requests),
        wanted_bytes=distinct_bytes(requests),
        duplicate_bytes=message_bytes(stretches) - distinct_bytes(requests),
    )


def whole_files(wants, has, ticket, size=10, selection=()):
    request = Request(
        tuple(Want(each, 0, size) for each in wants), to_bitmap(has), 1500, to_bitmap(selection)
    )
    return ClientRequest(request, str(ticket))


def grants(plan):
    """Each client's grant, with what tells its broadcast from the others."""
    found = {
        client: (None, plan.multicast.grant(place, 15, False)) for place, client in enumerate(plan.listeners)
    }
    return found | {client: (client, each.grant(0, 1, True)) for client, each in plan.direct.items()}


@st.composite
def rounds(draw):
    """Sizes, and each client's client_request, selection and claims. Ids beyond the library occur too."""
    sizes = dict(enumerate(draw(st.lists(st.sampled_from([6, 6, 6, 9, 20]), min_size=2, max_size=10))))
    ids = st.integers(0, len(sizes))
    seen_by = {None: sizes.keys()} | {
        first_id: draw(st.sets(st.sampled_from(list(sizes)))) for first_id in SCOPED_FIRST_IDS[:2]
    }
    clients = []
    for _ in range(draw(st.integers(1, 12))):
        wanted = draw(st.sets(ids, min_size=1, max_size=draw(st.sampled_from([1, 1, 3, 11]))))
        wants = []
        for content in wanted:
            size = sizes.get(content, 5)
            start = draw(st.sampled_from([0, 0, 0, size - 1, 2]))
            wants.append(Want(content, start, draw(st.sampled_from([size, size, start + 1]))))
        claims = {content for content in range(len(sizes) + 1) if draw(st.integers(0, 3))} - wanted
        selection = draw(st.none() | st.just(set(sizes)) | st.sets(ids))  # None is a client of version 1
        bitmap = b"" if selection is None else to_bitmap(selection | wanted) + bytes(draw(st.integers(0, 1)))
        scope = draw(st.sampled_from([None, *seen_by]))
        moved = tuple(want._replace(content=want.content + (scope or 0)) for want in wants)
        request = Request(moved, to_bitmap(claims), 1500, bitmap, alone=not draw(st.integers(0, 9)))
        client_request = ClientRequest(request, draw(st.sampled_from("abcdefghij")), scope)
        selected = wanted & seen_by[scope] if selection is None else selection | wanted
        clients.append((client_request, (scope, frozenset(selected)), claims))
    return {(scope or 0) + each: sizes[each] for scope, seen in seen_by.items() for each in seen}, clients


@settings(max_examples=200)
@given(
    rounds(),
    st.integers(1, 4),
    st.integers(1, 3),
    st.sampled_from([0, 0, 2]),
    st.sampled_from([None, None, "scr"]),
)
def test_a_grant_is_made_of_its_own_cohorts_content_and_selections_are_bounded(
    drawn, limit, k, decoys, scheme
):
    sizes, clients = drawn
    client_requests, selections, claims = zip(*clients, strict=True)
    plan = plan_round(client_requests, sizes, cohort=limit, k=k, decoys=decoys, scheme=scheme)
    assert sorted(client for cohort in plan.cohorts for client in cohort) == list(range(len(clients)))

    granted, cohort_of_row, cohort_of_key = grants(plan), {}, {}
    seen_by_ticket = defaultdict(set)  # the clients that share a cohort with a ticket name
    for number, cohort in enumerate(plan.cohorts):
        tickets = {client_requests[client].ticket for client in cohort}
        assert len(tickets) == 1 or len({selections[client] for client in cohort}) <= limit
        assert len(cohort) == 1 or not any(client_requests[client].request.alone for client in cohort)
        (scope,) = {client_requests[client].scope for client in cohort}
        wanted = {
            (want.content - (scope or 0), at)
            for client in cohort
            for want in plan.requests[client].wants
            for at in range(*want[1:])
        }
        for client in cohort:
            seen_by_ticket[client_requests[client].ticket].update(cohort)
            broadcast, grant = granted[client]
            for row in grant.rows:
                assert cohort_of_row.setdefault((broadcast, row.position), number) == number
                assert cohort_of_key.setdefault(row.key, number) == number
                for _, content, offset, length in row.extents:
                    is_wanted = all((content, at) in wanted for at in range(offset, offset + length))
                    assert is_wanted or (decoys and content in claims[client])
                    assert content + (scope or 0) in sizes
    for ticket, seen in seen_by_ticket.items():
        own = {
            selections[client]
            for client in seen
            if client_requests[client].ticket == ticket and not client_requests[client].request.alone
        }
        assert (
            len({selections[client] for client in seen if client_requests[client].ticket != ticket} - own)
            < limit
        )


@given(rounds(), st.integers(1, 4), st.sampled_from(MODES))
def test_each_client_decodes_just_what_it_wants_within_its_scope(drawn, limit, mode):
    sizes, clients = drawn
    plan = plan_round([client_request for client_request, _, _ in clients], sizes, cohort=limit, mode=mode)
    for client, (client_request, _, claims) in enumerate(clients):
        first_id = client_request.scope or 0
        visible = {content for content in sizes if first_id_of(content) == first_id}
        held = {first_id + content for content in claims}
        broadcast = plan.direct.get(client, plan.multicast)
        place, decoded = 0 if client in plan.direct else plan.listeners.index(client), []
        for read in broadcast.sums[place]:
            terms = set()
            for at, content, offset, length in (each for row in read for each in broadcast.rows[row].extents):
                assert content in visible
                terms ^= {(at + n, content, offset + n) for n in range(length) if content not in held}
            decoded += [term[1:] for term in terms]
        wants = [want for want in client_request.request.wants if want.content in visible]
        assert sorted(decoded) == sorted(
            (content, at) for content, start, end in wants for at in range(start, end)
        )
        assert mode in ("sealed", "masked") or client_request.scope is None or client in plan.direct
    assert sum(stretch.code.T_k * stretch.length for stretch in plan.stretches) <= plan.requested_bytes


def test_clients_that_are_coded_together_share_a_cohort_at_no_cost():
    order = random.Random(0).sample(range(40), 40)
    rings = [order[start : start + 5] for start in range(0, 40, 5)]
    has = {client: [ring[(place + 1) % 5]] for ring in rings for place, client in enumerate(ring)}
    plan = plan_round(
        [whole_files([each], has[each], each) for each in range(40)], dict.fromkeys(range(40), 10)
    )
    assert sorted(plan.cohorts) == sorted(map(sorted, rings))
    assert (len(plan.multicast.rows), plan.duplicate_bytes) == (32, 0)


def test_a_clique_that_is_too_large_is_cut_into_few_cohorts():
    client_requests = [whole_files([each], set(range(20)) - {each}, each) for each in range(20)]
    plan = plan_round(client_requests, dict.fromkeys(range(20), 10))
    assert (sorted(map(len, plan.cohorts)), len(plan.multicast.rows)) == ([4, 8, 8], 3)


@pytest.mark.parametrize(
    ("ticket", "selection"), [("shared", ()), (None, range(30))], ids=["one ticket", "one folder"]
)
def test_one_ticket_or_one_selection_makes_one_cohort(ticket, selection):
    client_requests = [
        whole_files([n], set(range(30)) - {n}, ticket or n, selection=selection) for n in range(30)
    ]
    plan = plan_round(client_requests, dict.fromkeys(range(30), 10), cohort=1)
    assert (len(plan.cohorts), len(plan.multicast.rows)) == (1, 1)


def test_a_file_that_two_cohorts_want_is_sent_twice_and_counted():
    client_requests = [whole_files([0, 1], [], "a"), whole_files([0, 2], [], "b")]
    apart, together = (
        plan_round(client_requests, dict.fromkeys(range(3), 10), cohort=limit) for limit in (1, 2)
    )
    assert (len(apart.cohorts), apart.wanted_bytes, apart.duplicate_bytes) == (2, 30, 10)
    assert (len(together.cohorts), together.wanted_bytes, together.duplicate_bytes) == (1, 30, 0)


@pytest.mark.parametrize("mode", ["clear", "conventional"])
def test_the_papers_modes_have_no_cohorts(mode):
    client_requests = [whole_files([each], [], each) for each in range(12)]
    assert len(plan_round(client_requests, dict.fromkeys(range(12), 10), mode=mode, cohort=1).cohorts) == 1


def test_what_other_cohorts_have_does_not_shape_a_grant():
    """Otherwise the rows of a client that asks for much would come grouped by the others' holdings."""
    client_requests = [whole_files(range(8), [], "greedy"), *(whole_files([8 + n], [n], n) for n in range(8))]
    _, grant = grants(plan_round(client_requests, dict.fromkeys(range(16), 10), cohort=1))[0]
    assert [[extent.content for extent in row.extents] for row in grant.rows] == [list(range(8))]
