"""Blocks as matrices, with a symbol a line."""

import numpy as np

from hushcast.protocol import repair
from hushcast.protocol.datagrams import Datagrams


def recover(source, present, repair_symbols):
    symbols = {index: source[index].tobytes() for index in np.flatnonzero(present).tolist()}
    whole = repair.recover(symbols | repair_symbols, *source.shape)
    return None if whole is None else np.frombuffer(whole, np.uint8).reshape(source.shape)


def build(round_id, number, block, symbol, payloads):
    """A datagram for each line of `payloads`; numbers and symbol indices count up from those given."""
    return Datagrams.of(round_id, block, range(symbol, symbol + len(payloads)), payloads).numbered(number)
