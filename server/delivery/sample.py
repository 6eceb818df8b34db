"""What the rate control is told about the link. Rates are in bytes a second."""

from typing import NamedTuple


class Sample(NamedTuple):
    """What became of a run of datagrams. `delay` is the seconds that queues added to the last of them."""

    datagrams: float
    seconds: float  # that they took to send
    loss: float
    sent_rate: float
    delivery_rate: float
    delay: float
