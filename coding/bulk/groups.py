"""Finds the groups of clients that can share rows, among messages that each have one wanter.

A group's rows have a lane for each of its clients. A message fits its wanter's lane if all the group's other
clients hold it. So whatever is in the lanes, side by side it makes cliques.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence

from hushcast.coding import gf2
from hushcast.coding.bulk.messages import Message, count_clients

Group = list[list[int]]  # for each lane, the messages that fit it


class GroupFinder:
    """Lists groups with their lanes, or gives up and returns None.

    A fit is one message in one lane. Where messages have many holders, there are far more than `most_fits`.
    """

    def __init__(self, messages: Sequence[Message], most_fits: int, is_overdue: Callable[[], bool]) -> None:
        self._most_fits = most_fits
        self._is_overdue = is_overdue
        clients = count_clients(messages)
        self._everything = (1 << len(messages)) - 1
        self._wants = gf2.transpose([message.wanters for message in messages], clients)
        self._knows = gf2.transpose([message.wanters | message.holders for message in messages], clients)

    def all_groups(self) -> list[Group] | None:
        """Every group in which no lane is empty."""
        wanters = [client for client, wants in enumerate(self._wants) if wants]
        return self._listed(self._extensions([], self._everything, wanters))

    def groups_of(self, client_masks: Iterable[int]) -> list[Group] | None:
        return self._listed(map(self._lanes, client_masks))

    def _listed(self, groups: Iterable[list[int]]) -> list[Group] | None:
        found = []
        fits = 0
        for lanes in groups:
            fits += sum(lane.bit_count() for lane in lanes)
            if fits > self._most_fits or self._is_overdue():
                return None
            found.append([gf2.ones(lane) for lane in lanes])
        return found

    def _lanes(self, client_mask: int) -> list[int]:
        clients = gf2.ones(client_mask)
        known_to_all = self._everything
        for client in clients:
            known_to_all &= self._knows[client]
        return [known_to_all & self._wants[client] for client in clients]

    def _extensions(self, lanes: list[int], known_to_all: int, clients: list[int]) -> Iterator[list[int]]:
        """The lanes, as masks, of each group that is this one and some of these clients."""
        joiners = [
            client
            for client in clients
            if known_to_all & self._wants[client] and all(lane & self._knows[client] for lane in lanes)
        ]
        for place, client in enumerate(joiners):
            knows = self._knows[client]
            wider = [*(lane & knows for lane in lanes), known_to_all & self._wants[client]]
            yield wider
            # Only earlier clients are added, so small groups come first and the recursion stays shallow.
            yield from self._extensions(wider, known_to_all & knows, joiners[:place])
