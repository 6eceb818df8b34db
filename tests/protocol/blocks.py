"""Blocks as matrices, with a symbol a line."""

import numpy as np

from hushcast.protocol import repair


def recover(source, present, repair_symbols):
    symbols = {index: source[index].tobytes() for index in np.flatnonzero(present).tolist()}
    whole = repair.recover(symbols | repair_symbols, *source.shape)
    return None if whole is None else np.frombuffer(whole, np.uint8).reshape(source.shape)
