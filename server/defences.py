"""Two optional defences against a curious client: `--pad` and `--decoys`."""

import random
from collections.abc import Mapping

import numpy as np

from hushcast.protocol.messages import Extent, Request

_LOOKED_AT = 256  # held files that are tried as decoys for one row


def padded(length: int) -> int:
    """Padmé (Nikitin et al., 2019): keeps only the leading bits of a length, for at most 12% more."""
    exponent = length.bit_length() - 1
    return length + -length % (1 << exponent - exponent.bit_length())


def decoys(
    extents: tuple[Extent, ...],
    length: int,
    readers: list[Request],
    sizes: Mapping[int, int],
    count: int,
    rng: random.Random,
) -> tuple[Extent, ...]:
    """Up to `count` files that every reader of a row has, and so can take off again.

    Each copies the offset of a wanted file, and those that reach as far go first: a decoy that began at
    byte 0 in a later stretch, or ended early, would stand out.
    """
    models = [extent for extent in extents if extent.at == 0]
    if not models:  # the row is all padding
        return ()
    shortest = min(len(reader.has) for reader in readers)
    bitmaps = [np.frombuffer(reader.has, np.uint8, shortest) for reader in readers]
    common = np.unpackbits(np.bitwise_and.reduce(bitmaps), bitorder="little").nonzero()[0].tolist()
    real = {extent.file for extent in extents}
    full: list[Extent] = []
    short: list[Extent] = []
    for file in rng.sample(common, min(len(common), _LOOKED_AT)):
        model = rng.choice(models)
        if file not in real and (left := sizes.get(file, 0) - model.offset) > 0:
            (full if left >= model.length else short).append(Extent(0, file, model.offset, min(length, left)))
    return tuple((full + short)[:count])
