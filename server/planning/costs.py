"""Counts the bytes of a planned round, for its report."""

from collections import Counter
from collections.abc import Mapping
from typing import NamedTuple

from hushcast.coding.bulk.bound import lower_bound
from hushcast.protocol.messages import Request
from hushcast.server.planning.broadcast import Broadcast
from hushcast.server.planning.demands import Sizes, content_bytes, distinct_bytes, find_demands, total_bytes
from hushcast.server.planning.planner import RoundPlan
from hushcast.server.planning.stretches import Stretch


class RoundCosts(NamedTuple):
    """What a round sends, and what its clients asked for."""

    stretches: list[Stretch]  # those of a client that is alone count once for each of its connections
    wants: int  # the paper's n: each connection counts once for each stretch that it reads
    seed_bytes: int  # that the connections are given, in masked mode
    cohorts: int
    requested_bytes: int  # each counted for every connection that wants it
    wanted_bytes: int  # each counted once
    duplicate_bytes: int  # each counted once more for every further cohort that wants it
    lower_bound_bytes: int  # no code for these requests' raw bytes is shorter, even without cohorts
    reused_bytes: int  # of the wanted contents, what each client had already
    compression_saved_bytes: int
    codable_requests: list[Request] | None  # all requests, unless one is too fine to be coded with the others


def count_costs(plan: RoundPlan, alone: Mapping[int, Broadcast], sizes: Sizes) -> RoundCosts:
    """`alone` has, by client, the broadcasts of those that are served alone. Any without is left out."""
    sums = dict(zip(plan.listeners, plan.multicast.sums, strict=True))
    sums |= {index: own.sums[0] for index, own in alone.items()}
    served = {index: plan.clients[index] for index in sorted(sums)}
    broadcasts = [plan.multicast, *(own for index, own in alone.items() for _ in range(served[index].copies))]
    cohorts = Counter(tuple(cohort) for cohort in plan.cohorts if cohort[0] in served)
    codable = [client.request for index, client in served.items() if index not in plan.fragmenting]

    requested_bytes = sum(each.copies * total_bytes(each.request.wants) for each in served.values())
    whole_bytes = sum(each.copies * content_bytes(each.request.wants, sizes) for each in served.values())
    wanted_bytes = distinct_bytes([client.request for client in served.values()])
    cohort_bytes = sum(
        count * distinct_bytes([served[index].request for index in cohort])
        for cohort, count in cohorts.items()
    )
    return RoundCosts(
        stretches=[stretch for each in broadcasts for stretch in each.stretches],
        wants=sum(served[index].copies * len(each) for index, each in sums.items()),
        seed_bytes=sum(
            served[index].copies * plan.multicast.seed_bytes(place)
            for place, index in enumerate(plan.listeners)
        ),
        cohorts=cohorts.total(),
        requested_bytes=requested_bytes,
        wanted_bytes=wanted_bytes,
        duplicate_bytes=cohort_bytes - wanted_bytes,
        lower_bound_bytes=lower_bound([demand.as_message() for demand in find_demands(codable)]),
        reused_bytes=whole_bytes - requested_bytes,
        compression_saved_bytes=sum(each.compression_saved_bytes for each in broadcasts),
        codable_requests=codable if len(codable) == len(served) else None,
    )
