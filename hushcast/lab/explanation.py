"""What `hushcast explain` tells: the paper's steps for one instance, and a real round in each mode."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from hushcast.coding import Instance, Masks, Plan, RealClient, choose_masks, gf2, plan
from hushcast.coding.gf2 import Bits
from hushcast.coding.labels import message_label
from hushcast.coding.masking.groups import MAX_LINKED_ROWS, linked_groups
from hushcast.coding.matrices import MatrixLike
from hushcast.coding.plans import on_A, without_unread
from hushcast.lab.experiment import Experiment, Workload, check_size
from hushcast.lab.snooping import Opponent
from hushcast.protocol.messages import MODES, Mode
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import Settings

# The paper's Figure 1. Nobody wants the fifth message.
FIRST_EXAMPLE = Instance(
    range(1, 6),
    [RealClient((wants,), frozenset({has}), wants + 1) for wants, has in ((0, 1), (1, 0), (2, 3), (3, 2))],
)
CURIOUS_IN_FIRST_EXAMPLE = 3

# Large messages make the overhead small. They shrink until all copies of them fit into `_DISK_BYTES`.
_MESSAGE_SIZES = (1_000_000, 100_000, 10_000, 1000)
_DISK_BYTES = 80_000_000


class Round(NamedTuple):
    """A real round, with the messages that the curious client proves others do and do not want."""

    report: RoundReport
    rows_known: int  # for certain
    requests: int  # the messages that others want, apart from its own
    wanted: list[int]
    not_wanted: list[int]


@dataclass(frozen=True)
class Explanation:
    """An instance, the code that was sent for it, and the rounds. `curious` is a real client's index.

    In `rounds` the curious client has a copy of the library. The paper's has none, as in `papers_round`,
    which is run with the mode `clear`.
    """

    instance: Instance
    code: Plan
    scheme: str
    curious: int
    message_bytes: int
    rounds: Mapping[Mode, Round]
    papers_round: Round | None

    @property
    def P(self) -> Bits:
        P = self.code.P
        assert P is not None, "a scheme made the code"
        return P

    @property
    def curious_readers(self) -> range:
        """The curious client's rows of G: one for each of its wants."""
        clients = self.instance.real_clients()
        first = sum(len(client.wants) for client in clients[: self.curious])
        return range(first, first + len(clients[self.curious].wants))

    @property
    def curious_rows(self) -> set[int]:
        """Its rows of P and of A_k."""
        return {row for reader in self.curious_readers for row in self.code.reads[reader]}

    @property
    def masks(self) -> Masks | None:
        """Those of a masked round, with clients by their indices. None if the sums link too many rows."""
        conventional = on_A(self.code)
        vectors = [gf2.pack(read) for read in conventional.reads]
        if max(group.bit_count() for group in linked_groups(vectors)) > MAX_LINKED_ROWS:
            return None
        clients = [index for index, each in enumerate(self.instance.real_clients()) for _ in each.wants]
        return choose_masks(gf2.to_array(vectors, conventional.T_k), clients)

    @property
    def message_labels(self) -> list[str]:
        return [message_label(self.instance, column) for column in range(self.instance.messages)]

    def as_dict(self) -> dict[str, Any]:
        """The result as `--json` prints it."""
        code = self.code
        return {
            "G": code.G.tolist(),
            "A": code.A.tolist(),
            "P": self.P.tolist(),
            "A_k": code.A_k.tolist(),
            "reads": [list(read) for read in code.reads],
            "curious": {
                mode: {"wanted": each.wanted, "not_wanted": each.not_wanted}
                for mode, each in self.rounds.items()
            },
        }


async def explain(
    instance: Instance, k: int, scheme: str, A: MatrixLike | None, curious: int, modes: Collection[Mode]
) -> Explanation:
    """Take the paper's Steps 2 to 4, and send the result in these modes. `A` takes the place of Step 2."""
    check_size(len(instance.real_clients()), instance.messages)
    code = _with_clones_alike(instance, plan(instance, k, scheme=scheme, code=A))
    size = _message_bytes(instance)
    experiment = Experiment(Workload(instance=instance, code=code, size=size, curious=curious), [k], seed=0)

    async def run(mode: Mode, has_library: bool) -> Round:
        watched = await experiment.run(Opponent(public=has_library), Settings(mode=mode, k=k, cohort="all"))
        wanted, not_wanted = map(experiment.messages, (watched.findings.wanted, watched.findings.unwanted))
        rows_known = sum(row.certain for row in watched.findings.rows)
        return Round(watched.report, rows_known, watched.score.requests, wanted, not_wanted)

    rounds = {mode: await run(mode, has_library=True) for mode in MODES if mode in modes}
    papers_round = await run("clear", has_library=False) if "clear" in modes else None
    return Explanation(instance, code, scheme, curious, size, rounds, papers_round)


def _with_clones_alike(instance: Instance, code: Plan) -> Plan:
    """A server cannot tell apart clients that want and have the same, so they must read the same rows."""
    read_of = dict(zip(instance.clients, code.reads, strict=True))
    rows, reads = without_unread(code.rows, [read_of[client] for client in instance.clients])
    return replace(code, rows=rows, reads=reads)


def _message_bytes(instance: Instance) -> int:
    copies = instance.messages + sum(len(each.wants) + len(each.has) for each in instance.real_clients())
    return next((size for size in _MESSAGE_SIZES if copies * size <= _DISK_BYTES), _MESSAGE_SIZES[-1])
