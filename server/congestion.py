"""Finds the link's rate from what a typical client hears.

The rate doubles until a queue builds or loss rises, falls to just under what the link carried, and
creeps up again, faster the longer nothing happens.

- Delay is the main signal, so we yield before other traffic loses anything. Traffic that keeps a queue
  full on purpose, as TCP does, would starve us, so delay alone never takes us below `_SHARE` of the link.
- Loss counts only above the link's own level of random loss. When loss rises with no queue, we halve the
  rate for one sample: loss that stays is random, and becomes the new level.
"""

import math
from typing import NamedTuple

START = 1_000_000.0  # bytes a second
_LOWEST, _HIGHEST = 8_000.0, 12.5e9
_QUEUE = 0.012  # seconds of delay that count as a queue; scheduling alone causes a few milliseconds
_SHARE = 0.3
_MOST_RANDOM_LOSS = 0.4


class Sample(NamedTuple):
    """A run of datagrams. Rates are in bytes a second, and `delay` is what queues added to the last."""

    datagrams: float
    loss: float
    sent_rate: float
    heard_rate: float
    delay: float


class RateControl:
    def __init__(self) -> None:
        self.rate = START
        self._random_loss = 0.0
        self._link = 0.0  # the most that the link carried while full; 0 until it has been
        self._calm = 0  # samples since the last cut
        self._last_delay = math.inf
        self._suspect: Sample | None = None  # the lossy sample that the halved rate is testing

    def update(self, sample: Sample) -> bool:
        """True if the next sample must begin after now, so that it shows the new rate alone."""
        level = self._random_loss
        noise = 0.01 + 2.5 * math.sqrt(max(level, 0.005) * (1 - level) / sample.datagrams)
        lossy = sample.loss > level + noise
        queued = min(sample.delay, self._last_delay) > _QUEUE  # one late datagram is no queue
        self._last_delay = sample.delay

        if self._suspect:
            self._judge(self._suspect, sample, queued)
            self._suspect = None
            return True
        if lossy and not queued:
            self._suspect = sample._replace(sent_rate=self.rate)
            self._set(max(self.rate / 8, min(self.rate, self._carried(sample)) / 2))
            return True
        if queued:
            carried = self._carried(sample)
            self._link = carried if lossy else max(carried, self._link * 0.9995)
            drain = min(0.25, 0.02 + 4 * (sample.delay - _QUEUE / 2))
            self._set(max(min(self.rate, carried * (1 - drain)), self._link * _SHARE))
            self._calm = 0
            return lossy
        self._random_loss += (sample.loss - level) * min(0.1, sample.datagrams / 1000)
        self._calm += 1
        if sample.sent_rate > self.rate / 3:  # else we have not tried this rate yet
            self._set(self.rate * min(2, 1 + 0.003 * self._calm if self._link else 2))
        return False

    def _judge(self, before: Sample, halved: Sample, queued: bool) -> None:
        excess = before.loss - self._random_loss
        if not queued and halved.loss - self._random_loss > excess / 3:
            self._random_loss = min(_MOST_RANDOM_LOSS, halved.loss, (before.loss + halved.loss) / 2)
            if before.loss < min(_MOST_RANDOM_LOSS, 2 * halved.loss + 0.05):
                self._set(before.sent_rate)
                return
        if before.loss > _MOST_RANDOM_LOSS and halved.loss > _MOST_RANDOM_LOSS:
            self._link = self.rate  # still far too fast: stay down
            return
        self._link = min(before.sent_rate, max(self.rate, before.heard_rate / (1 - self._random_loss)))
        self._calm = 0
        self._set(self._link * 0.95)

    def _carried(self, sample: Sample) -> float:
        """What passed the bottleneck. A sample with idle time in it says too little to go far down on."""
        carried = sample.heard_rate / (1 - min(sample.loss, self._random_loss))
        return carried if sample.sent_rate > self.rate / 2 else max(carried, self.rate * 0.8)

    def _set(self, rate: float) -> None:
        self.rate = min(_HIGHEST, max(_LOWEST, rate))
