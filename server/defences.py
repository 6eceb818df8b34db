"""Two optional defences against a curious client: `--pad` and `--decoys`."""

import random
from collections.abc import Mapping

import numpy as np

from hushcast.protocol.messages import Extent, Request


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
    """Files that every reader of a row has. Each takes them off again, but cannot tell them from wants."""
    shortest = min(len(reader.has) for reader in readers)
    bitmaps = [np.frombuffer(reader.has, np.uint8, shortest) for reader in readers]
    common = np.unpackbits(np.bitwise_and.reduce(bitmaps), bitorder="little").nonzero()[0].tolist()
    real = {extent.file for extent in extents}
    spare = [file for file in common if sizes.get(file) and file not in real]
    chosen = rng.sample(spare, min(count, len(spare)))
    return tuple(Extent(0, file, 0, min(length, sizes[file])) for file in chosen)
