"""The time and the randomness that a search may use.

Searches count steps to decide what to do next, and look at the clock only to stop. So one that is
never cut short gives the same result for the same seed.
"""

import random
import time
from dataclasses import dataclass

EXACT_SECONDS = 60.0  # the default for a proof


@dataclass(frozen=True)
class Effort:
    """What a search is allowed: a source of random numbers, and a deadline on the monotonic clock."""

    rng: random.Random
    deadline: float

    @classmethod
    def start(cls, seconds: float, seed: int) -> "Effort":
        return cls(random.Random(seed), time.monotonic() + seconds)

    @property
    def left(self) -> float:
        """The seconds until the deadline."""
        return max(0.0, self.deadline - time.monotonic())

    @property
    def spent(self) -> bool:
        """Whether the deadline has passed."""
        return time.monotonic() >= self.deadline

    def share(self, fraction: float) -> "Effort":
        """A fraction of the time that is left."""
        return Effort(self.rng, time.monotonic() + self.left * fraction)

    def lasting(self, seconds: float) -> "Effort":
        """The time that is left, or a given time from now if that is longer."""
        return Effort(self.rng, max(self.deadline, time.monotonic() + seconds))

    def within(self, seconds: float) -> "Effort":
        """The time that is left, or a given time from now if that is shorter."""
        return Effort(self.rng, min(self.deadline, time.monotonic() + seconds))

    def reseeded(self, seed: str) -> "Effort":
        """The same deadline, with random numbers that do not depend on what was drawn before."""
        return Effort(random.Random(seed), self.deadline)
