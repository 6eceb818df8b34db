"""What the server works out from one client's reports: how far it has received, its loss and its delay."""

import enum
import math
from itertools import pairwise
from typing import NamedTuple

from hushcast.protocol import limits

INITIAL_SEND_WINDOW = 32  # datagrams; as in TCP, more go only as these arrive, which spares a slow link
CHECK_SECONDS = 0.5  # between two checks of whether the multicast still serves a client

WAIT_BUDGET_SECONDS = 0.3  # that the others wait for one client, or for the clients of one ticket name
_WAIT_BUDGET_REFILL = CHECK_SECONDS / 5  # at each check, so it is earned back at a fifth of real time
_CAUGHT_UP_EXTRA_LOSS = 0.1  # a client that misses no more than this beyond the usual is waited for again
_CLOCK_STEP_SECONDS = 2.0  # no queue changes by this much at once
_LOSS_MEMORY = 500  # datagrams that recent loss is averaged over
_SAMPLE_DATAGRAMS = 32  # the least that a sample spans
_SAMPLE_SECONDS = 0.012  # likewise
_SLOW_SAMPLE_DATAGRAMS = 4  # will do, so that a low rate is soon corrected,
_SLOW_SAMPLE_SECONDS = 1.0  # if they took this long
_VERDICT_CHECKS = 4  # a client is sent to its private channel if it receives badly for this many checks,
_VERDICT_DATAGRAMS = 100  # over at least this many datagrams,
_TOLERATED_EXTRA_LOSS = 0.25  # missing this much more than most do,
_TOLERATED_LOSS = 0.5  # or this much


class DropCause(enum.Enum):
    """Why a client is taken out of a multicast. The value is what the client is told."""

    UNREACHED = "no multicast reaches this client"
    STALLED = "the multicast stopped reaching this client, or the client stalled"
    LOSSY = "this client misses {loss:.0%} of the multicast"
    LINGERING = f"this client took no multicast for {limits.LINGER_SECONDS:g} s"
    TOO_MUCH_REPAIR = f"this client asked for over {limits.REPAIR_FACTOR} times its rows in repair"
    NEXT_ROUND = "the next round is waiting for the multicast"

    @property
    def may_pass(self) -> bool:
        """Whether the client may well hear the multicast again, as after a link has been down."""
        return self in (DropCause.UNREACHED, DropCause.STALLED)


def refilled(wait_budget: float) -> float:
    return min(WAIT_BUDGET_SECONDS, max(0, wait_budget) + _WAIT_BUDGET_REFILL)


class Ack(NamedTuple):
    """What one report acknowledges.

    The client had `received` datagrams. The last had this `number`, was sent at `sent_at` by the server's
    clock, and arrived at `received_at` by the client's.
    """

    number: int = 0
    received: int = 0
    sent_at: float = 0.0
    received_at: float = 0.0

    @property
    def delay(self) -> float:
        """The time on the way, plus the unknown difference between the two clocks."""
        return self.received_at - self.sent_at

    def loss_since(self, before: "Ack") -> float:
        received_share = (self.received - before.received) / (self.number - before.number)
        return min(1.0, max(0.0, 1 - received_share))


class Sample(NamedTuple):
    """What became of a run of datagrams, in bytes and seconds. `delay` is what queues added to the last."""

    datagrams: float
    seconds: float  # that they took to send
    loss: float
    sent_rate: float
    delivery_rate: float
    delay: float


class ReceiverState:
    """One connection in a multicast, as the server sees it."""

    def __init__(
        self, ticket: str, member: int, can_return: bool = False, reads_parity: bool = False
    ) -> None:
        """With `can_return`, the client is able to come back to the multicast after it has stalled."""
        self.ticket = ticket  # its name
        self.member = member  # its number in the broadcasts, which clones share
        self.end_block = math.inf  # that of its last segment, once that has been granted
        self.joined_after = 0  # so many datagrams
        self.reads_parity = reads_parity
        self.returns_left = limits.RETURNS if can_return else 0
        self.ready = False  # it has said that it listens
        self.send_window = INITIAL_SEND_WINDOW  # datagrams that may be sent beyond `last_ack`
        self.last_ack = Ack()
        self.first_missing_block = math.inf  # in its last report
        self.loss = 0.0
        self.wait_budget = WAIT_BUDGET_SECONDS  # once this is used up, it must catch up to be waited for
        self.full_since = math.inf  # since when it has had no room, while nothing could be sent
        self.stalled_at = -math.inf  # when that last went on for long
        self.sample_start: Ack | None = None
        self._least_delay = self._earlier_least_delay = math.inf
        self._checked: list[Ack] = []  # `last_ack` at the last few checks
        self._silent_checks = 0

    def join_after(self, datagrams: int) -> None:
        """Those were sent before it came, so it has not lost them."""
        self.joined_after = datagrams
        self.last_ack = Ack(datagrams)

    @property
    def has_acked(self) -> bool:
        return self.last_ack.number > self.joined_after

    @property
    def is_waited_for(self) -> bool:
        return self.wait_budget > 0

    @property
    def is_silent(self) -> bool:
        """Whether it reported nothing new between the last two checks."""
        return self._silent_checks > 0

    @property
    def lost(self) -> int:
        """The datagrams that it has missed, by its own counts."""
        return max(0, self.last_ack.number - self.joined_after - self.last_ack.received)

    @property
    def send_limit(self) -> int:
        """The number of the last datagram that the client has room for."""
        return self.last_ack.number + self.send_window

    def on_progress(self, ack: Ack) -> None:
        """The client has received a later datagram than before."""
        count = ack.number - self.last_ack.number
        # A latecomer's first count includes what waited in its socket from before it joined.
        if count <= self.send_window and (self.has_acked or not self.joined_after):
            self.loss += (ack.loss_since(self.last_ack) - self.loss) * min(1, count / _LOSS_MEMORY)
        else:
            # The client was not waited for, or was asleep. Its socket has overflowed, and that says nothing
            # of the link. A sample across the gap would show a link that carries next to nothing.
            self.sample_start = None
        if abs(ack.delay - self.last_ack.delay) > _CLOCK_STEP_SECONDS:  # version 0.1.0 reports wall time
            self._least_delay = self._earlier_least_delay = math.inf
            self.sample_start = None
        self._least_delay = min(self._least_delay, ack.delay)
        self.last_ack = ack
        self.full_since = math.inf

    def forget_old_delay(self) -> None:
        """Begin a new period. The least delay counts only from this one and the last, since clocks drift."""
        if self.has_acked:
            self._earlier_least_delay = min(self._least_delay, self.last_ack.delay)
            self._least_delay = math.inf

    def sample(self, wire_bytes: int) -> Sample | None:
        """What the client has received since `sample_start`, if that is enough to go by."""
        start = self.sample_start
        end = self.last_ack
        if start is None:
            return None
        count = end.number - start.number
        sending_seconds = end.sent_at - start.sent_at
        fewest = _SAMPLE_DATAGRAMS if sending_seconds < _SLOW_SAMPLE_SECONDS else _SLOW_SAMPLE_DATAGRAMS
        if count < fewest or sending_seconds < _SAMPLE_SECONDS:
            return None
        loss = end.loss_since(start)
        size = count * wire_bytes
        delivery_rate = size * (1 - loss) / max(end.received_at - start.received_at, _SAMPLE_SECONDS / 2)
        queue_seconds = end.delay - min(self._least_delay, self._earlier_least_delay)
        return Sample(count, sending_seconds, loss, size / sending_seconds, delivery_rate, queue_seconds)

    def on_check(self, sent_by_last_check: int, usual_loss: float) -> None:
        """Call every `CHECK_SECONDS`."""
        latest = self.last_ack
        previous = self._checked[-1] if self._checked else Ack(self.joined_after)
        is_behind = latest.number < sent_by_last_check
        self._silent_checks = self._silent_checks + 1 if is_behind and latest == previous else 0
        self._checked = [*self._checked[-_VERDICT_CHECKS:], latest]
        receives_well = (
            latest != previous and latest.loss_since(previous) < usual_loss + _CAUGHT_UP_EXTRA_LOSS
        )
        if self.is_waited_for or (receives_well and not is_behind):
            self.wait_budget = refilled(self.wait_budget)

    def forgive(self) -> None:
        """Judge it only by what happens from now on."""
        self._silent_checks = 0
        self._checked = self._checked[-1:]

    @property
    def lasting_loss(self) -> float:
        """The share of datagrams that it has missed both lately and over the last few checks."""
        return min(self._checked[-1].loss_since(self._checked[0]), self.loss)

    @property
    def silence(self) -> DropCause:
        """What it means if the client reports nothing new."""
        return DropCause.STALLED if self.has_acked else DropCause.UNREACHED

    def drop_cause(self, usual_loss: float) -> DropCause | None:
        """Why the multicast does not serve this client, if the checks show that."""
        if self._silent_checks >= _VERDICT_CHECKS:
            return self.silence
        oldest = self._checked[0]
        latest = self._checked[-1]
        if len(self._checked) <= _VERDICT_CHECKS or latest.number - oldest.number < _VERDICT_DATAGRAMS:
            return None
        tolerated = min(_TOLERATED_LOSS, usual_loss + _TOLERATED_EXTRA_LOSS)
        # One stall can lose more than a bad link does, but it does not last.
        bad_checks = sum(
            later != earlier and later.loss_since(earlier) > tolerated
            for earlier, later in pairwise(self._checked)
        )
        is_lasting = bad_checks >= _VERDICT_CHECKS - 1
        return DropCause.LOSSY if is_lasting and self.lasting_loss > tolerated else None
