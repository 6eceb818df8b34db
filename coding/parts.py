"""Cut an instance into parts that are planned apart, and hold each part as bit masks.

Message j points to message l when someone who wants j has l. The fitting matrix is block triangular
over the strongly connected components of that graph, so their minranks add up.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from hushcast.coding import gf2
from hushcast.coding.instance import Client

# The searches keep n × n masks, so a larger component is cut into parts of this many clients.
MAX_PART = 1500
# Past this many, those who want one message are planned as one client who has what they all have.
MAX_TWINS = 64

Wanters = Mapping[int, Sequence[frozenset[int]]]


@dataclass(frozen=True)
class Block:
    """A code for some clients of a part. Rows are vectors over its messages, and reads over the rows."""

    rows: Sequence[int]
    reads: Mapping[int, int]


def length(blocks: Sequence[Block]) -> int:
    return sum(len(block.rows) for block in blocks)


class Part:
    """Some messages and those who want them, both numbered from 0.

    `has[i]` is a mask of messages. The others are masks of clients: `wanters[j]` want message j,
    client i has what `knows[i]` want, and `mates[i]` can share a single row with her.
    """

    def __init__(self, messages: Sequence[int], wanters: Wanters) -> None:
        self.messages = messages
        self.wants: list[int] = []
        self.has: list[int] = []
        self.wanters: list[int] = []
        self.holdings: list[frozenset[int]] = []
        unit = {message: 1 << j for j, message in enumerate(messages)}
        inside = frozenset(messages)
        for j, message in enumerate(messages):
            first = len(self.wants)
            for has in wanters[message]:
                self.wants.append(j)
                self.holdings.append(has)
                self.has.append(sum(map(unit.__getitem__, has & inside)))
            self.wanters.append((1 << len(self.wants)) - (1 << first))
        self.n = len(self.wants)
        self.everyone = (1 << self.n) - 1
        holders = gf2.transpose(self.has, len(messages))
        known = [holders[j] for j in self.wants]
        self.knows = self.has if self.n == len(messages) else gf2.transpose(known, self.n)
        self.mates = [self.knows[i] & known[i] | self.wanters[j] ^ 1 << i for i, j in enumerate(self.wants)]

    def wanted(self, clients: int) -> int:
        """The sum of the distinct messages that some clients want."""
        return gf2.pack({self.wants[i] for i in gf2.ones(clients)})


def group(clients: Sequence[Client]) -> tuple[Wanters, list[frozenset[int]]]:
    """The side information to plan for, by wanted message, and the one that stands for each client.

    Whoever has all that another wanter of her message has can read the same rows, and is left out.
    """
    distinct: dict[int, dict[frozenset[int], frozenset[int]]] = {}
    for client in clients:
        distinct.setdefault(client.wants, {})[client.has] = client.has
    wanters = {}
    for message, stand_in in distinct.items():
        kept: list[frozenset[int]] = []
        for has in sorted(stand_in, key=len):
            stand_in[has] = next(filter(has.issuperset, kept), has)
            if stand_in[has] is has:
                kept.append(has)
            if len(kept) > MAX_TWINS:
                kept = [frozenset.intersection(*stand_in)]
                stand_in.update(dict.fromkeys(stand_in, kept[0]))
                break
        wanters[message] = kept
    return wanters, [distinct[client.wants][client.has] for client in clients]


def components(wanters: Wanters) -> Iterator[list[int]]:
    """The strongly connected components, by Tarjan's algorithm, each in depth-first order."""
    unseen = set(wanters)
    wanted = frozenset(wanters)
    closed = len(wanters)
    low: dict[int, int] = {}
    stack: list[int] = []
    path: list[tuple[int, frozenset[int], Iterator[int]]] = []
    roots = filter(unseen.__contains__, wanters)
    while (message := next(path[-1][2] if path else roots, None)) is not None or path:
        if message is not None:
            unseen.remove(message)
            first, *others = wanters[message]
            targets = first.union(*others) if others else first
            targets = targets if targets <= wanted else targets & wanted
            low[message] = len(stack)
            path.append((len(stack), targets, filter(unseen.__contains__, targets)))
            stack.append(message)
            continue
        depth, targets, _ = path.pop()
        low[stack[depth]] = reach = min(map(low.__getitem__, targets), default=closed)
        if reach >= depth:
            yield stack[depth:]
            low.update(dict.fromkeys(stack[depth:], closed))
            del stack[depth:]


def cut(component: Sequence[int], wanters: Wanters) -> Iterator[list[int]]:
    """A component's messages, in runs that at most `MAX_PART` clients want."""
    run: list[int] = []
    clients = 0
    for message in component:
        if clients + len(wanters[message]) > MAX_PART:
            yield run
            run, clients = [], 0
        run.append(message)
        clients += len(wanters[message])
    yield run
