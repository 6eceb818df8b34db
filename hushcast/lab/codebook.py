"""The codes of an experiment, which must not change with the order of arrival, the mode or the run.

A server plans in a hurry, and afresh for each round. An experiment runs the same clients in several modes and
at several k, and compares the rounds. So it gives the planner `plan`'s usual time, and keeps each code.
"""

import dataclasses
import random
import time
from collections.abc import Callable, Hashable, Sequence

from hushcast.coding import Client, Instance, Plan, plan, verify
from hushcast.coding.matrices import MatrixLike
from hushcast.coding.planning.joint import usual_seconds
from hushcast.coding.plans import without_unread
from hushcast.errors import InputError
from hushcast.protocol import bitmaps
from hushcast.protocol.messages import Extent, Request
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.demands import Sizes
from hushcast.server.planning.stretches import Stretch, payload_bytes
from hushcast.server.settings import Settings

_Find = Callable[[Sequence[Request]], list[Stretch]]


class Codebook:
    """Finds each code for one library once, and keeps it for all rounds of an experiment.

    `ks` are the limits that the experiment compares. `own_code` is a researcher's A, whose columns are the
    library's files; it takes the place of the search for a conventional code.
    """

    def __init__(self, ks: Sequence[int], seed: int, own_code: MatrixLike | None = None) -> None:
        self._ks, self._seed, self._own_code = ks, seed, own_code
        self._found: dict[Hashable, list[Stretch]] = {}

    def limited(self, settings: Settings, requests: Sequence[Request], sizes: Sizes) -> list[Stretch]:
        def find(ordered: Sequence[Request]) -> list[Stretch]:
            if self._own_code is None:
                return self._coder(settings).limited(ordered, sizes, _usual_budget(ordered, sizes))
            instance = _instance(ordered, sizes)
            code = plan(instance, settings.k, seed=self._seed, scheme=settings.scheme, code=self._own_code)
            return [_whole_files(ordered, sizes, code)]

        return self._look_up((settings.k, settings.scheme, settings.pad), requests, find)

    def conventional(self, settings: Settings, requests: Sequence[Request], sizes: Sizes) -> list[Stretch]:
        """The shortest code that any search has found, so that it is never longer than a k-limited one."""

        def find(ordered: Sequence[Request]) -> list[Stretch]:
            if self._own_code is not None:
                code = verify(_instance(ordered, sizes), self._own_code, seed=self._seed)
                return [_whole_files(ordered, sizes, code).with_independent_rows()]
            codes = [self._coder(settings).conventional(ordered, sizes, _usual_budget(ordered, sizes))]
            for k in self._ks:
                limited = self.limited(dataclasses.replace(settings, k=k), ordered, sizes)
                codes.append([stretch.with_independent_rows() for stretch in limited])
            return min(codes, key=payload_bytes)

        return self._look_up(("conventional", settings.scheme, settings.pad), requests, find)

    def _coder(self, settings: Settings) -> Coder:
        return Coder(settings, random.Random(self._seed))

    def _look_up(self, kind: Hashable, requests: Sequence[Request], find: _Find) -> list[Stretch]:
        """Codes are found and kept for the requests in sorted order, and then renumbered."""
        needs = [(sorted(request.wants), request.has) for request in requests]
        order = sorted(range(len(requests)), key=needs.__getitem__)
        key = kind, tuple((tuple(needs[client][0]), needs[client][1]) for client in order)
        if key not in self._found:
            self._found[key] = find([requests[client] for client in order])
        return [stretch.renumbered(order) for stretch in self._found[key]]


class CodebookCoder(Coder):
    """Makes a server take its codes from a codebook.

    An error, as from a researcher's own scheme, calls the round off and is kept as `failure`.
    """

    def __init__(self, settings: Settings, codebook: Codebook) -> None:
        super().__init__(settings, random.Random())
        self._codebook = codebook
        self.failure: Exception | None = None

    def limited(self, requests: Sequence[Request], sizes: Sizes, budget: Budget) -> list[Stretch]:
        return self._guarded(lambda: self._codebook.limited(self._settings, requests, sizes))

    def conventional(self, requests: Sequence[Request], sizes: Sizes, budget: Budget) -> list[Stretch]:
        return self._guarded(lambda: self._codebook.conventional(self._settings, requests, sizes))

    def _guarded(self, find: Callable[[], list[Stretch]]) -> list[Stretch]:
        try:
            return find()
        except Exception as error:
            self.failure = error
            raise InputError("the experiment has no code for this round") from error


def _usual_budget(requests: Sequence[Request], sizes: Sizes) -> Budget:
    return Budget(usual_seconds(_instance(requests, sizes)), time.monotonic, lambda: False)


def _instance(requests: Sequence[Request], sizes: Sizes) -> Instance:
    """The paper's problem for requests of whole files, with the content ids as its messages."""
    clients = []
    for request in requests:
        has = frozenset(bitmaps.common_ids([request.has]))
        clients += [Client(want.content, has) for want in request.wants]
    return Instance(len(sizes), clients)


def _whole_files(requests: Sequence[Request], sizes: Sizes, code: Plan) -> Stretch:
    """A code for `_instance` as one stretch. The files must have one size."""
    (size,) = set(sizes.values())
    rows, reads = without_unread(code.rows, code.reads)
    return Stretch(
        length=size,
        messages=[[Extent(0, content, 0, size)] for content in range(len(sizes))],
        readers=[client for client, request in enumerate(requests) for _ in request.wants],
        code=dataclasses.replace(code, rows=rows, reads=reads),
    )
