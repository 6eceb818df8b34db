"""Keeps account of the repair symbols that a multicast owes, and of who has asked for them.

There are three kinds of repair. A *resent* source symbol costs no processor time, but helps only those who
lost it. A RaptorQ symbol helps every client, but each must then decode the whole block. A parity symbol lies
in between. So we resend while that wastes few bytes, and send parity to many clients that lose little.

Repair for ordinary loss is prompt: it goes before new data. What a client asks for beyond the loss in its own
counts, or far beyond what the others lose, comes last. So does the repair of one that is not waited for.
"""

import functools
import math
import operator
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

from hushcast.coding import gf2
from hushcast.protocol import limits, parity
from hushcast.protocol.limits import BLOCK_SYMBOLS
from hushcast.server.delivery.receiver_set import ReceiverSet
from hushcast.server.delivery.receiver_state import ReceiverState
from hushcast.server.delivery.stream import Stream

_SPARE_SYMBOLS = 64  # on top of each limit, for tiny blocks
_REMEMBERED_BLOCKS = 256  # besides those that are owed; an older one gets its first repair symbols again
_STRAGGLER_EXTRA_LOSS = 0.2  # a client that misses this much more than most is a straggler
_MOST_EXPECTED_LOSS = 0.5  # of repair symbols, for which more are sent ahead
_PROMPT_LOSS_FACTOR = 2  # prompt repair, as a multiple of the measured loss
_PROMPT_EXTRA_SHARE = 0.25  # of all datagrams, that one client or ticket name may take beyond the usual loss
_MOST_WASTED_SHARE = 0.03  # of all datagrams, by which resending may exceed what RaptorQ would send
_MOST_LOSS_FOR_PARITY = 0.007  # on average; with more, a sum too often has two of a client's losses in it
_PARITY_SHIFT = parity.FIRST_INDEX - BLOCK_SYMBOLS  # from a parity symbol's bit to its index
_MOST_PARITY_LOSSES = 12  # of one client in one block


@dataclass
class _BlockRepair:
    """The repair that has been sent for one block."""

    next_symbol: int
    bursts: list[tuple[int, int]] = field(default_factory=list)  # (number of the last datagram, how many)
    cheap: list[tuple[int, int]] = field(default_factory=list)  # likewise, with a set as in `Repairs.cheap`

    def sent_after(self, number: int) -> int:
        return sum(count for last, count in self.bursts if last > number)

    def cheap_after(self, number: int) -> int:
        return functools.reduce(operator.or_, (symbols for last, symbols in self.cheap if last > number), 0)


class Repairs:
    """Decides how much repair each block gets.

    `prompt` and `last` are the repair symbols still to send, by block, in the order of asking.
    `cheap` has, by block, a bit for each source symbol to resend, and from bit `BLOCK_SYMBOLS` on a bit for
    each parity symbol to send. Those are always prompt.
    """

    def __init__(self, stream: Stream, receivers: ReceiverSet) -> None:
        self._stream = stream
        self._receivers = receivers
        self._left: dict[ReceiverState, int] = defaultdict(lambda: _SPARE_SYMBOLS)  # that each may ask for
        self._all_read_parity = True
        self.cheap: dict[int, int] = {}
        self.prompt: dict[int, int] = {}
        self.last: dict[int, int] = {}
        self._blocks: OrderedDict[int, _BlockRepair] = OrderedDict()  # the last asked for at the end
        self._sent_promptly = Counter[ReceiverState | str]()  # for each client, and each ticket name

    @property
    def owed_symbols(self) -> int:
        coded = (max(self.prompt.get(block, 0), self.last.get(block, 0)) for block in self.prompt | self.last)
        return sum(coded) + sum(map(int.bit_count, self.cheap.values()))

    def allow(self, state: ReceiverState, symbols: int) -> None:
        """A client has been granted rows in so many more symbols."""
        self._left[state] += limits.REPAIR_FACTOR * symbols
        self._all_read_parity &= state.reads_parity

    def next_symbol(self, block: int) -> int:
        return self._blocks[block].next_symbol

    def on_missing(
        self, state: ReceiverState, block: int, lacking: int, lost: int, *, is_data_left: bool
    ) -> bool:
        """See that a client will get the symbols that it lacks. False if that would be over a limit.

        `lost` has a bit for each source symbol that it lacks, or is 0 if the client does not name those.
        """
        symbols = self._stream.symbols(block)
        repair = self._repair_of(block)
        lost &= (1 << symbols) - 1
        under_way = _mended(repair.cheap_after(state.last_ack.number) | self.cheap.get(block, 0), lost)
        needed = min(lacking, symbols) - repair.sent_after(state.last_ack.number) - under_way.bit_count()
        if needed <= self.prompt.get(block, 0):
            return True
        unmended = lost ^ under_way
        # If it needs fewer symbols than it has lost, it has RaptorQ symbols, which resending would waste.
        cheap = self._cheap_repair(state, lost, unmended) if unmended.bit_count() <= needed else 0
        if cheap and self._charge_as_prompt(state, cheap.bit_count()):
            self._left[state] -= cheap.bit_count()
            self.cheap[block] = self.cheap.get(block, 0) | cheap
            return self._left[state] >= 0
        with_spares = math.ceil(needed / (1 - min(state.loss, _MOST_EXPECTED_LOSS)))
        if self._charge_as_prompt(state, with_spares - self.prompt.get(block, 0)):
            owed = self.prompt
        elif is_data_left or needed <= self.last.get(block, 0):  # it will ask again
            return True
        else:
            owed = self.last
        self._left[state] -= with_spares - owed.get(block, 0)
        most_symbols = (limits.REPAIR_FACTOR + 1) * symbols + _SPARE_SYMBOLS
        if self._left[state] < 0 or repair.next_symbol + with_spares > most_symbols:
            return False
        owed[block] = with_spares
        return True

    def on_sent(self, block: int, count: int) -> None:
        """Call after the `ReceiverSet` has been told."""
        self._blocks[block].next_symbol += count
        self._blocks[block].bursts.append((self._receivers.sent, count))
        for owed in (self.prompt, self.last):
            owed[block] = owed.get(block, 0) - count
            if owed[block] <= 0:
                del owed[block]

    def cheap_indices(self, block: int) -> tuple[int, ...]:
        """The indices, as in a datagram, of the cheap repair that a block is owed."""
        return tuple(
            bit if bit < BLOCK_SYMBOLS else bit + _PARITY_SHIFT for bit in gf2.ones(self.cheap[block])
        )

    def on_cheap_sent(self, block: int, indices: Iterable[int]) -> None:
        """Call after the `ReceiverSet` has been told."""
        symbols = gf2.pack(index if index < BLOCK_SYMBOLS else index - _PARITY_SHIFT for index in indices)
        self._blocks[block].cheap.append((self._receivers.sent, symbols))
        self.cheap[block] ^= symbols
        if not self.cheap[block]:
            del self.cheap[block]

    def _cheap_repair(self, state: ReceiverState, lost: int, unmended: int) -> int:
        """The symbols to send for those of a client's losses that are unmended, or 0 if RaptorQ is better."""
        receivers = self._receivers
        # RaptorQ symbols for this client would mend the others' losses too. Resending wastes that.
        if receivers.total_loss - state.loss <= _MOST_WASTED_SHARE:
            return unmended
        is_light = receivers.total_loss <= _MOST_LOSS_FOR_PARITY * len(receivers.states)
        if not (self._all_read_parity and is_light and lost.bit_count() <= _MOST_PARITY_LOSSES):
            return 0
        parities, left = parity.choose(lost, unmended)
        return parities << BLOCK_SYMBOLS | left

    def _charge_as_prompt(self, state: ReceiverState, symbols: int) -> bool:
        receivers = self._receivers
        if len(receivers.states) == 1:
            return True
        if state.loss > receivers.usual_loss + _STRAGGLER_EXTRA_LOSS or not state.is_waited_for:
            return False
        most = receivers.sent * (_PROMPT_LOSS_FACTOR * receivers.usual_loss + _PROMPT_EXTRA_SHARE)
        accounts: dict[ReceiverState | str, float] = {state: min(most, _PROMPT_LOSS_FACTOR * state.lost)}
        if len(receivers.by_ticket) > 1:
            accounts[state.ticket] = most
        if any(
            self._sent_promptly[each] + symbols > most + _SPARE_SYMBOLS for each, most in accounts.items()
        ):
            return False
        self._sent_promptly.update(dict.fromkeys(accounts, symbols))
        return True

    def _repair_of(self, block: int) -> _BlockRepair:
        if block not in self._blocks:
            oldest = next(iter(self._blocks), block)
            is_owed = any(oldest in owed for owed in (self.cheap, self.prompt, self.last))
            if len(self._blocks) >= _REMEMBERED_BLOCKS and not is_owed:
                del self._blocks[oldest]
            self._blocks[block] = _BlockRepair(self._stream.symbols(block))
        self._blocks.move_to_end(block)
        return self._blocks[block]


def _mended(cheap: int, lost: int) -> int:
    """Those of a client's losses that a set of cheap repair symbols mends."""
    by_parity = (parity.mended_by(each, lost) for each in gf2.ones(cheap >> BLOCK_SYMBOLS))
    return functools.reduce(operator.or_, by_parity, cheap & lost)
