"""Codes for an instance just as it is given, in which each file is one message.

A server first joins the files that the same clients want and have. That would undo a vector code, whose
messages are the parts of larger ones. It would also leave no matrix A_k with a column for each file.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

from hushcast.coding import Client, Instance, Plan, gf2, verify
from hushcast.coding.effort import StepClock
from hushcast.coding.matrices import MatrixLike
from hushcast.coding.planner import plan_by_clock, shortest_code
from hushcast.coding.plans import on_A, sums, without_unread
from hushcast.coding.verifier import check_plan
from hushcast.protocol.messages import Extent, Request
from hushcast.server.planning import id_sets
from hushcast.server.planning.stretches import Stretch
from hushcast.server.settings import Settings


@dataclass(frozen=True)
class InstanceCodes:
    """Finds and keeps the codes for an instance, whose messages are the library's files of this `size`.

    `own` is a researcher's code. A matrix is an A, to which each round applies its scheme, and a `Plan` is
    sent as it is. Rows that no client reads are dropped, except with `keep_unused`.
    """

    instance: Instance
    size: int
    seed: int
    own: MatrixLike | Plan | None = None
    keep_unused: bool = False
    _found: dict[Hashable, Plan] = field(default_factory=dict)

    def holds_only_wanted(self) -> bool:
        """Whether no row has a file that nobody wants. Raises `InputError` if a client cannot decode."""
        if self.own is None:
            return True
        if isinstance(self.own, Plan):
            check_plan(self.instance, self.own, k=None)
            rows = on_A(self.own).rows + self.own.rows
        else:
            rows = verify(self.instance, self.own).rows
        wanted = {client.wants for client in self.instance.clients}
        return all(map(wanted.issuperset, rows))

    def limited(self, settings: Settings, requests: Sequence[Request]) -> Stretch:
        asked = self._instance_of(requests)
        return self._stretch(requests, asked, self.limited_plan(settings, asked), self.keep_unused)

    def conventional(self, requests: Sequence[Request]) -> Stretch:
        asked = self._instance_of(requests)
        return self._stretch(requests, asked, self.conventional_plan(asked), False).with_independent_rows()

    def limited_plan(self, settings: Settings, asked: Instance) -> Plan:
        if isinstance(self.own, Plan):
            check_plan(asked, self.own, settings.k)
            return self.own
        key = asked, settings.k, settings.scheme
        if key not in self._found:
            self._found[key] = plan_by_clock(
                StepClock(),
                asked,
                settings.k,
                seed=self.seed,
                scheme=settings.scheme,
                code=self.own,
                keep_unused=self.keep_unused,
            )
        return self._found[key]

    def conventional_plan(self, asked: Instance) -> Plan:
        if isinstance(self.own, Plan):
            return on_A(self.own)
        if asked not in self._found:
            self._found[asked] = (
                shortest_code(asked, seed=self.seed, clock=StepClock())
                if self.own is None
                else verify(asked, self.own, seed=self.seed)
            )
        return self._found[asked]

    def _instance_of(self, requests: Sequence[Request]) -> Instance:
        """The instance itself, with its order and its names, unless the requests are only a cohort."""
        clients = _clients(requests)
        if Counter(clients) == Counter(self.instance.clients):
            return self.instance
        return Instance(self.instance.messages, clients)

    def _stretch(
        self, requests: Sequence[Request], asked: Instance, code: Plan, keep_unused: bool
    ) -> Stretch:
        """A server cannot tell apart clients that want and have the same, so those read the same rows."""
        read_of = dict(zip(asked.clients, code.reads, strict=True))
        rows = code.rows
        reads = tuple(read_of[client] for client in _clients(requests))
        if not keep_unused:
            rows, reads = without_unread(rows, reads)
        rank = len(gf2.Basis(map(gf2.pack, sums(rows, reads))))
        return Stretch(
            length=self.size,
            messages=[[Extent(0, content, 0, self.size)] for content in range(self.instance.messages)],
            readers=[client for client, request in enumerate(requests) for _ in request.wants],
            code=replace(code, rows=rows, reads=reads, T=rank),
        )


def _clients(requests: Sequence[Request]) -> list[Client]:
    """The paper's client for each want of each request."""
    clients = []
    for request in requests:
        has = frozenset(id_sets.common_ids([request.has]))
        clients += [Client(want.content, has) for want in request.wants]
    return clients
