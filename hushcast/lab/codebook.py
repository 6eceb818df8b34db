"""The codes of an experiment, which must not change with the order of arrival or with the mode.

A server plans in a hurry, and afresh for each round. An experiment runs the same clients in several modes and
at several k, and compares the rounds. So it gives the planner `plan`'s usual time, and keeps each code. That
time is counted in steps, except by the planner for many wants.
"""

import dataclasses
import random
from collections.abc import Callable, Hashable, Sequence

from hushcast.coding.effort import StepClock
from hushcast.coding.planning.joint import usual_seconds
from hushcast.errors import InputError
from hushcast.lab.instance_codes import InstanceCodes
from hushcast.protocol.messages import Request
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.stretches import Stretch, payload_bytes
from hushcast.server.settings import Settings

_Find = Callable[[Sequence[Request]], list[Stretch]]


class Codebook:
    """Finds each code for one library once, and keeps it for all rounds of an experiment.

    `ks` are the limits that the experiment compares. Without `instance_codes`, the server's coder finds them.
    """

    def __init__(self, ks: Sequence[int], seed: int, instance_codes: InstanceCodes | None = None) -> None:
        self._ks = ks
        self.seed = seed
        self.instance_codes = instance_codes
        self._found: dict[Hashable, list[Stretch]] = {}

    def plan_ahead(self, settings: Settings) -> None:
        """Find an instance's codes before its round, in which a slow search would make the server hurry."""
        if codes := self.instance_codes:
            codes.conventional_plan(codes.instance)
            if settings.limits_reads:
                codes.limited_plan(settings, codes.instance)
            for rival in self._rivals(settings):
                codes.limited_plan(rival, codes.instance)

    def limited(self, settings: Settings, requests: Sequence[Request]) -> list[Stretch]:
        def find(ordered: Sequence[Request]) -> list[Stretch]:
            if self.instance_codes:
                return [self.instance_codes.limited(settings, ordered)]
            coder, budget = self._coder(settings, ordered)
            return coder.limited(ordered, budget)

        return self._look_up((settings.k, settings.scheme, settings.pad), requests, find)

    def conventional(self, settings: Settings, requests: Sequence[Request]) -> list[Stretch]:
        """The shortest code that any search has found, so that it is never longer than a k-limited one."""

        def find(ordered: Sequence[Request]) -> list[Stretch]:
            if self.instance_codes:
                codes = [[self.instance_codes.conventional(ordered)]]
            else:
                coder, budget = self._coder(settings, ordered)
                codes = [coder.conventional(ordered, budget)]
            for rival in self._rivals(settings):
                codes.append([stretch.with_independent_rows() for stretch in self.limited(rival, ordered)])
            return min(codes, key=payload_bytes)

        return self._look_up(("conventional", settings.scheme, settings.pad), requests, find)

    def _rivals(self, settings: Settings) -> list[Settings]:
        """The settings whose codes may have a lower rank than the conventional one. An own code has none."""
        if self.instance_codes and self.instance_codes.own is not None:
            return []
        return [dataclasses.replace(settings, k=k) for k in self._ks]

    def _coder(self, settings: Settings, requests: Sequence[Request]) -> tuple[Coder, Budget]:
        """A coder with `plan`'s usual time. Requests that are only a cohort get their share of it."""
        seconds = usual_seconds(sum(len(request.wants) for request in requests))
        share = len(requests) / settings.min_clients if settings.min_clients else 1
        clock = StepClock()
        budget = Budget(seconds * share, clock.now, lambda: False)
        return Coder(settings, random.Random(self.seed), clock), budget

    def _look_up(self, kind: Hashable, requests: Sequence[Request], find: _Find) -> list[Stretch]:
        """Codes are found and kept for the requests in sorted order, and then renumbered."""
        needs = [(tuple(sorted(request.wants)), request.has) for request in requests]
        order = sorted(range(len(requests)), key=needs.__getitem__)
        key = kind, tuple(sorted(needs))
        if key not in self._found:
            self._found[key] = find([requests[client] for client in order])
        return [stretch.renumbered(order) for stretch in self._found[key]]


class CodebookCoder(Coder):
    """Makes a server take its codes from a codebook.

    An error, as from a researcher's own scheme, leaves the round without a code and is kept as `failure`.
    """

    def __init__(self, settings: Settings, codebook: Codebook) -> None:
        super().__init__(settings, random.Random(codebook.seed))
        self._codebook = codebook
        self.failure: Exception | None = None
        self.sends_unread_rows = bool(codebook.instance_codes and codebook.instance_codes.keep_unused)

    def to_send(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        """Too many requests for a cohort ask for a draft, whose stretches show who is coded with whom.

        An instance's code is a single stretch, so the server's own coder makes the draft.
        """
        is_draft = len({tuple(sorted(each.wants)) for each in requests}) > self._settings.most_selections
        if is_draft and self._codebook.instance_codes:
            return CodebookCoder(self._settings, Codebook([], self._codebook.seed)).to_send(requests, budget)
        return super().to_send(requests, budget)

    def limited(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        return self._guarded(lambda: self._codebook.limited(self._settings, requests))

    def conventional(self, requests: Sequence[Request], budget: Budget) -> list[Stretch]:
        return self._guarded(lambda: self._codebook.conventional(self._settings, requests))

    def _guarded(self, find: Callable[[], list[Stretch]]) -> list[Stretch]:
        try:
            return find()
        except Exception as error:
            self.failure = error
            raise InputError("the experiment has no code for this round") from error
