"""Keeps the account of a plan while it is carried out. A name that fails does not stop the others."""

import threading
from collections.abc import Callable, Iterable, Iterator

from hushcast.client.planning.plan import Plan, Step
from hushcast.client.results import Failure
from hushcast.client.storage.folder import failure_of
from hushcast.content.names import nearest_in
from hushcast.content.scanning import ROOT


class FailedError(Exception):
    """Ends the work on one name."""

    def __init__(self, failure: Failure) -> None:
        self.failure = failure


class StoppedError(Exception):
    """Ends the whole update between two steps."""


class Ledger:
    """Has, by name, the steps that are `done`, and the `failures`. Work ends early once `stop` is set."""

    def __init__(self, plan: Plan) -> None:
        self.done: dict[str, Step] = {}
        self.failures = dict(plan.failures)
        self.is_inexact = False  # the disk could not hold some mode or time
        self.stop = threading.Event()

    def failure_at(self, name: str) -> Failure | None:
        """That of the name, or of a folder above it."""
        return self.failures.get(nearest_in(name, self.failures) or ROOT) if self.failures else None

    def until_stopped(self, names: Iterable[str]) -> Iterator[str]:
        for name in names:
            if self.stop.is_set():
                raise StoppedError
            yield name

    def try_each(self, names: Iterable[str], step: Callable[[str], None]) -> None:
        """Take a step for each name that neither has failed, nor lies below one that has."""
        for name in self.until_stopped(names):
            if not self.failure_at(name):
                self.attempt(name, step)

    def attempt(self, name: str, step: Callable[[str], None]) -> None:
        try:
            step(name)
        except FailedError as error:
            self.failures[name] = error.failure
        except OSError as error:
            self.failures[name] = failure_of(error)
