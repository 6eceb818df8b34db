from hypothesis import given
from hypothesis import strategies as st

from hushcast.content.spans import Spans

SPAN = st.tuples(st.integers(0, 30), st.integers(0, 30))


@given(st.lists(SPAN), SPAN)
def test_spans_agree_with_a_set(added, asked):
    spans, held = Spans(), set()
    for span in added:
        spans.add(*span)
        held.update(range(*span))
    assert [n for span in spans.within(*asked) for n in range(*span)] == [
        n for n in range(*asked) if n in held
    ]
    assert [n for span in spans.gaps(*asked) for n in range(*span)] == [
        n for n in range(*asked) if n not in held
    ]
    assert spans.prefix() == min(set(range(32)) - held)
