"""What a client lacks, as pure functions of the catalogue and its holdings. Nothing here touches a disk."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from hushcast.content.spans import Span, Spans
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.messages import Want


class Shortfall(NamedTuple):
    """How a folder differs from the files that were chosen for it. Content goes by its digest."""

    lacking: dict[str, tuple[Entry, ...]]  # for each content, the files that must be made of it
    usable: dict[str, str]  # for each content that the client can rely on, a name that it has it under


def is_in_place(entry: Entry, hashes: Mapping[str, str]) -> bool:
    return hashes.get(entry.name) == entry.digest


def find_shortfall(chosen: Sequence[Entry], hashes: Mapping[str, str], blocked: Collection[str]) -> Shortfall:
    """Compare the chosen files with the client's, whose `hashes` go by name.

    Nothing is fetched for the `blocked` names: they cannot be written, or need no download.
    """
    missing = [entry for entry in chosen if not is_in_place(entry, hashes) and entry.name not in blocked]
    if not missing:
        return Shortfall({}, {})
    lacking: dict[str, tuple[Entry, ...]] = {}
    twins = defaultdict(list)
    for entry in missing:
        if entry.digest in lacking:
            twins[entry.digest].append(entry)
        else:
            lacking[entry.digest] = (entry,)
    for digest, others in twins.items():
        lacking[digest] += tuple(others)
    # A file that is about to be overwritten cannot be relied on during the round.
    overwritten = {entry.name for entry in missing if entry.name in hashes}
    usable = {digest: name for name, digest in hashes.items() if name not in overwritten}
    return Shortfall(lacking, usable)


def missing_bytes(entry: Entry, staged: Spans, not_reused: Sequence[Span] | None = None) -> list[Want]:
    """The ranges of some content to ask for: those that are neither `staged` nor reused."""
    gaps = [(0, entry.size)] if not_reused is None else not_reused
    return [Want(entry.id, start, end) for gap in gaps for start, end in staged.gaps(*gap)]


def side_information(
    catalogue: Sequence[Entry], usable: Mapping[str, str], wanted: Collection[int]
) -> dict[int, str]:
    """The content that the client may say it has, by id, each with a name that it has it under."""
    return {
        entry.id: usable[entry.digest]
        for entry in catalogue
        if entry.digest in usable and entry.size and entry.id not in wanted
    }
