"""Reads the paper's matrices out of a captured round, in which each row adds up whole files of one size.

The payloads come from the recorded datagrams, the rows' keys and the clients' seeds. No file is read for
them, so Y_k = A_k B is a fact about the packets, which a test can check.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from hushcast.client.curious.recording import Stream
from hushcast.coding import gf2
from hushcast.lab.capture import Capture
from hushcast.protocol.masks import KeyStreams, RowSum, is_key_stream, is_masked, without_key_streams
from hushcast.protocol.messages import Extent, Grant, Row
from hushcast.protocol.sealing import unseal
from hushcast.protocol.sums import Bytes


class Payloads(NamedTuple):
    """Y_k, and for each client the payloads of the rows of its view."""

    Y_k: Bytes
    by_client: Sequence[Bytes]


class _Told(NamedTuple):
    """A row of a client's view: that these rows of the round add up to these extents."""

    rows: Sequence[Row]
    extents: Collection[Extent]


def coding_matrices(capture: Capture, files: Sequence[str]) -> tuple[gf2.Bits, list[gf2.Bits]]:
    """A_k, and each client's view. The columns are these files."""
    column_of_name = {name: column for column, name in enumerate(files)}
    column_of = {content: column_of_name[entry.name] for content, entry in capture.view.catalogue.items()}

    def coefficients(rows: Iterable[Row | _Told]) -> gf2.Bits:
        contents = (without_key_streams(row.extents) for row in rows)
        return gf2.to_array([gf2.pack(column_of[e.content] for e in each) for each in contents], len(files))

    return coefficients(capture.rows), [coefficients(_view(capture, grant)) for grant in capture.grants]


def read_payloads(capture: Capture) -> Payloads | None:
    """None unless every row was recorded whole."""
    stream = capture.view.stream
    opened: dict[tuple[int, bytes], Bytes] = {}  # by position and key, so a client needs the right key
    for row in capture.rows:
        if (plain := _opened(stream, row)) is None:
            return None
        opened[row.position, row.key] = plain
    Y_k = np.array(list(opened.values()))
    if capture.report.mode == "conventional":
        return Payloads(Y_k, [Y_k] * len(capture.grants))

    views = [_view(capture, grant) for grant in capture.grants]
    by_client = [
        np.array([_unmasked(told, opened, KeyStreams(grant.seeds)) for told in view])
        for view, grant in zip(views, capture.grants, strict=True)
    ]
    sums = [told for view in views for told in view]
    _solve_masked_rows(Y_k, capture.rows, sums, [payload for each in by_client for payload in each])
    return Payloads(Y_k, by_client)


def _view(capture: Capture, grant: Grant) -> list[_Told]:
    """A conventional round's headers tell every row, and a masked round's grant tells only sums."""
    if capture.report.mode == "masked":
        sums = dict.fromkeys(RowSum.of(read, grant.rows) for read in grant.sums)
        return [_Told([grant.rows[index] for index in each.rows], each.extents) for each in sums]
    return [_Told([row], row.extents) for row in (capture.rows if grant.table else grant.rows)]


def _opened(stream: Stream, row: Row) -> Bytes | None:
    """A row without its seal. A hole in the recording fails the check of a tag."""
    payload = np.empty(row.length, np.uint8)
    for part in stream.layout.slices(row):
        block = stream.blocks.get(part.block)
        plain = block and unseal(row.key, part.block, block.data[part.at :][: part.sealed_bytes].data)
        if plain is None:
            return None
        payload[part.start : part.end] = np.frombuffer(plain, np.uint8)
    return payload


def _unmasked(told: _Told, opened: Mapping[tuple[int, bytes], Bytes], key_streams: KeyStreams) -> Bytes:
    """What a client gets when it adds up these rows, and takes off the key streams of its own seeds."""
    total: Bytes = np.bitwise_xor.reduce([opened[row.position, row.key] for row in told.rows])
    mask = np.empty_like(total)
    for extent in told.extents:
        if is_key_stream(extent.content):
            key_streams.read(extent.content, extent.offset, mask.data)
            total ^= mask
    return total


def _solve_masked_rows(
    Y_k: Bytes, rows: Sequence[Row], sums: Sequence[_Told], payloads: Sequence[Bytes]
) -> None:
    """Replace each masked row of Y_k by its plain form.

    No one client can unmask it. But the clients' sums span all rows, so together they give each of them.
    """
    index_of = {row.position: index for index, row in enumerate(rows)}
    vectors = (gf2.pack(index_of[row.position] for row in told.rows) for told in sums)
    payload_of = dict(zip(vectors, payloads, strict=True))
    basis = gf2.Basis(payload_of)
    for index, row in enumerate(rows):
        if is_masked(row):
            rest, coordinates = basis.reduce(1 << index)
            assert not rest, "a masked code has no row beyond the clients' sums"
            Y_k[index] = np.bitwise_xor.reduce([payload_of[basis.vectors[i]] for i in gf2.ones(coordinates)])
