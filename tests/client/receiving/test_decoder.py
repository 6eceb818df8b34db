"""From sealed slices to files, for grants that are written out here."""

import random

import numpy as np
import pytest

from hushcast import ProtocolError
from hushcast.client.receiving.decoder import Decoder, SealedSlice
from hushcast.protocol.layout import Layout
from hushcast.protocol.messages import Extent, Grant, Row
from hushcast.protocol.sealing import new_key, seal
from hushcast.protocol.table import write_table
from tests.client.folders import open_get, write_files

LAYOUT = Layout(512)
SIZE = LAYOUT.block_bytes + 1000  # so that every row has several slices
LIBRARY = {name: random.Random(name).randbytes(SIZE) for name in ("wanted", "held", "foreign")}
WANTED, HELD, FOREIGN = (Extent(0, content, 0, SIZE) for content in range(3))


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "into"


@pytest.fixture
def get(folder):
    write_files(folder, {"held": LIBRARY["held"]})
    with open_get(folder) as opened:
        opened.review(LIBRARY, ["wanted"])
        yield opened


def decoder_for(get, rows, sums, table=None):
    decoder = Decoder(get.job.workspace)
    decoder.add(Grant(1, 512, 10 * SIZE, tuple(rows), sums, 15, table))
    return decoder


def place(*extents_by_row, position=0):
    rows = []
    for extents in extents_by_row:
        rows.append(Row(position, SIZE, new_key(), extents))
        position = LAYOUT.end(rows[-1])
    return rows


def payload(row):
    total = np.zeros(row.length, np.uint8)
    for at, content, offset, length in row.extents:
        total[at : at + length] ^= np.frombuffer(list(LIBRARY.values())[content], np.uint8)[offset:][:length]
    return total.tobytes()


def sealed_slices(row, plain=None):
    plain, slices = memoryview(plain or payload(row)), []
    for part in LAYOUT.slices(row):
        sealed = memoryview(bytearray(part.sealed_bytes))
        seal(row.key, part.block, plain[part.start : part.end], sealed)
        slices.append(SealedSlice(row, part, sealed))
    return slices


@pytest.mark.parametrize("seed", range(6))
def test_two_rows_add_up_in_any_order_and_a_foreign_file_cancels(get, folder, seed):
    rows = place((WANTED, FOREIGN), (HELD, FOREIGN))
    slices = [each for row in rows for each in sealed_slices(row)]
    random.Random(seed).shuffle(slices)
    decoder = decoder_for(get, rows, ((0, 1),))
    for each in slices:
        assert not (folder / "wanted").exists()
        assert decoder.accept([each])
    assert get.written() == {"wanted"}
    assert (folder / "wanted").read_bytes() == LIBRARY["wanted"]


def test_one_damaged_slice_keeps_the_whole_block_out(get):
    (row,) = place((WANTED,))
    good, bad = sealed_slices(row)
    bad[2][0] ^= 1
    assert not decoder_for(get, [row], ((0,),)).accept([good, bad])
    assert get.review(LIBRARY, ["wanted"])[0] == [(0, 0, SIZE)]


def test_bytes_stay_missing_where_a_held_file_has_changed(get, folder):
    (row,) = place((WANTED, HELD))
    first, second = sealed_slices(row)
    decoder = decoder_for(get, [row], ((0,),))
    decoder.accept([first])
    (folder / "held").write_bytes(b"changed")
    assert decoder.accept([second])
    assert get.review(LIBRARY, ["wanted"])[0] == [(0, first[1].end, SIZE)]


def test_a_conventional_round_needs_its_table_first(get):
    (row,) = place((WANTED, HELD), position=1000)
    table_bytes = write_table([row])
    table, granted = Row(0, len(table_bytes), b"", ()), row._replace(extents=())
    decoder = decoder_for(get, [granted], ((0,),), table)
    slices = sealed_slices(granted, payload(row))
    assert not decoder.accept(slices)
    assert decoder.accept(sealed_slices(table, table_bytes)) and decoder.accept(slices)
    assert get.written() == {"wanted"}


@pytest.mark.parametrize(
    ("extents_by_row", "sums", "words"),
    [
        ([(WANTED, FOREIGN)], ((0,),), "neither has nor wants"),
        ([(WANTED,), (WANTED,)], ((0,), (1,)), "the same bytes twice"),
        ([(WANTED._replace(offset=1),)], ((0,),), "beyond the end"),
        ([(WANTED, HELD._replace(at=1))], ((0,),), "beyond the end"),
    ],
)
def test_a_grant_that_cannot_be_decoded_is_refused(get, extents_by_row, sums, words):
    with pytest.raises(ProtocolError, match=words):
        decoder_for(get, place(*extents_by_row), sums)
