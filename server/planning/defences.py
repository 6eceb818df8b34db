"""Two optional defences against a curious client: `--pad` and `--decoys`."""

import random
from collections.abc import Sequence

from hushcast.protocol.messages import Extent, Request
from hushcast.server.planning import id_sets, id_spaces
from hushcast.server.planning.demands import Sizes

_MOST_CANDIDATES = 256  # held contents that are tried as decoys for one row


def padded(length: int) -> int:
    """Round a length up with Padmé (Nikitin et al., 2019), which keeps only its leading bits."""
    exponent = length.bit_length() - 1
    kept_bits = exponent.bit_length()
    step = 1 << (exponent - kept_bits)
    return (length + step - 1) // step * step


def decoys(
    extents: Sequence[Extent],
    row_length: int,
    readers: Sequence[Request],
    sizes: Sizes,
    count: int,
    rng: random.Random,
) -> tuple[Extent, ...]:
    """Up to `count` more extents for a row, of content that all its readers have and so can take off again.

    Each copies the offset of a wanted extent, and those that reach as far go first: a decoy that began at
    byte 0 in a later stretch, or ended early, would stand out.
    """
    models = [extent for extent in extents if extent.at == 0]
    if not models:  # the row is all padding
        return ()
    first_id = id_spaces.first_id_of(models[0].content)
    held_by_all = id_sets.common_ids([reader.has for reader in readers])
    in_row = {extent.content for extent in extents}
    full: list[Extent] = []
    short: list[Extent] = []
    for held in rng.sample(held_by_all, min(len(held_by_all), _MOST_CANDIDATES)):
        content = first_id + held
        model = rng.choice(models)
        available = sizes.get(content, 0) - model.offset
        if content not in in_row and available > 0:
            decoy = Extent(0, content, model.offset, min(row_length, available))
            (full if available >= model.length else short).append(decoy)
    return tuple((full + short)[:count])
