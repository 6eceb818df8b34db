"""From the parts' codes to one verified plan."""

import functools
import random
from collections.abc import Iterable, Sequence

from hushcast.coding import gf2
from hushcast.coding.effort import Effort
from hushcast.coding.instance import Instance
from hushcast.coding.planning import parts
from hushcast.coding.planning.draft import Draft
from hushcast.coding.planning.parts import Wants
from hushcast.coding.plans import Plan, check_decodes, on_basis_of_G, sums, without_unread
from hushcast.coding.reads import Reader

_QUICK_READ = 3  # sets of up to this many rows are listed sooner than shown to be the only one

# By wanted message and side information, the sets of rows from which such a client chooses.
_Options = dict[tuple[int, frozenset[int]], list[list[int]]]


def assemble(
    instance: Instance,
    wants: Wants,
    drafts: Sequence[Draft],
    k: int,
    bound: int,
    rng: random.Random,
    effort: Effort,
) -> Plan:
    """Join the parts' codes, send other messages as they are, let each client choose its rows, and check."""
    rows: list[tuple[int, ...]] = []
    options: _Options = {}
    for draft in drafts:
        _add(draft, wants, rows, options, effort)
    for message, stand_in in wants.stand_in.items():
        in_a_draft = (message, next(iter(stand_in))) in options
        if not in_a_draft:
            options.update({(message, has): [[len(rows)]] for has in stand_in})
            rows.append((message,))
    chosen = [rng.choice(options[client.wants, client.has]) for client in instance.clients]
    A_k, reads = without_unread(rows, chosen)
    G = sums(A_k, reads)
    check_decodes(instance, G, reads, k)
    rank = _rank(G, drafts)
    code = Plan(A_k, reads, rank, k, bound, instance.messages)
    # Where k lets a client read a whole basis, a row that others span is of no use.
    return on_basis_of_G(code) if rank < len(A_k) and rank <= k else code


def _add(draft: Draft, wants: Wants, rows: list[tuple[int, ...]], options: _Options, effort: Effort) -> None:
    """Add a part's rows and, for the paper's Step 4, each client's smallest sets of them."""
    part = draft.part
    first = len(rows)
    code = parts.joined(draft.subcodes)
    rows += [tuple(sorted(part.messages[j] for j in gf2.ones(row))) for row in code.rows]
    planned = {(part.wants[i], part.holdings[i]): read for i, read in code.reads.items()}
    reader = Reader(code.rows)

    @functools.cache
    def has_a_choice(held: int) -> bool:
        """Two sets of rows can serve a client only if the rows are dependent, less what it has."""
        return len(gf2.Basis(row & ~held for row in code.rows)) < len(code.rows)

    for j, message in enumerate(part.messages):
        for has, stand_in in wants.stand_in[message].items():
            read = planned[j, stand_in]
            sets = None
            if not effort.spent and (read.bit_count() <= _QUICK_READ or has_a_choice(part.mask(has))):
                sets = reader.smallest(1 << j, read.bit_count(), part.mask(has))
            options[message, has] = [
                [first + row for row in gf2.ones(each) if code.rows[row]] for each in sets or [read]
            ]


def _rank(G: Iterable[frozenset[int]], drafts: Sequence[Draft]) -> int:
    """The rank of G, part by part: each vector lies within one part, or is a message sent as it is."""
    places = {}
    bases = [gf2.Basis() for _ in drafts]
    for draft, basis in zip(drafts, bases, strict=True):
        places.update(dict.fromkeys(draft.part.messages, (draft.part, basis)))
    plain = 0
    for g in set(G):
        if place := places.get(next(iter(g))):
            part, basis = place
            basis.add(part.mask(g))
        else:
            plain += 1
    return plain + sum(map(len, bases))
