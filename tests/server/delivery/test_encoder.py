import numpy as np

from hushcast.server.delivery.encoder import Encoder
from tests.server.delivery.simulated_link import one_file_to_all


class Fickle:
    """A file that changes, though its stamp does not."""

    value = 0

    def read(self, offset, into):
        np.frombuffer(into, np.uint8)[:] = self.value


def test_a_second_text_is_never_sealed_under_one_nonce():
    broadcast, file = one_file_to_all(5000, 1), Fickle()
    encoder = Encoder(broadcast, {0: file})
    first = encoder.block(0)
    assert (encoder.block(0) == first).all()
    file.value = 1
    assert ((encoder.block(0) ^ first) == 1).mean() < 0.05
    assert encoder.void_slices == {(0, 0)}
    assert encoder.slice(*broadcast.index.slices_in(0)[0]) is None
