"""The time and the randomness that a search may use.

Searches count steps to decide what to do next, and look at the clock only to stop. So one that is
never cut short gives the same result for the same seed. With a `StepClock` that holds for every search.
"""

import random
import time
from dataclasses import dataclass, replace

EXACT_SECONDS = 60.0  # the default for a proof


class Clock:
    """Real time."""

    is_real = True

    def now(self) -> float:
        return time.monotonic()

    def charge(self, seconds: float) -> None:
        """Count a step that takes about so long on a 2 GHz core. Real time needs no such count."""


class StepClock(Clock):
    """Time that passes only as steps are counted, however fast or busy the machine is.

    The schemes of `limit` and the open-ended searches of `plan` count their steps. The planner for many
    wants does not, so it needs real time.
    """

    is_real = False

    def __init__(self) -> None:
        self._seconds = 0.0

    def now(self) -> float:
        return self._seconds

    def charge(self, seconds: float) -> None:
        self._seconds += seconds


REAL_TIME = Clock()


@dataclass(frozen=True)
class Effort:
    """What a search is allowed: a source of random numbers, and a deadline on a clock."""

    rng: random.Random
    deadline: float
    clock: Clock

    @classmethod
    def start(cls, seconds: float, seed: int, clock: Clock = REAL_TIME) -> "Effort":
        return cls(random.Random(seed), clock.now() + seconds, clock)

    @property
    def left(self) -> float:
        """The seconds until the deadline."""
        return max(0.0, self.deadline - self.clock.now())

    @property
    def spent(self) -> bool:
        """Whether the deadline has passed."""
        return self.clock.now() >= self.deadline

    def share(self, fraction: float) -> "Effort":
        """A fraction of the time that is left."""
        return replace(self, deadline=self.clock.now() + self.left * fraction)

    def lasting(self, seconds: float) -> "Effort":
        """The time that is left, or a given time from now if that is longer."""
        return replace(self, deadline=max(self.deadline, self.clock.now() + seconds))

    def within(self, seconds: float) -> "Effort":
        """The time that is left, or a given time from now if that is shorter."""
        return replace(self, deadline=min(self.deadline, self.clock.now() + seconds))

    def reseeded(self, seed: str) -> "Effort":
        """The same deadline, with random numbers that do not depend on what was drawn before."""
        return replace(self, rng=random.Random(seed))
