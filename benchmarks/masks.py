"""What masks cost in CPU time: a ring of 8 clients with files of 25 MB, sealed and masked in turn."""

import statistics
from functools import partial

from benchmarks import tools
from benchmarks.trial import MB, Work, measure, prepare
from hushcast.lab.workloads import Needs

CLIENTS, RUNS = 8, 5
MODES = ("sealed", "masked")


def main() -> None:
    names = [f"file-{number}" for number in range(CLIENTS)]
    needs = [Needs((name,), (names[(place + 1) % CLIENTS],)) for place, name in enumerate(names)]
    seconds, rows = {mode: [] for mode in MODES}, {}
    with prepare(Work("ring", dict.fromkeys(names, 25 * MB), needs)) as site:
        for _ in range(RUNS):
            for mode in MODES:
                figures = measure(site, partial(tools.with_hushcast, serve_flags=["--mode", mode]))
                seconds[mode].append(figures.server_cpu + CLIENTS * figures.client_cpu)
                rows[mode] = tools.round_report(site)["T_k"]
    sealed = statistics.median(seconds["sealed"])
    print("| A ring of 8, with 25 MB files | Rows | CPU seconds in all | Against sealed |\n|---|---|---|---|")
    for mode in MODES:
        median = statistics.median(seconds[mode])
        print(f"| {mode} | {rows[mode]} | {median:.2f} | {median / sealed:.2f} |")


if __name__ == "__main__":
    main()
