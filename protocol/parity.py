"""Parity symbols: cheap repair that can mend a different loss at each client.

A parity symbol is the XOR of every n-th source symbol of a block, from some first one on. It mends a client
that has lost exactly one of those. That takes a hundredth of the time that RaptorQ takes for a block.
"""

from collections.abc import Iterable

from hushcast.protocol.limits import BLOCK_SYMBOLS

FIRST_INDEX = 0xF000  # far beyond the RaptorQ symbols that a server sends
# Two symbols that are in one sum of the first stride are seldom together in the next.
_STRIDES = (12, 13, 17)

# For each parity symbol, the source symbols in it. A short block has only the first of them.
MEMBERS = [range(first, BLOCK_SYMBOLS, stride) for stride in _STRIDES for first in range(stride)]
INDICES = range(FIRST_INDEX, FIRST_INDEX + len(MEMBERS))
_MASKS = [sum(1 << symbol for symbol in members) for members in MEMBERS]


def mended_by(parity: int, lost: int) -> int:
    """The bit of the symbol that it gives a client, or 0. `lost` has a bit for each that the client lacks."""
    unknown = lost & _MASKS[parity]
    return unknown if unknown.bit_count() == 1 else 0


def choose(lost: int, wanted: int) -> tuple[int, int]:
    """A bit for each of some parity symbols that mend the `wanted` losses, and for each that none mends.

    Earlier ones are preferred, so that the choices for many clients overlap.
    """
    chosen = 0
    left = wanted
    for parity in range(len(MEMBERS)):
        if mended := mended_by(parity, lost) & left:
            chosen |= 1 << parity
            left ^= mended
    return chosen, left


def xor(symbols: Iterable[bytes | memoryview], size: int) -> bytes:
    """Without numpy, which a client would take longer to load than it spends on all its repair."""
    total = 0
    for symbol in symbols:
        total ^= int.from_bytes(symbol)
    return total.to_bytes(size)
