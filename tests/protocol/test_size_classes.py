"""Size classes, and messages that are padded to them."""

from hypothesis import given
from hypothesis import strategies as st

from hushcast.protocol.messages import Grant, Probe, decode, encode
from hushcast.protocol.size_classes import LEAST_PADDING, pad, size_class

POWERS = [4**power for power in range(20)]


@given(
    st.integers(1, POWERS[-1]) | st.sampled_from([power + step for power in POWERS[1:] for step in (-1, 0)])
)
def test_a_size_class_is_the_power_of_four_below(size):
    assert size_class(size) in POWERS
    assert size_class(size) <= size < 4 * size_class(size)


def test_a_padded_message_has_one_of_a_few_lengths_and_reads_the_same():
    for size in [*range(1100), *range(4000, 4100)]:
        message = Probe(bytes(size))
        padded = pad(encode(message), least=256, most=5000)
        assert len(padded) == min(
            each for each in (256, 1024, 4096, 5000) if each >= len(encode(message)) + LEAST_PADDING
        )
        assert decode(padded) == message


def test_a_message_at_the_limit_is_left_as_it_is():
    encoded = encode(Probe(bytes(1000)))
    assert pad(encoded, least=256, most=len(encoded) + 1) == encoded


def test_the_message_with_the_most_fields_has_room_for_one_more():
    grant = Grant(1, 1472, 0, (), (), 15)
    assert decode(pad(encode(grant), least=1024, most=1024)) == grant
