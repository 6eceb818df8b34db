"""Packed wants and extents behave like the tuples that they stand for."""

from hypothesis import given
from hypothesis import strategies as st

from hushcast.protocol.extents import Extents
from hushcast.protocol.messages import Extent, Grant, Request, Row, Want, encode
from hushcast.protocol.packed_tuples import Wants

NUMBERS = st.integers(0, 3) | st.integers(0, 2**62)
WANTS = st.lists(st.builds(Want, NUMBERS, NUMBERS, NUMBERS), max_size=6)
EXTENTS = st.lists(st.builds(Extent, NUMBERS, NUMBERS, NUMBERS, NUMBERS), max_size=4)


@given(WANTS, st.slices(6))
def test_they_are_read_like_a_list(wants, part):
    packed = Wants(wants)
    assert [each._asdict() for each in packed] == [each._asdict() for each in wants]
    assert [packed[place] for place in range(-len(wants), len(wants))] == wants + wants
    assert (len(packed), packed[part], hash(packed)) == (len(wants), wants[part], hash(tuple(wants)))
    assert packed == tuple(wants) and packed != [*wants, Want(0, 0, 0)]
    assert list(packed.sorted()) == sorted(wants)
    assert list(packed.only(each.start > 1 for each in wants)) == [each for each in wants if each.start > 1]


@given(st.lists(EXTENTS, max_size=3))
def test_joined_extents_keep_their_order(parts):
    assert list(Extents.joined(map(Extents, parts))) == [extent for part in parts for extent in part]


@given(WANTS, EXTENTS)
def test_the_wire_does_not_show_how_they_were_kept(wants, extents):
    def messages(wants, extents):
        return encode(Request(wants, b"", 1500)), encode(
            Grant(7, 1472, 9, (Row(0, 9, b"", extents),), (), 15)
        )

    assert messages(Wants(wants), Extents(extents)) == messages(tuple(wants), tuple(extents))
