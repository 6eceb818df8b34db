"""Finds the link's rate from what a typical client hears.

We start by sending at three times the rate that is heard, until a queue builds or the rate heard stops
following. Then we fall to just under what the link carried and creep up again, faster the longer
nothing happens.

- Delay is the main signal, so we yield before other traffic loses anything. Traffic that keeps a queue
  full on purpose, as TCP does, would starve us, so delay alone never takes us below `_SHARE` of the link.
- Loss counts only above the link's own level of random loss. If loss with no queue outlasts a cut, we
  halve the rate for a moment: loss that stays even then is random, and becomes the new level.

The constants were chosen on the simulated links of the tests, and checked with `benchmarks/links.py`.
"""

import math
from typing import NamedTuple

START = 4_000_000.0  # bytes a second
_LOWEST, _HIGHEST = 8_000.0, 12.5e9
_QUEUE = 0.010  # seconds of delay that count as a queue; scheduling alone causes a few milliseconds
_SHARE = 0.3
_MOST_RANDOM_LOSS = 0.4
_MEMORY = 5000  # datagrams that the level of random loss is averaged over


class Sample(NamedTuple):
    """A run of datagrams. Rates are in bytes a second, and `delay` is what queues added to the last."""

    datagrams: float
    loss: float
    sent_rate: float
    heard_rate: float
    delay: float


class _Losses:
    def __init__(self) -> None:
        self.datagrams = self.level = 0.0

    def add(self, sample: Sample) -> None:
        self.datagrams = min(self.datagrams, _MEMORY) + sample.datagrams
        self.level += (sample.loss - self.level) * sample.datagrams / self.datagrams

    def excess(self, sample: Sample) -> float:
        """By how much a sample's loss is above this level, beyond what chance explains."""
        spread = max(self.level, 1 / sample.datagrams) * (1 / sample.datagrams + 1 / max(self.datagrams, 100))
        return sample.loss - self.level - 0.005 - 2.5 * math.sqrt(spread * (1 - self.level))


class RateControl:
    def __init__(self) -> None:
        self.rate = START
        self._random = _Losses()
        self._early: list[Sample] | None = []  # while starting: those not yet known to have been uncongested
        self._link = 0.0  # the most that the link carried while full
        self._calm = 0  # samples since the last cut
        self._last_delay = 0.0
        self._suspect: Sample | None = None  # the first of a run of lossy samples with no queue
        self._trial: _Losses | None = None  # at the halved rate

    def update(self, sample: Sample) -> bool:
        """True if the next sample must begin after now, so that it shows the new rate alone."""
        lossy = self._random.excess(sample) > 0
        # One late datagram is no queue, unless the link is visibly not keeping up.
        behind = sample.heard_rate < 0.8 * sample.sent_rate * (1 - sample.loss)
        queued = min(sample.delay, math.inf if behind else self._last_delay) > _QUEUE
        self._last_delay = sample.delay
        if queued:
            self._suspect = self._trial = None
            return self._cut(sample, min(0.25, 4 * sample.delay - 0.01), lossy)
        if self._early is not None:
            return self._start(sample, self._early)
        if self._suspect and self._trial:
            return self._judge(sample, self._suspect, self._trial)
        if lossy and self._suspect:
            self._trial = _Losses()
            self._set(min(self.rate, self._carried(sample)) / 2)
            return True
        if lossy:
            self._suspect = sample._replace(sent_rate=self.rate)
            return self._cut(sample, 0.05, lossy)
        self._suspect = None
        self._random.add(sample)
        self._calm += 1
        growth = 1.2 if self.rate > 1.2 * self._link else 1 + 0.002 * self._calm
        self._set(max(self.rate, min(self.rate * growth, 2 * sample.sent_rate)))
        return False

    def _start(self, sample: Sample, early: list[Sample]) -> bool:
        for each in early:
            if each.sent_rate < sample.heard_rate:  # the link has now carried more, so that loss was random
                self._random.add(each)
        early[:] = [*(each for each in early[-16:] if each.sent_rate >= sample.heard_rate), sample]
        if sample.loss > _MOST_RANDOM_LOSS or (self._random.datagrams and self._random.excess(sample) > 0.15):
            return self._cut(sample, 0.05, lossy=True)
        growth = 3 if sample.delay < _QUEUE / 5 else 1.5
        self._set(max(self.rate, growth * min(sample.heard_rate, sample.sent_rate)))
        return False

    def _cut(self, sample: Sample, margin: float, lossy: bool) -> bool:
        carried = self._carried(sample)
        self._link = carried if lossy else max(carried, self._link * 0.9995)
        self._set(max(min(self.rate, carried * (1 - margin)), self._link * _SHARE))
        self._early, self._calm = None, 0
        return lossy

    def _judge(self, sample: Sample, suspect: Sample, trial: _Losses) -> bool:
        excess = suspect.loss - self._random.level
        trial.add(sample)
        if trial.datagrams * excess < 10:  # too few to tell
            return False
        self._suspect = self._trial = None
        if trial.level - self._random.level > excess / 3 and trial.level < _MOST_RANDOM_LOSS:
            self._random = trial
            self._link = suspect.heard_rate / (1 - trial.level)
            self._set(min(suspect.sent_rate, self._link))
        elif trial.level < _MOST_RANDOM_LOSS:
            self._set(self.rate * 1.8)
        return True

    def _carried(self, sample: Sample) -> float:
        """What passed the bottleneck. A sample with idle time in it says too little to go far down on."""
        carried = sample.heard_rate / (1 - min(sample.loss, self._random.level))
        idle = sample.sent_rate < self.rate / 3 and carried > 0.8 * sample.sent_rate
        return max(carried, self.rate * 0.8) if idle else carried

    def _set(self, rate: float) -> None:
        self.rate = min(_HIGHEST, max(_LOWEST, rate))
