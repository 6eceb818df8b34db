"""The table that `hushcast audit` prints."""

from collections.abc import Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table

from hushcast.cli.support.running import counted, size
from hushcast.lab.audit import Line, wire_bytes
from hushcast.lab.snooping import Opponent

_HEADERS = (
    "k",
    "T_k",
    "co-\nhorts",
    "C_k / C",
    "wire",
    "rows\nknown",
    "wants\nexposed",
    "preci-\nsion",
    "recall",
)


def show_audit(lines: Sequence[Line], opponent: Opponent, trials: int, console: Console) -> None:
    who = {
        "coalition": f"coalition of {opponent.strength}",
        "greedy": "and greedy client",
        "leaves": "listener that watches clients leave,",
        "repairs": "client that asks for others' repair,",
    }.get(opponent.kind, opponent.kind)
    library = "with" if opponent.public else "without"
    console.print(f"[bold]A curious {who}[/] {library} the library, {counted(trials, 'round')} a line")
    console.print(_table(lines))
    first, score = lines[0], lines[0]["curious"]
    conventional = f"{_count(first['T_conventional'])} rows, and C = {size(first['formula_bits']['C'] / 8)}"
    console.print(f"The conventional code has {conventional}.")
    console.print(
        f"The clients want {size(first['baseline_bytes']['unicast'])} in all, "
        f"and the others {_count(score['requests'])} files."
    )
    console.print(f"A blind guess at those has a precision of {_percent(score['prior'])}.")
    for line in lines:
        if attack := line.get("attack"):
            outside = line["outside"]
            console.print(
                f"{line['mode']}, k = {line['k']}: best attack: {attack}; right guesses outside its cohort: "
                f"{_count(outside['right_guesses'])}, by chance {_count(outside['right_by_chance'])}"
            )
        if "traffic" in line:
            console.print(f"{line['mode']}, k = {line['k']}: {_traffic_summary(line)}")
        if posterior := line.get("posterior"):
            chances = " ".join(f"{each:.2f}" for each in posterior["wanted"] or ()) or "not in its model"
            leak = f"{posterior['leakage_bits']:.2f} bits leak"
            console.print(f"{line['mode']}, k = {line['k']}: {leak}; chance of being wanted: {chances}")


def _traffic_summary(line: Line) -> str:
    count = {key: _count(value) for key, value in (line["outside"] | line["traffic"]).items()}
    summary = (
        f"right guesses outside its cohort: {count['right_guesses']} of {count['guesses']}, "
        f"from lengths alone {count['right_from_lengths']}, by chance {count['right_by_chance']}"
    )
    if line["traffic"]["clients"]:
        summary += (
            f"; clients whose file it names: {count['clients_named']} of {count['clients']}, "
            f"from lengths alone {count['clients_named_from_lengths']}"
        )
    return summary


def _table(lines: Sequence[Line]) -> Table:
    columns = (Column(header, justify="right", no_wrap=True) for header in _HEADERS)
    table = Table(
        Column("mode", no_wrap=True), *columns, box=box.SIMPLE_HEAD, padding=(0, 0, 0, 1), pad_edge=False
    )
    for line in lines:
        score, bits = line["curious"], line["formula_bits"]
        is_limited = line["mode"] != "conventional"
        table.add_row(
            line["mode"],
            str(line["k"]),
            _count(line["T_k"]),
            _count(line["cohorts"]),
            f"{bits['C_k'] / bits['C']:.4f}" if is_limited else "-",
            size(wire_bytes(line)),
            _count(score["rows_recovered"]),
            _count(score["requests_exposed"]),
            _percent(score["precision"]),
            _percent(score["recall"]),
        )
    return table


def _count(average: float) -> str:
    return f"{round(average, 1):g}"


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"
