"""Attacks masked rows with the opponent's keys, its seeds, its recording and the files that it has.

It opens every masked row that it has a key for. A sum of those rows is unmasked if it equals a sum of its own
key streams and of files. Elimination finds all such sums, with no need to know the seeds' patterns.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from hushcast.client.curious.recording import Payload, Stream
from hushcast.client.curious.solving import Solver
from hushcast.client.curious.view import View
from hushcast.protocol.masks import KeyStreams, RowSum, is_key_stream, without_key_streams
from hushcast.protocol.messages import Grant, Row
from hushcast.protocol.sealing import unseal
from hushcast.protocol.sums import Bytes


def masked_rows(grant: Grant) -> dict[int, Row]:
    """By position. The extents of these rows say only what their sums hold."""
    return {
        grant.rows[index].position: grant.rows[index] for each in _masked_sums(grant) for index in each.rows
    }


def told_sums(grant: Grant) -> Iterator[RowSum]:
    """What a grant says of its masked rows, which here go by their positions."""
    for rows, extents in _masked_sums(grant):
        positions = frozenset(grant.rows[index].position for index in rows)
        yield RowSum(positions, frozenset(without_key_streams(extents)))


def solved_sums(view: View, solver: Solver) -> Iterator[RowSum]:
    """Every sum of masked rows that the opponent can unmask and explain by files, as a basis."""
    rows_by_length: dict[int, dict[int, Row]] = defaultdict(dict)
    seeds_by_length: dict[int, set[bytes]] = defaultdict(set)
    for grant in view.grants:
        for position, row in masked_rows(grant).items():
            rows_by_length[row.length][position] = row
            streams = (extent.content for extent in row.extents if is_key_stream(extent.content))
            seeds_by_length[row.length].update(map(KeyStreams(grant.seeds).seed, streams))
    for length, rows in rows_by_length.items():
        opened = {at: plain for at, row in rows.items() if (plain := _opened(view.stream, row)) is not None}
        key_streams = [_key_stream(seed, length) for seed in seeds_by_length[length]]
        yield from _solve(opened, key_streams, solver)


def _masked_sums(grant: Grant) -> list[RowSum]:
    sums = (RowSum.of(indices, grant.rows) for indices in grant.sums if grant.seeds)
    return [each for each in sums if any(is_key_stream(extent.content) for extent in each.extents)]


def _solve(opened: dict[int, Bytes], key_streams: Sequence[Bytes], solver: Solver) -> Iterator[RowSum]:
    positions = list(opened)
    terms = [*opened.values(), *key_streams]
    for chosen in solver.sums_of_files(terms):
        total = np.bitwise_xor.reduce([terms[index] for index in chosen])
        payload = Payload(total, np.full(len(total), 0xFF, np.uint8))
        solution = solver.solve({0: payload}).get(0)
        if solution is not None and solver.is_unique(payload, solution):
            rows = frozenset(positions[index] for index in chosen if index < len(positions))
            yield RowSum(rows, frozenset(solution))


def _opened(stream: Stream, row: Row) -> Bytes | None:
    """A row without its seal, unless some of it was missed."""
    parts = []
    for part in stream.layout.slices(row):
        if part.block not in stream.blocks:
            return None
        sealed = stream.blocks[part.block].data[part.at : part.at + part.sealed_bytes]
        if (plain := unseal(row.key, part.block, sealed.data)) is None:
            return None
        parts.append(plain)
    return np.frombuffer(b"".join(parts), np.uint8)


def _key_stream(seed: bytes, length: int) -> Bytes:
    streams = KeyStreams(seed)
    data = np.empty(length, np.uint8)
    streams.read(streams.ids[0], 0, data.data)
    return data
