"""Takes half of a link that other traffic competes for.

Going by delay alone shares a link badly. CUBIC fills the queue whatever we do, and would starve us. BBR keeps
the queue short, and would be starved. But on a link of our own, there is no queue while we send well below its
capacity. Such a queue therefore shows a competitor, and then we hold half of the capacity for a while.

If the competitor was there first, we have never seen that capacity. So we probe for it: we send faster than
we deliver, until delivery stops rising. TCP gives way to that within a few round trips, and then recovers.
"""

import math

from hushcast.server.delivery.sample import Sample

_SHARE = 0.5
_WELL_BELOW = 0.75  # of the capacity
_PACED_SHARE = 0.75  # of our rate; a sample that was sent more slowly was held back by a busy processor
_HOLD_SECONDS = 1.0  # after the last sign of a competitor

_PROBE_GAIN = 1.5  # the rate, as a multiple of the best delivery rate so far
_PROBE_RISE, _PROBE_PATIENCE_SECONDS = 1.06, 0.15  # it ends once delivery has not risen so much for so long
_TRUSTED_SECONDS = 30.0  # for which a measured capacity needs no new probe
_DOUBTING_LOSS = 0.15  # at our share, so much loss means that the link has become slower

# Having had the link to ourselves measures its capacity too.
_QUIET_DELAY_SECONDS, _QUIET_SHARE, _QUIET_SECONDS = 0.0015, 0.85, 0.5


class FairShare:
    """Decides the rate while a competitor is there, or while the capacity is being probed."""

    def __init__(self) -> None:
        self._capacity = 0.0
        self._last_delivery_rate = 0.0
        self._now = 0.0  # the samples' seconds, added up
        self._hold_until = self._trusted_until = -math.inf
        self._probe_until: float | None = None
        self._probe_rate = 0.0  # the least
        self._probe_goal = 0.0  # the delivery rate that would prolong the probe
        self._quiet_seconds = 0.0

    def rate_for(self, sample: Sample, rate: float, *, shows_queue: bool, excess_loss: float) -> float | None:
        """The rate to send at after a sample that was taken at about `rate`. None if the link is ours."""
        self._now += sample.seconds
        sustained = min(sample.delivery_rate, self._last_delivery_rate)  # one sample may hold a burst
        self._last_delivery_rate = sample.delivery_rate
        if shows_queue or self._probe_until is not None:
            self._capacity = max(self._capacity, sustained)
        if self._probe_until is not None:
            return self._continue_probe(self._probe_until)

        is_well_below = max(sample.sent_rate, sample.delivery_rate) < _WELL_BELOW * self._capacity
        if shows_queue and is_well_below and sample.sent_rate > _PACED_SHARE * rate:
            if self._now > self._trusted_until:
                return self._start_probe(sustained)
            self._hold_until = self._now + _HOLD_SECONDS
        if self._now > self._hold_until:
            self._note_quiet(sample)
            return None
        if excess_loss > 0 and sample.sent_rate < _WELL_BELOW * self._capacity:  # not left from a probe
            self._capacity *= 1 - excess_loss
            if excess_loss > _DOUBTING_LOSS:
                self._trusted_until = min(self._trusted_until, self._now + _HOLD_SECONDS)
        return _SHARE * self._capacity

    def _note_quiet(self, sample: Sample) -> None:
        if sample.delay < _QUIET_DELAY_SECONDS and sample.delivery_rate > _QUIET_SHARE * self._capacity > 0:
            self._quiet_seconds += sample.seconds
            if self._quiet_seconds > _QUIET_SECONDS:
                self._trusted_until = self._now + _TRUSTED_SECONDS

    def _start_probe(self, delivery_rate: float) -> float:
        self._probe_rate = _PROBE_GAIN * min(self._capacity, 2 * delivery_rate)
        self._capacity = self._probe_goal = delivery_rate
        self._probe_until = self._now + _PROBE_PATIENCE_SECONDS
        return self._probe_rate

    def _continue_probe(self, until: float) -> float:
        if self._capacity > self._probe_goal:
            self._probe_goal = _PROBE_RISE * self._capacity
            self._probe_until = self._now + _PROBE_PATIENCE_SECONDS
        elif self._now > until:
            self._probe_until = None
            self._quiet_seconds = 0.0
            self._hold_until = self._now + _HOLD_SECONDS
            self._trusted_until = self._now + _TRUSTED_SECONDS
            return _SHARE * self._capacity
        return max(self._probe_rate, _PROBE_GAIN * self._capacity)
