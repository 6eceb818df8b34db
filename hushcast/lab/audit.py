"""The lines of `hushcast audit`: what a round cost and what it leaked, and their means over trials."""

import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from hushcast.coding import Client
from hushcast.coding.privacy import maximal_leakage
from hushcast.errors import InputError
from hushcast.lab.experiment import Experiment
from hushcast.lab.posteriors import model_for, observed
from hushcast.lab.snooping import Opponent, WatchedRound
from hushcast.lab.traffic_analysis import Analysis
from hushcast.server.settings import Settings

_FROM_REPORT = (
    "mode",
    "k",
    "T",
    "T_k",
    "T_conventional",
    "cohorts",
    "duplicate_bytes",
    "max_rows_read",
    "formula_bits",
    "measured_bytes",
    "baseline_bytes",
)

Line = dict[str, Any]  # of `audit --json`


class Variant(NamedTuple):
    """One kind of round on an experiment's workload."""

    opponent: Opponent
    server: Settings


async def measure(
    experiment: Experiment, opponent: Opponent, settings: Settings, *, posterior: bool = False
) -> Line:
    """Run one round of an experiment."""
    if posterior:
        _check_posterior(experiment, opponent, settings)
    watched = await experiment.run(opponent, settings)
    report = watched.report.as_dict()
    line = {key: report[key] for key in _FROM_REPORT} | {"curious": watched.score._asdict()}
    line["outside"] = watched.outside_score._asdict()
    if opponent.kind == "greedy":
        line["attack"] = opponent.attack or "none"
    if watched.analysis:
        line["traffic"] = _traffic_score(experiment, watched, watched.analysis)
    if posterior:
        line["posterior"] = _posterior(experiment, watched)
    return line


def mean(lines: Sequence[Any]) -> Any:
    """Lines averaged key by key. A share that is undefined in a round is left out of its mean."""
    known = [line for line in lines if line is not None]
    if not known or all(line == known[0] for line in known):
        return known[0] if known else None
    if isinstance(known[0], dict):
        return {key: mean([line[key] for line in known]) for key in known[0]}
    if isinstance(known[0], list):
        return [mean(column) for column in zip(*known, strict=True)]
    return statistics.fmean(known)


def strongest(lines: Sequence[Line]) -> Line:
    """Of the lines for an opponent's moves, that in which it proves the most, and then guesses the most."""
    return max(lines, key=lambda line: (line["curious"]["requests_exposed"], line["curious"]["recall"] or 0))


def price(line: Line) -> float:
    """The paper's C_k / C."""
    return float(line["formula_bits"]["C_k"] / line["formula_bits"]["C"])


def wire_bytes(line: Line) -> float:
    return float(sum(line["measured_bytes"].values()))


def _traffic_score(experiment: Experiment, watched: WatchedRound, analysis: Analysis) -> Line:
    """Lengths tell no client from another, so by them each is given one of the suspected files at random."""
    suspected = analysis.from_lengths.suspected
    wants = {client: experiment.needs[client].wants[0] for client in analysis.by_client}
    return {
        "right_from_lengths": watched._replace(findings=analysis.from_lengths).outside_score.right_guesses,
        "clients": len(wants),
        "clients_named": sum(analysis.by_client[client] == name for client, name in wants.items()),
        "clients_named_from_lengths": sum(name in suspected for name in wants.values())
        / max(1, len(suspected)),
    }


def _check_posterior(experiment: Experiment, opponent: Opponent, settings: Settings) -> None:
    if opponent.kind != "client" or not opponent.public or len(set(experiment.sizes.values())) > 1:
        raise InputError("the posterior is for one client that has the library, and for files of one size")
    if settings.mode == "masked":
        raise InputError("the posterior does not model masks; choose another --mode")
    if settings.decoys:
        raise InputError("the posterior does not model decoys; leave out one of the two")
    if settings.scheme or experiment.workload.code is not None:
        raise InputError("the posterior models the server's own planner; leave out --scheme and --code")
    if settings.most_selections < len(experiment.needs) or experiment.workload.alone:
        raise InputError(
            "the posterior is for at most 4 clients, in one cohort; leave out --cohort and --alone"
        )
    if any(len(each.wants) > 1 for each in experiment.needs):
        raise InputError("the posterior is for clients that want one file each")


def _posterior(experiment: Experiment, watched: WatchedRound) -> Line:
    names = list(watched.truth.files)
    (needs, *others) = experiment.needs
    report = watched.report
    own = Client(names.index(needs.wants[0]), frozenset(map(names.index, needs.has)))
    model = model_for(own, len(names), len(others), experiment.workload.has, report.mode, report.k)
    return {
        "wanted": model.posterior(observed(watched.findings, names, report.T_k)),
        "leakage_bits": maximal_leakage(model.likelihood.values()),
    }
