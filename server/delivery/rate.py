"""Finds the link's rate from what a typical client receives.

We start by sending at three times the delivery rate, until a queue builds or the delivery rate stops
following. Then we fall to just under what the link carried and creep up again, faster the longer
nothing happens.

- Delay is the main signal, so we yield before other traffic loses anything. But delay alone never takes
  us below `_LEAST_LINK_SHARE`. While other traffic competes for the link, `fair_share.py` sets the rate.
- Loss counts only above the link's own level of random loss. If loss with no queue outlasts a cut, we
  halve the rate for a moment, as a trial: loss that stays even then is random, and becomes the new level.

The constants were chosen on the simulated links of `tests/server/delivery/test_rate.py`, and checked on real
sockets with `benchmarks/links.py`. Rates are in bytes a second.
"""

import math

from hushcast.server.delivery.fair_share import FairShare
from hushcast.server.delivery.receiver_state import Sample

_FIRST_RATE = 4e6
_LOWEST_RATE = 8e3
_HIGHEST_RATE = 12.5e9
SLOW_RATE = 800_000  # Wi-Fi sends multicast at 1 to 6 Mbit/s, whatever its real speed

# Telling that there is a queue
_QUEUE_SECONDS = 0.010  # of added delay; scheduling alone causes a few milliseconds
_KEEPING_UP = 0.8  # the link is not keeping up if it carries less than this share of what is sent
_IDLE_SHARE = 1 / 3  # a sample had idle time in it if it was sent at less than this share of the rate

# Starting
_FAST_START = 3.0  # the rate, as a multiple of the delivery rate
_CAREFUL_START = 1.5
_FAST_START_DELAY = _QUEUE_SECONDS / 5  # above this the start is careful
_START_SAMPLES = 16  # kept until a later one shows that the link was not full during them
_START_EXCESS_LOSS = 0.15  # this much more than the random loss ends the start

# Cutting, by a share of what the link carried
_LOSS_CUT = 0.05
_CUT_PER_QUEUE_SECOND = 4.0
_QUEUE_CUT_RELIEF = 0.01
_DEEPEST_QUEUE_CUT = 0.25
_IDLE_CUT = 0.2  # the most that a sample with idle time takes off the rate
_LEAST_LINK_SHARE = 0.3
_LINK_DECAY = 0.9995  # at each cut for delay, so that a link that has become slower is noticed

# Growing
_LONGEST_STEP_SECONDS = 0.1  # a sample is one step, or several if it is longer, as at a low rate
_MOST_STEPS = 10
_GROWTH_PER_CALM_STEP = 0.002
_FAST_GROWTH = 1.2  # for each step, once the rate is this many times what the link was known to carry
_MOST_OVER_SENT = 2.0  # the rate grows to at most this multiple of what was really sent

# Telling random loss from congestion
_MOST_RANDOM_LOSS = 0.4
_LOSS_MEMORY = 5000  # datagrams that the level of random loss is averaged over
_LEAST_LOSS_MEMORY = 100
_LOSS_SLACK = 0.005  # what a sample's loss may be above that level by chance
_LOSS_DEVIATIONS = 2.5  # and so many standard deviations more
_TRIAL_LOSSES = 10  # a trial lasts until the suspect loss would have cost this many datagrams
_STAYING_SHARE = 1 / 3  # the suspect loss is random if this share of it stays during the trial
_RECOVERY = 1.8  # the rate after a trial that showed congestion, as a multiple of the trial's


class _LossLevel:
    """A running mean of the share of datagrams that is lost."""

    def __init__(self) -> None:
        self.datagrams = self.level = 0.0

    def add(self, sample: Sample) -> None:
        self.datagrams = min(self.datagrams, _LOSS_MEMORY) + sample.datagrams
        self.level += (sample.loss - self.level) * sample.datagrams / self.datagrams

    def excess(self, sample: Sample) -> float:
        """By how much a sample's loss is above this level, beyond what chance explains."""
        chance_of_loss = max(self.level, 1 / sample.datagrams)
        uncertainty = 1 / sample.datagrams + 1 / max(self.datagrams, _LEAST_LOSS_MEMORY)
        deviation = math.sqrt(chance_of_loss * uncertainty * (1 - self.level))
        return sample.loss - self.level - _LOSS_SLACK - _LOSS_DEVIATIONS * deviation


class RateControl:
    """Chooses the rate to multicast at, one sample after another."""

    def __init__(self) -> None:
        self.rate = _FIRST_RATE
        self._fair_share = FairShare()
        self._starting = True
        self._start_samples: list[Sample] = []  # those during which the link may have been full
        self._random_loss = _LossLevel()
        self._link_rate = 0.0  # the most that the link carried while full
        self._calm_steps = 0.0  # since the last cut
        self._last_delay = 0.0
        self._suspect: Sample | None = None  # the first of a run of lossy samples with no queue
        self._trial: _LossLevel | None = None  # the loss at the halved rate

    def on_sample(self, sample: Sample) -> bool:
        """Adapt the rate. True if the next sample must begin after now, to show the new rate alone."""
        lossy = self._random_loss.excess(sample) > 0
        shows_queue = self._shows_queue(sample)
        random_loss = self._random_loss.level if lossy else sample.loss
        before_random_loss = sample._replace(
            delivery_rate=sample.delivery_rate / (1 - min(random_loss, _MOST_RANDOM_LOSS))
        )
        if share := self._fair_share.rate_for(
            before_random_loss, self.rate, shows_queue=shows_queue, is_lossy=lossy
        ):
            self._suspect = self._trial = None
            if self._fair_share.is_holding:  # so that the rate grows fast once the link is ours again
                self._link_rate = share / _FAST_GROWTH
            self._starting = False
            self._calm_steps = 0
            is_cut = share < _KEEPING_UP * self.rate
            self._set_rate(share)
            return is_cut
        if shows_queue:
            self._suspect = self._trial = None
            margin = min(_DEEPEST_QUEUE_CUT, _CUT_PER_QUEUE_SECOND * sample.delay - _QUEUE_CUT_RELIEF)
            self._cut(sample, margin, lossy)
            return lossy
        if self._starting:
            return self._continue_start(sample)
        if self._suspect and self._trial:
            return self._continue_trial(sample, self._suspect, self._trial)
        if not lossy:
            self._grow(sample)
        elif self._suspect:
            self._trial = _LossLevel()
            self._set_rate(min(self.rate, self._carried(sample)) / 2)
        else:
            self._suspect = sample._replace(sent_rate=self.rate)
            self._cut(sample, _LOSS_CUT, lossy)
        return lossy

    def _shows_queue(self, sample: Sample) -> bool:
        """One late datagram is no queue, unless the link is visibly not keeping up."""
        was_late = self._last_delay > _QUEUE_SECONDS
        self._last_delay = sample.delay
        behind = sample.delivery_rate < _KEEPING_UP * sample.sent_rate * (1 - sample.loss)
        return sample.delay > _QUEUE_SECONDS and (was_late or behind)

    def _continue_start(self, sample: Sample) -> bool:
        for earlier in self._start_samples:
            if earlier.sent_rate < sample.delivery_rate:  # the link can carry more, so that loss was random
                self._random_loss.add(earlier)
        recent = self._start_samples[-_START_SAMPLES:]
        self._start_samples = [each for each in recent if each.sent_rate >= sample.delivery_rate] + [sample]
        overflowing = self._random_loss.datagrams and self._random_loss.excess(sample) > _START_EXCESS_LOSS
        if overflowing or sample.loss > _MOST_RANDOM_LOSS:
            self._cut(sample, _LOSS_CUT, lossy=True)
            return True
        growth = _FAST_START if sample.delay < _FAST_START_DELAY else _CAREFUL_START
        self._set_rate(max(self.rate, growth * min(sample.delivery_rate, sample.sent_rate)))
        return False

    def _continue_trial(self, sample: Sample, suspect: Sample, trial: _LossLevel) -> bool:
        suspect_loss = suspect.loss - self._random_loss.level
        trial.add(sample)
        if trial.datagrams * suspect_loss < _TRIAL_LOSSES:
            return False
        self._suspect = self._trial = None
        if trial.level >= _MOST_RANDOM_LOSS:  # still congested, so the halved rate stays
            return True
        if trial.level - self._random_loss.level > suspect_loss * _STAYING_SHARE:
            self._random_loss = trial
            self._link_rate = suspect.delivery_rate / (1 - trial.level)
            self._set_rate(min(suspect.sent_rate, self._link_rate))
        else:
            self._set_rate(self.rate * _RECOVERY)
        return True

    def _grow(self, sample: Sample) -> None:
        self._suspect = None
        self._random_loss.add(sample)
        steps = min(_MOST_STEPS, max(1, sample.seconds / _LONGEST_STEP_SECONDS))
        self._calm_steps += steps
        if self.rate > _FAST_GROWTH * self._link_rate:
            growth = _FAST_GROWTH
        else:
            growth = 1 + _GROWTH_PER_CALM_STEP * self._calm_steps
        self._set_rate(max(self.rate, min(self.rate * growth**steps, _MOST_OVER_SENT * sample.sent_rate)))

    def _cut(self, sample: Sample, margin: float, lossy: bool) -> None:
        """Fall to `margin` below what the link carried."""
        carried = self._carried(sample)
        self._link_rate = carried if lossy else max(carried, self._link_rate * _LINK_DECAY)
        self._set_rate(max(min(self.rate, carried * (1 - margin)), self._link_rate * _LEAST_LINK_SHARE))
        self._starting = False
        self._calm_steps = 0

    def _carried(self, sample: Sample) -> float:
        """What passed the bottleneck. A sample with idle time in it says too little to go far down on."""
        carried = sample.delivery_rate / (1 - min(sample.loss, self._random_loss.level))
        was_idle = sample.sent_rate < self.rate * _IDLE_SHARE and carried > _KEEPING_UP * sample.sent_rate
        return max(carried, self.rate * (1 - _IDLE_CUT)) if was_idle else carried

    def _set_rate(self, rate: float) -> None:
        self.rate = min(_HIGHEST_RATE, max(_LOWEST_RATE, rate))
