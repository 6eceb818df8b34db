"""Finds the parts of an image that a device holds already, at the right offset.

The device is not cut into chunks of its own. It is hashed between the image's cuts, so a change costs only
the chunks that it touches.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from hushcast import stages
from hushcast.client.storage.basis_files import MOST_GAPS
from hushcast.client.storage.device import Device
from hushcast.client.storage.reused_spans import drop_shortest_runs, runs_in
from hushcast.content import chunks
from hushcast.content.chunks import Keys
from hushcast.content.sections import SECTION_BYTES, SectionHashes, count_sections, hash_section
from hushcast.content.spans import Spans

_READ_BYTES = SECTION_BYTES  # at most, at a time; no chunk is longer


class Comparison(NamedTuple):
    """What need not be fetched is `known`. Of that, `zeros` are the image's, and have not been looked at."""

    known: Spans
    zeros: Spans


def compare_chunks(device: Device, keys: Keys, size: int, stop: threading.Event) -> Comparison:
    is_zero = keys == np.uint64(chunks.zero_key(chunks.average_for(size)))
    return _compare(
        device, chunks.lengths_of(keys), is_zero, lambda chunk, data: chunks.key_of(data) == keys[chunk], stop
    )


def compare_sections(device: Device, hashes: SectionHashes, size: int, stop: threading.Event) -> Comparison:
    """This is coarser, but works for an image of any size, and no forged bytes pass it."""
    count = count_sections(size)
    lengths = np.minimum(SECTION_BYTES, size - SECTION_BYTES * np.arange(count))
    zero_hash = hash_section(bytes(SECTION_BYTES))
    is_zero = np.array([hashes.has_hash(section, zero_hash) for section in range(count)])
    return _compare(device, lengths, is_zero, hashes.matches, stop)


def _compare(
    device: Device,
    lengths: NDArray[np.int64],
    is_zero: NDArray[np.bool_],
    matches: Callable[[int, memoryview], bool],
    stop: threading.Event,
) -> Comparison:
    """The image is made of parts of these lengths. `matches` is given a part's index and the bytes here."""
    ends = np.cumsum(lengths)
    starts = ends - lengths
    is_known = is_zero.copy()
    unread = np.flatnonzero(~is_zero)
    while len(unread) and not stop.is_set():
        offset = int(starts[unread[0]])
        stages.announce(f"comparing {device.path.name}: {offset / ends[-1]:.0%}")
        parts, unread = np.split(
            unread, [unread.searchsorted(ends.searchsorted(offset + _READ_BYTES, "right"))]
        )
        data = device.read_stored(offset, int(ends[parts[-1]]))
        for part, start, end in zip(
            parts.tolist(), starts[parts].tolist(), ends[parts].tolist(), strict=True
        ):
            is_known[part] = matches(part, data[start - offset : end - offset])
    drop_shortest_runs(is_known, ends, lengths, MOST_GAPS - 1)

    def spans_of(is_chosen: NDArray[np.bool_]) -> Spans:
        spans = Spans()
        for first, end in runs_in(is_chosen).tolist():
            spans.add(int(starts[first]), int(ends[end - 1]))
        return spans

    return Comparison(spans_of(is_known), spans_of(is_known & is_zero))
