"""Describes participants that have no grant yet, for the planner."""

from collections import Counter
from collections.abc import Sequence

from msgspec.structs import replace

from hushcast.protocol.layout import datagram_bytes
from hushcast.protocol.size_classes import size_class
from hushcast.server.delivery.participant import Participant
from hushcast.server.delivery.sender import Route
from hushcast.server.planning.client_requests import ClientRequest

_SIDE_ROUTE_SHARE = 0.1  # of the round's longest request

Clones = Sequence[Participant]  # connections that have sent the very same request, and are planned for as one


def client_requests(everyone: Sequence[Clones], *, starts_multicast: bool) -> list[ClientRequest]:
    clients = list(map(_client_request, everyone))
    for index in _on_side_routes(everyone) if starts_multicast else ():
        clients[index] = clients[index]._replace(request=replace(clients[index].request, alone=True))
    return clients


def _on_side_routes(everyone: Sequence[Clones]) -> list[int]:
    """The clients whose route would get a copy of the whole multicast for the little that they all want."""
    by_route = Counter[Route | None]()
    classes = [size_class(clones[0].validated.work_bytes) for clones in everyone]  # as in the scheduler
    for clones, work_bytes in zip(everyone, classes, strict=True):
        for participant in clones:
            by_route[participant.route] += work_bytes
    little = _SIDE_ROUTE_SHARE * max(classes)
    return [
        client
        for client, clones in enumerate(everyone)
        if all(by_route[each.route] < little for each in clones)
    ]


def _client_request(clones: Clones) -> ClientRequest:
    first = clones[0]
    scope = first.validated.first_id or None
    reads_masks = all(each.features.masks for each in clones)
    return ClientRequest(
        first.validated.request, first.ticket.name, scope, len(clones), reads_masks, first.retries > 0
    )


def datagram_bytes_for(participants: Sequence[Participant]) -> int:
    """The size of datagram that fits the link of every client, and each of ours that leads to one."""
    routes = {each.route for each in participants if each.route}
    mtus = [each.validated.request.mtu for each in participants] + [route.interface.mtu() for route in routes]
    return datagram_bytes(min(mtus), ipv6=any(":" in route.group for route in routes))
