"""The table of ids does what a dict would."""

from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hushcast.server.library import id_table
from hushcast.server.library.id_table import IdTable

# Nearly all their bytes are zeros, as are those of the ids, so they also turn up across two lines.
HASHES = st.integers(0, 32).map(lambda place: (bytes(place) + b"\1" + bytes(32))[:32])


@given(steps=st.lists(st.tuples(HASHES, st.sampled_from([0, 1, 256, 2**32 - 1])), max_size=40))
@mock.patch.object(id_table, "_BUCKETS", 2)
def test_it_agrees_with_a_dict(steps):
    table, model = IdTable(), {}
    for content_hash, content in steps:
        assert table.get(content_hash) == model.get(content_hash)
        if content_hash in model:
            assert table.pop(content_hash) == model.pop(content_hash)
        else:
            with pytest.raises(KeyError):
                table.pop(content_hash)
            table.add(content_hash, content)
            model[content_hash] = content
    assert {each: table.get(each) for each in model} == model
