"""Plans a bulk problem: a greedy cover by cliques, then balancing, then cycles, unless the bound is met."""

from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from hushcast.coding.bulk.balancing import balance
from hushcast.coding.bulk.bound import lower_bound
from hushcast.coding.bulk.cycles import take_cycles
from hushcast.coding.bulk.greedy import cover_with_cliques
from hushcast.coding.bulk.groups import GroupFinder
from hushcast.coding.bulk.messages import Audience, Clique, Cycle, Message, count_clients, total_length
from hushcast.coding.effort import Effort

# An operation on a mask of messages takes time in their number, so a larger problem is cut into parts.
_PART_MESSAGES = 1 << 15
_PART_PAIRS = 1 << 24  # of a message and a client

# What balancing gets through, in fits of a message to a lane.
_FITS_PER_SECOND = 800_000
_FEWEST_FITS_PER_MESSAGE = 32
_MOST_FITS = 2_000_000
_BALANCING_SHARE = 0.8  # of the search time; the rest is for cycles
_LEAST_BALANCING_GAIN = 0.005  # which pays for its further pieces
_LEAST_CYCLE_SECONDS = 0.05


class BulkCode(NamedTuple):
    """Cliques and cycles that carry every byte of some messages once."""

    cliques: list[Clique]
    cycles: list[Cycle]

    @property
    def length(self) -> int:
        """The bytes to send."""
        return total_length(self.cliques) + sum(each.length * (len(each.cliques) - 1) for each in self.cycles)


def plan_bulk(
    messages: Sequence[Message], k: int, effort: Effort, is_overdue: Callable[[], bool]
) -> BulkCode:
    """A short code in which at most k rows give each wanted byte. It is never longer than the messages.

    `effort` limits the searches. Once it `is_overdue`, what is not coded yet stays uncoded.
    """
    code = BulkCode([], [])
    parts = _parts(messages)
    for number, part in enumerate(parts):
        share = effort.share(1 / (len(parts) - number))
        cliques, cycles = _plan_part([messages[index] for index in part], k, share, is_overdue)
        code.cliques.extend(Clique(length, _picked(part, members)) for length, members in cliques)
        for length, cliques_of_cycle in cycles:
            code.cycles.append(Cycle(length, tuple(_picked(part, members) for members in cliques_of_cycle)))
    return code


def _parts(messages: Sequence[Message]) -> list[list[int]]:
    """Parts of about one size. Messages that the same clients know, which fit best, are kept together."""
    if not messages:
        return []
    count = 1 + len(messages) // min(_PART_MESSAGES, _PART_PAIRS // count_clients(messages))
    order = sorted(range(len(messages)), key=lambda index: messages[index].wanters | messages[index].holders)
    return [order[len(order) * part // count : len(order) * (part + 1) // count] for part in range(count)]


def _plan_part(
    messages: Sequence[Message], k: int, effort: Effort, is_overdue: Callable[[], bool]
) -> BulkCode:
    cliques = cover_with_cliques(messages, is_overdue)
    if is_overdue() or total_length(cliques) == lower_bound(messages):
        return BulkCode(cliques, [])
    balanced = _balanced(cliques, messages, effort if k == 1 else effort.share(_BALANCING_SHARE), is_overdue)
    if total_length(balanced) < (1 - _LEAST_BALANCING_GAIN) * total_length(cliques):
        cliques = balanced
    if k == 1:
        return BulkCode(cliques, [])
    search = effort.lasting(_LEAST_CYCLE_SECONDS)
    cycles, cliques = take_cycles(cliques, messages, lambda: search.spent or is_overdue())
    return BulkCode(cliques, cycles)


def _balanced(
    cliques: Sequence[Clique], messages: Sequence[Message], effort: Effort, is_overdue: Callable[[], bool]
) -> list[Clique]:
    """Another cover, in which the cliques whose messages each have one wanter are made anew by balancing."""
    kept = []
    groups_in_use = set()
    lengths = Counter[int]()
    for clique in cliques:
        readers = Audience.of(clique.members, messages).readers
        if readers.bit_count() > len(clique.members):
            kept.append(clique)
        else:
            groups_in_use.add(readers)
            lengths.update(dict.fromkeys(clique.members, clique.length))
    freed = list(lengths)
    most_fits = int(
        min(_MOST_FITS, max(_FEWEST_FITS_PER_MESSAGE * len(freed), _FITS_PER_SECOND * effort.left))
    )
    finder = GroupFinder([messages[index] for index in freed], most_fits, is_overdue)
    groups = finder.all_groups() or finder.groups_of(sorted(groups_in_use))
    if not groups:
        return list(cliques)
    balanced = balance(list(lengths.values()), groups, effort)
    return kept + [Clique(length, _picked(freed, members)) for length, members in balanced]


def _picked(indices: Sequence[int], places: Iterable[int]) -> tuple[int, ...]:
    return tuple(indices[place] for place in places)
