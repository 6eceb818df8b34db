"""The table of the performance page, which `make bench` writes and the chart reads."""

import re
from collections.abc import Iterable
from typing import NamedTuple

_HEADER = "| Job | hushcast, s | Fastest rival, s | hushcast, MB | Rival that sends least, MB |"
_PAIR = r" ([\d.]+) \| ([\d.]+) \((.+?)\) \|"
_ROW = re.compile(rf"^\| (.+?) \|{_PAIR}{_PAIR}$", re.MULTILINE)


class Best(NamedTuple):
    figure: float
    rival: str


class Row(NamedTuple):
    job: str
    seconds: float
    fastest: Best
    megabytes: float
    leanest: Best


def rounded(figure: float) -> str:
    return f"{figure:.{2 if figure < 1 else 1 if figure < 100 else 0}f}"


def _cells(ours: float, best: Best) -> str:
    return f"{rounded(ours)} | {rounded(best.figure)} ({best.rival})"


def write(rows: Iterable[Row]) -> str:
    lines = [
        f"| {row.job} | {_cells(row.seconds, row.fastest)} | {_cells(row.megabytes, row.leanest)} |"
        for row in rows
    ]
    return "\n".join([_HEADER, "|---|---|---|---|---|", *lines])


def read(text: str) -> list[Row]:
    return [
        Row(job, float(seconds), Best(float(best_time), fastest), float(sent), Best(float(least), leanest))
        for job, seconds, best_time, fastest, sent, least, leanest in _ROW.findall(text)
    ]
