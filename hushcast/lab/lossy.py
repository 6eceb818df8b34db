"""A bad link for a client on a good one."""

import numpy as np

from hushcast.observer import Observer
from hushcast.protocol.sums import Bytes


class Lossy(Observer):
    """Drops a share of the datagrams at random."""

    def __init__(self, loss: float, seed: int) -> None:
        self._loss = loss
        self._rng = np.random.default_rng(seed)

    def on_datagrams_received(self, datagrams: Bytes) -> Bytes:
        return datagrams[self._rng.random(len(datagrams)) >= self._loss] if self._loss else datagrams
