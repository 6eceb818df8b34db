"""The codes of an experiment, which must not change with the order of arrival or with the mode.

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
from hushcast.coding.plans import on_A, without_unread
from hushcast.errors import InputError
from hushcast.protocol.messages import Extent, Request
from hushcast.server.planning import id_sets
from hushcast.server.planning.budget import Budget
from hushcast.server.planning.coder import Coder
from hushcast.server.planning.stretches import Stretch, payload_bytes
from hushcast.server.settings import Settings

_Find = Callable[[Sequence[Request]], list[Stretch]]


@dataclasses.dataclass(frozen=True)
class OwnCode:
    """A researcher's code for an instance, whose messages are the library's files of this `size`.

    A matrix is an A, to which each round applies its scheme. A `Plan` is sent just as it is.
    """

    instance: Instance
    code: MatrixLike | Plan
    size: int

    @property
    def holds_only_wanted(self) -> bool:
        """Whether no row has a file that nobody wants. Raises `InputError` if a client cannot decode."""
        checked = on_A(self.code) if isinstance(self.code, Plan) else verify(self.instance, self.code)
        wanted = {client.wants for client in self.instance.clients}
        return all(wanted.issuperset(row) for row in checked.rows)

    def limited(self, requests: Sequence[Request], settings: Settings, seed: int) -> Stretch:
        asked = self._instance_of(requests)
        if isinstance(self.code, Plan):
            return self._stretch(requests, self._reordered(self.code, asked))
        return self._stretch(
            requests, plan(asked, settings.k, seed=seed, scheme=settings.scheme, code=self.code)
        )

    def conventional(self, requests: Sequence[Request], seed: int) -> Stretch:
        asked = self._instance_of(requests)
        if isinstance(self.code, Plan):
            return self._stretch(requests, self._reordered(on_A(self.code), asked))
        return self._stretch(requests, verify(asked, self.code, seed=seed)).with_independent_rows()

    def _instance_of(self, requests: Sequence[Request]) -> Instance:
        """The instance, with its clients in the order of the requests."""
        clients = []
        for request in requests:
            has = frozenset(id_sets.common_ids([request.has]))
            clients += [Client(want.content, has) for want in request.wants]
        return Instance(self.instance.messages, clients)

    def _reordered(self, code: Plan, asked: Instance) -> Plan:
        read_of = dict(zip(self.instance.clients, code.reads, strict=True))
        return dataclasses.replace(code, reads=tuple(read_of[client] for client in asked.clients))

    def _stretch(self, requests: Sequence[Request], code: Plan) -> Stretch:
        rows, reads = without_unread(code.rows, code.reads)
        return Stretch(
            length=self.size,
            messages=[[Extent(0, content, 0, self.size)] for content in range(self.instance.messages)],
            readers=[client for client, request in enumerate(requests) for _ in request.wants],
            code=dataclasses.replace(code, rows=rows, reads=reads),
        )


class Codebook:
    """Finds each code for one library once, and keeps it for all rounds of an experiment.

    `ks` are the limits that the experiment compares. An `own_code` takes the place of Step 2.
    """

    def __init__(self, ks: Sequence[int], seed: int, own_code: OwnCode | None = None) -> None:
        self._ks = ks
        self.seed = seed
        self._own_code = own_code
        self._found: dict[Hashable, list[Stretch]] = {}

    def limited(self, settings: Settings, requests: Sequence[Request]) -> list[Stretch]:
        def find(ordered: Sequence[Request]) -> list[Stretch]:
            if self._own_code:
                return [self._own_code.limited(ordered, settings, self.seed)]
            return self._coder(settings).limited(ordered, _budget(settings, ordered))

        return self._look_up((settings.k, settings.scheme, settings.pad), requests, find)

    def conventional(self, settings: Settings, requests: Sequence[Request]) -> list[Stretch]:
        """The shortest code that any search has found, so that it is never longer than a k-limited one."""

        def find(ordered: Sequence[Request]) -> list[Stretch]:
            if self._own_code:
                return [self._own_code.conventional(ordered, self.seed)]
            codes = [self._coder(settings).conventional(ordered, _budget(settings, ordered))]
            for k in self._ks:
                limited = self.limited(dataclasses.replace(settings, k=k), ordered)
                codes.append([stretch.with_independent_rows() for stretch in limited])
            return min(codes, key=payload_bytes)

        return self._look_up(("conventional", settings.scheme, settings.pad), requests, find)

    def _coder(self, settings: Settings) -> Coder:
        return Coder(settings, random.Random(self.seed))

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


def _budget(settings: Settings, requests: Sequence[Request]) -> Budget:
    """`plan`'s usual time. If the requests are only a cohort of the round, they get their share of it."""
    seconds = usual_seconds(sum(len(request.wants) for request in requests))
    share = len(requests) / settings.min_clients if settings.min_clients else 1
    return Budget(seconds * share, time.monotonic, lambda: False)
