"""Scores an opponent's findings against the truth, which it never sees."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import NamedTuple

from hushcast.client.curious.findings import Findings, FoundRow, NamedExtent
from hushcast.lab.workloads import Needs
from hushcast.protocol.catalogue import Entry
from hushcast.protocol.masks import without_key_streams
from hushcast.protocol.messages import Row

NamedRow = tuple[int, int, tuple[NamedExtent, ...]]  # position, length, extents


class Truth(NamedTuple):
    """The library's files, and the needs of every client but the opponent.

    Files of the same content go by the first of their names. `rows` is for whoever saw the server's plan.
    """

    files: Sequence[str]
    others: Sequence[Needs]
    rows: frozenset[NamedRow] | None = None


class Score(NamedTuple):
    """The fields are keys of `audit --json`, and of `curious` in `demo --json`, so they are public."""

    rows_recovered: int
    requests: int
    requests_exposed: int
    files_ruled_out: int
    holdings_exposed: int
    holdings_guessed: int
    precision: float | None
    recall: float | None
    prior: float | None
    false_claims: int


class OutsideScore(NamedTuple):
    """How well an opponent guesses the requests outside its cohort. The fields are keys of `audit --json`."""

    requests: int
    guesses: int
    right_guesses: int
    right_by_chance: float


def named_rows(rows: Iterable[Row], catalogue: Sequence[Entry]) -> frozenset[NamedRow]:
    """Rows in the form that findings have them, with names in place of content ids."""
    name = {entry.id: entry.name for entry in sorted(catalogue, key=lambda entry: entry.name, reverse=True)}
    return frozenset(
        (
            position,
            length,
            tuple(sorted((e.at, name[e.content], e.offset, e.length) for e in without_key_streams(extents))),
        )
        for position, length, _, extents in rows
    )


def score(findings: Findings, truth: Truth) -> Score:
    """Without the true rows, those that it is certain of count as recovered."""
    own = set(findings.own)
    requests = [name for each in truth.others for name in each.wants if name not in own]
    wanted = set(requests)
    held = {name for each in truth.others for name in each.has}
    true_rows = {position: (length, extents) for position, length, extents in truth.rows or ()}
    right = [row.certain if truth.rows is None else _is_right(row, true_rows) for row in findings.rows]
    hits = len(wanted.intersection(findings.suspected))
    guessed = {
        (client, second)
        for first, second in findings.links
        for client, each in enumerate(truth.others)
        if first in each.wants and second in each.has
    }
    false_claims: list[Sized] = [
        [row for row, true in zip(findings.rows, right, strict=True) if row.certain and not true],
        set(findings.wanted) - wanted,
        set(findings.unwanted) & wanted,
        set(findings.held) - held,
    ]
    return Score(
        rows_recovered=sum(right),
        requests=len(wanted),
        requests_exposed=len(wanted.intersection(findings.wanted)),
        files_ruled_out=len(set(findings.unwanted) - wanted),
        holdings_exposed=len(held.intersection(findings.held)),
        holdings_guessed=len(guessed),
        precision=_share(hits, len(findings.suspected)),
        recall=_share(hits, len(wanted)),
        prior=_share(len(wanted), len(set(truth.files) - own)),
        false_claims=sum(map(len, false_claims)),
    )


def score_outside(
    findings: Findings, files: Sequence[str], insiders: Sequence[Needs], outsiders: Sequence[Needs]
) -> OutsideScore:
    """Leaves out the files that the opponent's cohort wants: what it learns of those is no breach."""
    candidates = set(files) - set(findings.own) - {name for each in insiders for name in each.wants}
    wanted = candidates.intersection(name for each in outsiders for name in each.wants)
    guesses = candidates.intersection(findings.suspected)
    chance = _share(len(wanted), len(candidates)) or 0.0
    return OutsideScore(len(wanted), len(guesses), len(guesses & wanted), len(guesses) * chance)


def _is_right(row: FoundRow, true_rows: Mapping[int, tuple[int, Sequence[NamedExtent]]]) -> bool:
    total: set[NamedExtent] = set()
    for position in (row.position, *row.added):
        length, extents = true_rows.get(position, (0, ()))
        if length != row.length:
            return False
        total ^= set(extents)
    return total == set(row.extents)


def _share(part: int, whole: int) -> float | None:
    return part / whole if whole else None
