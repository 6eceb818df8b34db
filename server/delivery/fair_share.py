"""Takes half of a link that other traffic competes for.

Going by delay alone shares a link badly. CUBIC fills the queue whatever we do, and would starve us. BBR keeps
the queue short, and would be starved. But while a link of our own has a queue, it delivers at its capacity.
A queue with less delivery therefore shows a competitor, and then we hold half of the capacity. To bring out
one that we are starving, we slow down now and then until the queue is empty.

If the competitor was there first, we have never seen that capacity. So we probe for it: we send faster than
we deliver, until delivery stops rising. TCP gives way to that within a few round trips, and then recovers.
"""

import math
from collections import deque
from typing import NamedTuple

from hushcast.server.delivery.receiver_state import Sample

_SHARE = 0.5
_FULL_SHARE = 0.9  # of the capacity; a link that delivers this much is full of our own datagrams
_PACED_SHARE = 0.75  # of our rate; a sample that was sent more slowly was held back by a busy processor
_HOLD_SECONDS = 1.0  # after the last sign of a competitor
_STANDING_DELAY_SECONDS = 0.003  # is such a sign, once we hold our share
_WARY_SECONDS = 0.5  # after a hold or a drain, it still is one: BBR shows only when we speed up

_DRAIN_SHARE = 0.7  # of the capacity, during a drain
_RESUMED_SHARE = 0.98  # and after it
_FIRST_DRAIN_SECONDS = 0.4
_LONGEST_DRAIN_GAP_SECONDS = 3.0  # up to this, the gaps grow with the round's age
_LASTING_SECONDS = 0.1  # a queue that lasts this long while we deliver less than the capacity is not ours

_PROBE_GAIN = 1.5  # the rate, as a multiple of the best delivery rate so far
_PROBE_SAMPLES = 3  # in a row must reach a delivery rate
_OVERLOAD = 1.25  # a sample shows the capacity only if it was sent this much faster than that
_PROBE_RISE = 1.05  # a probe ends once overload has not raised delivery by this factor
_PLATEAU_SECONDS = 0.3  # for this long
_LONGEST_PROBE_SECONDS = 2.0
_TRUSTED_SECONDS = 30.0  # for which a measured capacity needs no new probe
_DOUBTING_SECONDS = 0.4  # of unbroken loss at our share mean that the link has become slower

# Having had the link to ourselves, with hardly any queue, measures its capacity too.
_QUIET_DELAY_SECONDS = 0.0015
_QUIET_SECONDS = 0.5


class _Recent(NamedTuple):
    """What the last two samples agree on."""

    least_delivery: float
    most_delivery: float
    has_standing_delay: bool


class _Probe:
    """Raises the rate until the link delivers no more. `capacity` is the most that it has delivered."""

    def __init__(self, delivery_rate: float, least_rate: float) -> None:
        self.capacity = self._goal = delivery_rate
        self._least_rate = least_rate
        self._seconds = self._plateau_seconds = 0.0
        self._recent: deque[float] = deque([delivery_rate], maxlen=_PROBE_SAMPLES)

    @property
    def rate(self) -> float:
        return max(self._least_rate, _PROBE_GAIN * self.capacity)

    @property
    def is_over(self) -> bool:
        return self._plateau_seconds > _PLATEAU_SECONDS or self._seconds > _LONGEST_PROBE_SECONDS

    def add(self, sample: Sample) -> None:
        self._seconds += sample.seconds
        self._recent.append(sample.delivery_rate)
        self.capacity = max(self.capacity, min(self._recent))
        if self.capacity > self._goal:
            self._goal = _PROBE_RISE * self.capacity
            self._plateau_seconds = 0.0
        elif sample.sent_rate > _OVERLOAD * self.capacity:
            self._plateau_seconds += sample.seconds


class FairShare:
    """Decides the rate while a competitor is there, or while the capacity is being probed."""

    def __init__(self) -> None:
        self._capacity = 0.0
        self._least_queued_delivery = math.inf  # since the last competitor; the capacity may show only later
        self._previous = Sample(0, 0, 0, 0, 0, 0)
        self._now = 0.0  # the samples' seconds, added up
        self._hold_until = self._trusted_until = self._drained_at = -math.inf
        self._probe: _Probe | None = None
        self._quiet_seconds = self._lossy_seconds = 0.0
        self._next_drain_at = _FIRST_DRAIN_SECONDS
        self._undrained_seconds: float | None = None  # set during a drain

    @property
    def is_holding(self) -> bool:
        return self._now < self._hold_until

    def rate_for(self, sample: Sample, rate: float, *, shows_queue: bool, is_lossy: bool) -> float | None:
        """The rate to send at after a sample that was taken at about `rate`. None if the link is ours."""
        self._now += sample.seconds
        previous = self._previous
        self._previous = sample
        # One sample may hold a burst or a pause, so two must agree.
        recent = _Recent(
            least_delivery=min(previous.delivery_rate, sample.delivery_rate),
            most_delivery=max(previous.delivery_rate, sample.delivery_rate),
            has_standing_delay=min(previous.delay, sample.delay) > _STANDING_DELAY_SECONDS,
        )
        if self._probe:
            self._probe.add(sample)
            return self._end_probe(self._probe) if self._probe.is_over else self._probe.rate
        if self.is_holding:
            return self._continue_hold(sample, recent, is_lossy)
        if shows_queue:
            self._capacity = max(self._capacity, recent.least_delivery)
        else:
            self._note_quiet(sample)
        if self._undrained_seconds is not None:
            return self._continue_drain(sample, recent, self._undrained_seconds)
        return self._watch(recent, shows_queue, is_paced=sample.sent_rate >= _PACED_SHARE * rate)

    def _watch(self, recent: _Recent, shows_queue: bool, is_paced: bool) -> float | None:
        """Look for a competitor, while the link seems to be ours."""
        is_wary = shows_queue or self._now < max(self._hold_until, self._drained_at) + _WARY_SECONDS
        if is_wary and is_paced and recent.has_standing_delay:
            self._least_queued_delivery = min(self._least_queued_delivery, recent.most_delivery)
        if self._least_queued_delivery < _FULL_SHARE * self._capacity:
            return self._on_competitor(recent.least_delivery)
        if shows_queue and is_paced and self._now > self._next_drain_at:
            self._next_drain_at = self._now + min(self._now / 2, _LONGEST_DRAIN_GAP_SECONDS)
            self._undrained_seconds = 0.0
            return _DRAIN_SHARE * self._capacity
        return None

    def _continue_drain(self, sample: Sample, recent: _Recent, undrained_seconds: float) -> float:
        if sample.delay <= _STANDING_DELAY_SECONDS:
            self._undrained_seconds = None
            self._drained_at = self._now
            return _RESUMED_SHARE * self._capacity
        if recent.most_delivery < _FULL_SHARE * self._capacity:
            undrained_seconds += sample.seconds
        if undrained_seconds >= _LASTING_SECONDS:
            return self._on_competitor(recent.least_delivery)
        self._undrained_seconds = undrained_seconds
        return _DRAIN_SHARE * self._capacity

    def _continue_hold(self, sample: Sample, recent: _Recent, is_lossy: bool) -> float:
        self._lossy_seconds = self._lossy_seconds + sample.seconds if is_lossy else 0.0
        if self._lossy_seconds > _DOUBTING_SECONDS or self._now > self._trusted_until:
            return self._start_probe(recent.least_delivery)
        return self._hold(renew=is_lossy or recent.has_standing_delay)

    def _on_competitor(self, delivery_rate: float) -> float:
        self._undrained_seconds = None
        self._least_queued_delivery = math.inf
        return self._hold(renew=True) if self._now < self._trusted_until else self._start_probe(delivery_rate)

    def _hold(self, *, renew: bool) -> float:
        if renew:
            self._hold_until = self._now + _HOLD_SECONDS
        return _SHARE * self._capacity

    def _start_probe(self, delivery_rate: float) -> float:
        self._probe = _Probe(delivery_rate, least_rate=_SHARE * self._capacity)
        return self._probe.rate

    def _end_probe(self, probe: _Probe) -> float:
        self._probe = None
        self._capacity = probe.capacity
        self._quiet_seconds = self._lossy_seconds = 0.0
        self._trusted_until = self._now + _TRUSTED_SECONDS
        return self._hold(renew=True)

    def _note_quiet(self, sample: Sample) -> None:
        if sample.delay < _QUIET_DELAY_SECONDS and sample.delivery_rate > _FULL_SHARE * self._capacity > 0:
            self._quiet_seconds += sample.seconds
            if self._quiet_seconds > _QUIET_SECONDS:
                self._trusted_until = self._now + _TRUSTED_SECONDS
