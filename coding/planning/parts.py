"""Cut an instance into parts that are planned apart, and hold each part as bit masks.

Message j points to message l when a client that wants j has l. The fitting matrix is block triangular
over the strongly connected components of that graph, so their minranks add up.
"""

import functools
import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import filterfalse
from random import Random

from hushcast.coding import gf2
from hushcast.coding.instance import Client

# The searches keep n × n masks, so a larger component is cut into parts of this many clients.
MAX_PART = 1500
# Where few machines want many messages each, a cut ruins the codes that serve them all at once. Given the
# time, such a component stays whole up to this many clients.
MAX_BULK_PART = 5000
_BULK_WANTS = 8  # for each machine, on average
# Past this many, the clients that want one message are planned as one client that has what they all have.
MAX_WANTERS = 64
_DENSE = 20  # messages that a client still has within a part chosen at random

Wanters = Mapping[int, Sequence[frozenset[int]]]
_Node = int | frozenset[int]


@dataclass(frozen=True)
class Subcode:
    """A code for some clients of a part. Rows are vectors over its messages, and reads over the rows."""

    rows: Sequence[int]
    reads: Mapping[int, int]


def length(subcodes: Sequence[Subcode]) -> int:
    """The rows of some subcodes together."""
    return sum(len(subcode.rows) for subcode in subcodes)


def joined(subcodes: Sequence[Subcode]) -> Subcode:
    """One code that sends some subcodes in turn."""
    rows: list[int] = []
    reads = {}
    for subcode in subcodes:
        reads.update({i: read << len(rows) for i, read in subcode.reads.items()})
        rows += subcode.rows
    return Subcode(rows, reads)


class Part:
    """Some messages and the clients that want them, both numbered from 0.

    Client i wants message `wants[i]`, and `holdings[i]` is all that it has, in the instance's numbers.
    `has[i]` is a mask of messages. The others are masks of clients: `wanters[j]` want message j,
    client i has what `knows[i]` want, `known[i]` have what it wants, and
    `mates[i]` can share a single row with it.
    """

    def __init__(self, messages: Sequence[int], wanters: Wanters) -> None:
        self.messages = messages
        self.wants: list[int] = []
        self.has: list[int] = []
        self.wanters: list[int] = []
        self.holdings: list[frozenset[int]] = []
        self._unit = {message: 1 << j for j, message in enumerate(messages)}
        self._inside = frozenset(messages)
        self._masks: dict[frozenset[int], int] = {}
        for j, message in enumerate(messages):
            first = len(self.wants)
            for has in wanters[message]:
                self.wants.append(j)
                self.holdings.append(has)
                self.has.append(self.mask(has))
            self.wanters.append((1 << len(self.wants)) - (1 << first))
        self.n = len(self.wants)
        self.everyone = (1 << self.n) - 1
        holders = gf2.transpose(self.has, len(messages))
        self.known = [holders[j] for j in self.wants]
        self.knows = self.has if self.n == len(messages) else gf2.transpose(self.known, self.n)
        self.mates = []
        for i, j in enumerate(self.wants):
            other_wanters = self.wanters[j] ^ (1 << i)
            self.mates.append((self.knows[i] & self.known[i]) | other_wanters)

    @functools.cached_property
    def by_holding(self) -> dict[int, list[int]]:
        """The clients, grouped by the mask of what they have. A machine with many wants is one group."""
        groups: dict[int, list[int]] = {}
        for i, has in enumerate(self.has):
            groups.setdefault(has, []).append(i)
        return groups

    @property
    def most_lacked(self) -> int:
        """The most messages that one client does not have, counting the one that it wants."""
        return len(self.messages) - min(has.bit_count() for has in self.has)

    def mask(self, has: frozenset[int]) -> int:
        """Those of some messages that are in this part."""
        if has not in self._masks:
            self._masks[has] = sum(map(self._unit.__getitem__, has & self._inside))
        return self._masks[has]

    def wanted(self, clients: int) -> int:
        """The sum of the distinct messages that some clients want."""
        return gf2.pack({self.wants[i] for i in gf2.ones(clients)})


class Wants:
    """The side information to plan for, by wanted message, and the one that stands for each client.

    A client that has all that another wanter of its message has can read the same rows, and is left out.
    For the messages in `merged`, the one wanter is no real client, so no lower bound may count on it.
    """

    def __init__(self, clients: Sequence[Client], most_wanters: int = MAX_WANTERS) -> None:
        self.wanters: dict[int, list[frozenset[int]]] = {}
        self.merged: set[int] = set()
        self.stand_in: dict[int, dict[frozenset[int], frozenset[int]]] = {}
        for client in clients:
            self.stand_in.setdefault(client.wants, {})[client.has] = client.has
        for message in self.stand_in:
            self.wanters[message] = self._choose_stand_ins(message, most_wanters)

    def _choose_stand_ins(self, message: int, most_wanters: int) -> list[frozenset[int]]:
        stand_in = self.stand_in[message]
        kept: list[frozenset[int]] = []
        for has in sorted(stand_in, key=len):
            stand_in[has] = next(filter(has.issuperset, kept), has)
            if stand_in[has] is has:
                kept.append(has)
            if len(kept) > most_wanters:
                common = frozenset.intersection(*stand_in)
                stand_in.update(dict.fromkeys(stand_in, common))
                self.merged.add(message)
                return [common]
        return kept


def components(wanters: Wanters) -> Iterator[list[int]]:
    """The strongly connected components, by Tarjan's algorithm, each in depth-first order.

    Each distinct side information is a node between messages, so many clients that share one cost no more.
    """
    wanted = frozenset(wanters)
    low: dict[_Node, float] = {}  # the lowest place on the stack that a node reaches; infinite once done
    stack: list[_Node] = []
    # In place of recursion: for each open node its place on the stack, its targets, and those not yet seen.
    path: list[tuple[int, Collection[_Node], Iterator[_Node]]] = []
    roots: Iterator[_Node] = filterfalse(low.__contains__, wanters)
    while (node := next(path[-1][2] if path else roots, None)) is not None or path:
        if node is not None:
            targets = wanters[node] if isinstance(node, int) else node & wanted
            low[node] = len(stack)
            path.append((len(stack), targets, filterfalse(low.__contains__, targets)))
            stack.append(node)
            continue
        depth, reached, _ = path.pop()
        reach = min(map(low.__getitem__, reached), default=math.inf)
        low[stack[depth]] = reach
        if reach >= depth:  # nothing leads further back, so the stack from here up is a component
            if messages := [node for node in stack[depth:] if isinstance(node, int)]:
                yield messages
            low.update(dict.fromkeys(stack[depth:], math.inf))
            del stack[depth:]


def in_bulk(component: list[int], wanters: Wanters) -> bool:
    """Whether a component is a few machines with many wants each, and can be planned whole."""
    holdings = [has for message in component for has in wanters[message]]
    return _BULK_WANTS * len(set(holdings)) <= len(holdings) <= MAX_BULK_PART


def cut(component: list[int], wanters: Wanters, rng: Random) -> Iterator[list[int]]:
    """A component's messages, in runs that at most `MAX_PART` clients want."""
    if len(component) > MAX_PART:
        # Depth-first order keeps a sparse graph's neighbours together. A dense one is better mixed.
        held = sum(len(wanters[message][0]) for message in component) / len(component)
        if held * MAX_PART > _DENSE * len(component):
            component = rng.sample(component, len(component))
    run: list[int] = []
    clients = 0
    for message in component:
        if run and clients + len(wanters[message]) > MAX_PART:
            yield run
            run = []
            clients = 0
        run.append(message)
        clients += len(wanters[message])
    yield run
