"""The table that `hushcast audit` prints."""

from collections.abc import Mapping, Sequence

from rich import box
from rich.console import Console
from rich.table import Column, Table

from hushcast.cli.support.running import counted, size
from hushcast.cli.support.scheme_option import scheme_name
from hushcast.lab import claim
from hushcast.lab.audit import Line, Variant, price, wire_bytes
from hushcast.lab.channel_analysis import CONFIDENCE, Hits
from hushcast.lab.snooping import Opponent

_HEADERS = ("k", "T_k", "cohorts", "C_k / C", "wire", "rows\nknown", "wants\nexposed", "precision", "recall")
_CLAIM_HEADERS = ("k", "T_k", "C_k / C", "wire", "rows\nknown", "wants\nexposed")
_WHY_CLEAR_FAILS = (
    "The paper's protocol, clear, hides the coefficients but not the payloads. A client with a copy of the "
    "library works out which files add up to each payload, so it learns every row at any k. Sealing stops "
    "that: each row is encrypted under its own key."
)


def show_claim(lines: Sequence[Line], variants: Sequence[Variant], trials: int, console: Console) -> None:
    """The paper's trade-off, with a line for each variant."""
    scheme = str(variants[0].server.scheme)
    console.print(
        f"[bold]The paper's trade-off[/], against one curious client, {counted(trials, 'round')} a line"
    )
    console.print(
        f"{claim.CLIENTS} clients each want one file. A random code A of {claim.T} rows serves them, and "
        f"{scheme_name(scheme)} limits each to k rows of A_k = P A."
    )
    table = _empty_table(("mode", "it has"), _CLAIM_HEADERS, gap=2)
    for line, (opponent, server) in zip(lines, variants, strict=True):
        score = line["curious"]
        table.add_row(
            server.mode,
            "the library" if opponent.public else "its own files",
            str(server.k) if server.limits_reads else "-",
            _count(line["T_k"]),
            _price(line, digits=2),
            size(wire_bytes(line)),
            _count(score["rows_recovered"]),
            f"{_count(score['requests_exposed'])} of {_count(score['requests'])}",
        )
    console.print("", table, "")
    console.print("The lower k is, the fewer rows a client is told, and the more rows are sent.")
    if any(server.mode == "masked" for _, server in variants):
        console.print("Masks avoid that trade: a client is told one sum, and only the rows of A are sent.")
    if any(server.mode == "clear" and opponent.public for opponent, server in variants):
        console.print(_WHY_CLEAR_FAILS)


def show_channels(hits: Mapping[str, Hits], sizes: tuple[int, int], rounds: int, console: Console) -> None:
    console.print(
        f"[bold]A listener on two clients' connections[/], in {counted(rounds, 'round')}\n"
        f"One client fetches {size(sizes[0])} and the other {size(sizes[1])}. The listener guesses that "
        "the one with the higher clue has the larger file. A coin would be right half of the time."
    )
    table = _empty_table(("clue",), ("right", f"{CONFIDENCE:.0%} interval", "beats a coin"), gap=2)
    for clue, each in hits.items():
        interval = f"{each.low:.0%} to {each.high:.0%}"
        table.add_row(clue, f"{each.share:.0%}", interval, "yes" if each.beats_a_coin else "no")
    console.print("", table)


def show_audit(lines: Sequence[Line], opponent: Opponent, trials: int, console: Console) -> None:
    who = {
        "coalition": f"coalition of {opponent.strength}",
        "greedy": "and greedy client",
        "leaves": "listener that watches clients leave,",
        "repairs": "client that asks for others' repair,",
    }.get(opponent.kind, opponent.kind)
    library = "with" if opponent.public else "without"
    console.print(f"[bold]A curious {who}[/] {library} the library, {counted(trials, 'round')} a line")
    console.print("", _table(lines), "")
    first = lines[0]
    score = lines[0]["curious"]
    conventional = f"{_count(first['T_conventional'])} rows, and C = {size(first['formula_bits']['C'] / 8)}"
    console.print(f"The conventional code has {conventional}.")
    console.print(
        f"The clients want {size(first['baseline_bytes']['unicast'])} in all, "
        f"and the others {_count(score['requests'])} files."
    )
    console.print(f"A blind guess at those has a precision of {_percent(score['prior'])}.")
    if opponent.public and any(line["mode"] == "clear" for line in lines):
        console.print(_WHY_CLEAR_FAILS)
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


def _empty_table(left: Sequence[str], right: Sequence[str], gap: int) -> Table:
    columns = [Column(header, no_wrap=True) for header in left]
    columns += [Column(header, justify="right", no_wrap=True) for header in right]
    return Table(*columns, box=box.SIMPLE_HEAD, padding=(0, 0, 0, gap - 1), show_edge=False, pad_edge=False)


def _table(lines: Sequence[Line]) -> Table:
    table = _empty_table(["mode"], _HEADERS, gap=1)
    for line in lines:
        score = line["curious"]
        table.add_row(
            line["mode"],
            str(line["k"]),
            _count(line["T_k"]),
            _count(line["cohorts"]),
            _price(line, digits=4),
            size(wire_bytes(line)),
            _count(score["rows_recovered"]),
            _count(score["requests_exposed"]),
            _percent(score["precision"]),
            _percent(score["recall"]),
        )
    return table


def _price(line: Line, digits: int) -> str:
    return "-" if line["mode"] == "conventional" else f"{price(line):.{digits}f}"


def _count(average: float) -> str:
    return f"{round(average, 1):g}"


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"
