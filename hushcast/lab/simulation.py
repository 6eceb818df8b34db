"""`hushcast.simulate`: one real round for an instance, from a script or a notebook."""

import asyncio
import html
import warnings
from collections.abc import Callable, Coroutine, Hashable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar

import numpy as np

from hushcast.client.curious.inference import infer
from hushcast.client.curious.recording import KEPT_BYTES
from hushcast.coding import Instance, InstanceLike, Plan, as_instance, verify
from hushcast.coding.arguments import share, whole
from hushcast.coding.display import excerpt
from hushcast.coding.gf2 import Bits
from hushcast.coding.labels import find_client
from hushcast.coding.limiter import OwnScheme
from hushcast.coding.matrices import MatrixLike
from hushcast.errors import HushcastError, InputError
from hushcast.lab.capture import capture_round
from hushcast.lab.experiment import SMALLEST_FILE_BYTES, Experiment, Workload
from hushcast.lab.paper_objects import Payloads, coding_matrices, read_payloads
from hushcast.lab.scoring import Score, score
from hushcast.lab.snooping import Opponent
from hushcast.protocol.messages import Mode
from hushcast.protocol.sums import Bytes
from hushcast.server.rounds.report import RoundReport
from hushcast.server.settings import Settings

_T = TypeVar("_T")

_TRIES = 3  # on a busy machine the recording may drop datagrams, and nobody repairs those


def _no_matrix() -> Bits:
    return np.zeros((0, 0), np.uint8)


@dataclass(frozen=True)
class Simulation:
    """A real round: the paper's matrices, what it cost, and what its curious client learned.

    In the matrices, columns and clients are in the order of the instance. Elsewhere messages go by their
    names, or else their numbers.

    Attributes:
        report: The server's report of the round.
        curious: The curious client's score, with the keys of `curious` in `audit --json` as attributes.
        rows_known: The messages in each row that the curious client was granted or worked out.
        exposed: The messages that it is certain another client wants.
        suspected: Its best guess at what the others want, certain or not.
        ruled_out: The messages that it is certain no other client wants.
        A_k: The T_k × m matrix of 0 and 1 that was sent.
        B: The messages: m rows of `size` bytes.
        views: For each client, the matrix A_k^(i) of the rows that it was given: up to k for each want. In
            conventional mode that is all of A_k, and in masked mode only the sum g_i for each want.
    """

    report: RoundReport
    curious: Score
    rows_known: tuple[tuple[Hashable, ...], ...]
    exposed: tuple[Hashable, ...]
    suspected: tuple[Hashable, ...]
    ruled_out: tuple[Hashable, ...] = ()
    A_k: Bits = field(default_factory=_no_matrix, repr=False, compare=False)
    B: Bytes = field(default_factory=_no_matrix, repr=False, compare=False)
    views: tuple[Bits, ...] = field(default=(), repr=False, compare=False)
    _payloads: Payloads | None = field(default=None, repr=False, compare=False)

    @property
    def Y_k(self) -> Bytes:
        """T_k rows of `size` bytes, as captured from a socket, and opened and unmasked with the round's keys.

        Raises:
            HushcastError: The multicast was not captured whole.
        """
        return self._captured().Y_k

    @property
    def view_payloads(self) -> tuple[Bytes, ...]:
        """For each client, the payloads of its view's rows, opened and unmasked with its own keys alone.

        Raises:
            HushcastError: The multicast was not captured whole.
        """
        return tuple(self._captured().by_client)

    def _captured(self) -> Payloads:
        if self._payloads is not None:
            return self._payloads
        if self.report.private_clients:
            cause = "clients fetched rows privately; lower `loss`, and check that loopback carries multicast"
        else:
            cause = f"datagrams were missed, or they are over {KEPT_BYTES >> 20} MiB; lower `size`"
        raise HushcastError(f"the round's payloads were not all captured, since {cause}")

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
    code: MatrixLike | Plan | None = None,
    keep_unused: bool = False,
    cohort: int | Literal["all"] = "all",
    loss: float = 0.0,
    size: int = Workload.size,
    public: bool = True,
    seed: int = 0,
    curious: Hashable | None = None,
) -> Simulation:
    """Run a real round on the loopback interface, in which each message is a file of random bytes.

    The code is found as `plan` finds it, but with the time counted in steps, so a slow or busy machine finds
    the same one. Every client checks the hash of what it decodes. This blocks until the round is over, and
    may be called where an event loop runs already, as in a notebook.

    Args:
        instance: Who wants and has what, in any form that `plan` takes, with up to 200 clients.
        k: The most rows that give one wanted byte.
        mode: `sealed`, `masked`, or the paper's `clear` or `conventional`.
        scheme: Take the paper's Steps 2 and 3 in turn, with this scheme: a name of `limit`, or your own
            function (D, k) → P.
        code: Your own A, in place of Step 2. Or a `Plan`, as from `plan` or `verify`, whose rows are sent as
            they are.
        keep_unused: Also send the rows that no client reads, as the paper counts them. It is for the schemes
            "universal" and "covering", your own scheme, and a `Plan`.
        cohort: As for `Server`, whose default is 8. By default one code serves all clients, as in the paper.
            Who shares a cohort may depend on the order in which the clients arrive.
        loss: The share of datagrams that each client drops.
        size: The bytes of each message.
        public: Whether the curious client has a copy of the library.
        seed: Fixes the files and the searches.
        curious: The curious client, by its name, or by its number from 0 if it has none. By default it is
            the first. The clients of the (1|2) notation are named 1, 2, 3, ...

    Returns:
        The round's matrices and report, and what the curious client learned.

    Raises:
        InputError: An argument is malformed or too large, or a client cannot decode from your code or scheme.
        HushcastError: The round failed.

    Warns:
        UserWarning: Your A has a client read more than k rows, and you named no scheme to limit it.
    """
    instance = as_instance(instance)
    size = whole(size, "size", SMALLEST_FILE_BYTES)
    settings = Settings(k=whole(k, "k", 1), mode=mode, scheme=scheme, cohort=cohort)
    if isinstance(code, Plan) and scheme is not None:
        raise InputError("a Plan is sent as it is; leave out the scheme, or pass the plan's A as the code")
    workload = Workload(
        instance=instance,
        code=code,
        as_given=True,
        keep_unused=keep_unused,
        size=size,
        loss=share(loss, "loss"),
        curious=0 if curious is None else find_client(instance, curious),
    )
    seed = whole(seed, "seed")
    experiment = Experiment(workload, [settings.k], seed, code_seed=seed)
    if code is not None and not isinstance(code, Plan) and scheme is None and settings.limits_reads:
        _warn_if_over_k(instance, code, settings.k)
    return run_simulation(experiment, settings, public)


def _warn_if_over_k(instance: Instance, A: MatrixLike, k: int) -> None:
    try:
        verify(instance, A, k)
    except InputError as error:
        cure = "The scheme 'best' sends other rows in its place; name a scheme to confirm that, or raise k"
        warnings.warn(f"With your code, {error}. {cure}", stacklevel=3)


def run_simulation(experiment: Experiment, settings: Settings, public: bool) -> Simulation:
    """One round of an experiment on an instance as given. A round that was recorded badly is run again."""
    experiment.check(Opponent(), settings)
    experiment.codebook.plan_ahead(settings)
    for _ in range(_TRIES):
        result = _run_to_end(lambda: _one_round(experiment, settings, public))
        cannot_be_captured = result.report.private_clients or result.report.payload_bytes >= KEPT_BYTES
        if result._payloads is not None or cannot_be_captured:
            break
    return result


async def _one_round(experiment: Experiment, settings: Settings, public: bool) -> Simulation:
    files = list(experiment.sizes)
    with experiment.scene() as scene:
        capture = await capture_round(scene, settings, experiment.codebook, scene.library if public else None)
        findings = infer(capture.view, experiment.rules(settings))
        B = np.array([np.fromfile(scene.library / name, np.uint8) for name in files])
    A_k, views = coding_matrices(capture, files)
    payloads = read_payloads(capture)
    workload = experiment.workload
    names = (workload.instance and workload.instance.message_names) or range(len(files))

    def messages(files: Iterable[str]) -> tuple[Hashable, ...]:
        return tuple(names[message] for message in experiment.messages(files))

    def in_given_order(by_seat: Sequence[_T]) -> tuple[_T, ...]:
        """In the round, the curious client was put first."""
        curious, *others = by_seat
        return (*others[: workload.curious], curious, *others[workload.curious :])

    return Simulation(
        report=capture.report,
        curious=score(findings, capture.truth),
        rows_known=tuple(messages(file for _, file, _, _ in row.extents) for row in findings.rows),
        exposed=messages(findings.wanted),
        suspected=messages(findings.suspected),
        ruled_out=messages(findings.unwanted),
        A_k=A_k,
        B=B,
        views=in_given_order(views),
        _payloads=payloads and Payloads(payloads.Y_k, in_given_order(payloads.by_client)),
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
