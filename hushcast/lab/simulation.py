"""`hushcast.simulate`: one real round for an instance, from a script or a notebook."""

import asyncio
import html
from collections.abc import Callable, Coroutine, Hashable, Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, TypeVar

from hushcast.coding import InstanceLike, as_instance
from hushcast.coding.arguments import shown, whole
from hushcast.coding.display import excerpt
from hushcast.coding.labels import find_client
from hushcast.coding.limiter import OwnScheme
from hushcast.coding.matrices import MatrixLike
from hushcast.errors import InputError
from hushcast.lab.experiment import SMALLEST_FILE_BYTES, Experiment, Workload
from hushcast.lab.scoring import Score
from hushcast.lab.snooping import Opponent
from hushcast.protocol.messages import Mode
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import Settings

_T = TypeVar("_T")


@dataclass(frozen=True)
class Simulation:
    """What a round cost, and what its curious client learned. Messages go by their names, or else numbers.

    Attributes:
        report: The server's report of the round.
        curious: The curious client's score, with the keys of `curious` in `audit --json` as attributes.
        rows_known: The messages in each row that the curious client was granted or worked out.
        exposed: The messages that it is certain another client wants.
        suspected: Its best guess at what the others want, certain or not.
        ruled_out: The messages that it is certain no other client wants.
    """

    report: RoundReport
    curious: Score
    rows_known: tuple[tuple[Hashable, ...], ...]
    exposed: tuple[Hashable, ...]
    suspected: tuple[Hashable, ...]
    ruled_out: tuple[Hashable, ...] = ()

    def as_dict(self) -> dict[str, Any]:
        """The report with one more key, `curious`, as `demo --json` prints it."""
        return self.report.as_dict() | {"curious": self.curious._asdict()}

    def _repr_html_(self) -> str:
        """How a notebook shows the round."""
        report = self.report
        bits = self.report.formula_bits
        facts = {
            "Rows sent": f"{report.T_k:,}; the conventional code has {report.T_conventional:,}",
            "C_k / C": f"{bits['C_k'] / bits['C']:.4f}",
            "Bytes at the sockets": f"{sum(report.measured_bytes.values()):,}",
            "The curious client knows the rows": _listed(
                " + ".join(map(str, row)) for row in self.rows_known
            ),
            "It proves that others want": _listed(self.exposed),
            "It proves that no other wants": _listed(self.ruled_out),
        }
        rows = "".join(
            f"<tr><th>{name}</th><td>{html.escape(fact)}</td></tr>" for name, fact in facts.items()
        )
        title = f"{report.clients:,} clients, {report.mode} mode, k = {report.k}"
        return f"<table><caption>{title}</caption>{rows}</table>"


def _listed(items: Iterable[object]) -> str:
    return ", ".join(excerpt([str(item) for item in items])) or "none"


def simulate(
    instance: InstanceLike,
    k: int = Settings.k,
    *,
    mode: Mode = Settings.mode,
    scheme: str | OwnScheme | None = None,
    code: MatrixLike | None = None,
    cohort: int | Literal["all"] = "all",
    loss: float = 0.0,
    size: int = Workload.size,
    public: bool = True,
    seed: int = 0,
    curious: Hashable | None = None,
) -> Simulation:
    """Run a real round on the loopback interface, in which each message is a file of random bytes.

    Every client checks the hash of what it decodes. This blocks until the round is over,
    and may be called where an event loop runs already, as in a notebook.

    Args:
        instance: Who wants and has what, in any form that `plan` takes, with up to 200 clients.
        k: The most rows that give one wanted byte.
        mode: `sealed`, `masked`, or the paper's `clear` or `conventional`.
        scheme: Take the paper's Steps 2 and 3 in turn, with this scheme: a name of `limit`, or your own
            function (D, k) → P.
        code: Your own A, in place of Step 2.
        cohort: As for `Server`, whose default is 8. By default one code serves all clients, as in the paper.
        loss: The share of datagrams that each client drops.
        size: The bytes of each message.
        public: Whether the curious client has a copy of the library.
        seed: Fixes the files and the searches.
        curious: The curious client, by its name, or by its number from 0 if it has none. By default it is
            the first. The clients of the (1|2) notation are named 1, 2, 3, ...

    Returns:
        The round's report, and what the curious client learned.

    Raises:
        InputError: An argument is malformed or too large, or a client cannot decode from your code or scheme.
        HushcastError: The round failed.
    """
    instance = as_instance(instance)
    size = whole(size, "size", SMALLEST_FILE_BYTES)
    if not (isinstance(loss, Real) and 0 <= loss <= 1):
        raise InputError(f"loss must be a share from 0 to 1, not {shown(loss)}")
    settings = Settings(k=whole(k, "k", 1), mode=mode, scheme=scheme, cohort=cohort)
    opponent = 0 if curious is None else find_client(instance, curious)
    workload = Workload(instance=instance, code=code, size=size, loss=loss, curious=opponent)
    experiment = Experiment(workload, [settings.k], whole(seed, "seed"))
    watched = _run_to_end(lambda: experiment.run(Opponent(public=public), settings))

    names = instance.message_names or range(instance.messages)

    def messages(files: Iterable[str]) -> tuple[Hashable, ...]:
        return tuple(names[message] for message in experiment.messages(files))

    findings = watched.findings
    return Simulation(
        report=watched.report,
        curious=watched.score,
        rows_known=tuple(messages(file for _, file, _, _ in row.extents) for row in findings.rows),
        exposed=messages(findings.wanted),
        suspected=messages(findings.suspected),
        ruled_out=messages(findings.unwanted),
    )


def _run_to_end(work: Callable[[], Coroutine[Any, Any, _T]]) -> _T:
    """A thread has only one event loop, so where the caller's is running, ours gets a thread of its own."""
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        pass
    else:
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(asyncio.run, work()).result()
    return asyncio.run(work())
