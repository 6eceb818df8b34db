"""What repair costs without the `raptorq` library: `python -m benchmarks.repair PYTHON`.

PYTHON is the interpreter of a second environment, which has hushcast but not `raptorq`.
"""

import argparse
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

import hushcast
from benchmarks.lan import SERVER, address
from benchmarks.processes import Crew
from benchmarks.tools import round_report
from benchmarks.trial import MB, Launch, Site, Work, measure, prepare
from hushcast.lab.workloads import Needs
from hushcast.protocol.raptor import codec
from hushcast.protocol.repair import recover, repair_symbols

_FILE_BYTES = 25 * MB
_CLIENTS = 4
_BLOCK_SHAPE = (720, 1456)  # a full block on Ethernet
_LOST_SYMBOLS = (1, 36, 144, 720)
_SPARE_SYMBOLS = 2  # so that decoding succeeds
_BLOCK_RUNS = 5


def _cpu_milliseconds(work: Callable[[], object], runs: int = _BLOCK_RUNS) -> float:
    seconds = []
    for _ in range(runs):
        start = time.process_time()
        work()
        seconds.append(time.process_time() - start)
    return 1000 * statistics.median(seconds)


def _print_block_costs() -> None:
    rng = np.random.default_rng(0)
    source = rng.integers(0, 256, _BLOCK_SHAPE, np.uint8)
    first_use = _cpu_milliseconds(partial(codec.encode, source, [len(source)]), runs=1)
    print(f"The portable code's first symbol, with its set-up: {first_use:.0f} ms\n")
    print("| Symbols lost | Encode ms, library | Portable | Decode ms, library | Portable |")
    print("|---|---|---|---|---|")
    for lost in _LOST_SYMBOLS:
        indices = range(len(source), len(source) + lost + _SPARE_SYMBOLS)
        repair = dict(zip(indices, map(bytes, repair_symbols(source, len(indices))), strict=True))
        present = rng.permutation(len(source)) >= lost
        damaged = np.where(present[:, np.newaxis], source, 0)
        heard = {index: source[index].tobytes() for index in np.flatnonzero(present).tolist()} | repair
        decoders = [partial(recover, heard, *source.shape), partial(codec.decode, damaged, present, repair)]
        if not all(bytes(decoder()) == source.tobytes() for decoder in decoders):
            raise RuntimeError(f"a block that lost {lost} symbols was not recovered")
        encoders = [partial(repair_symbols, source, len(indices)), partial(codec.encode, source, indices)]
        cells = [f"{_cpu_milliseconds(work):.1f}" for work in encoders + decoders]
        print(f"| {lost} | {' | '.join(cells)} |", flush=True)


def _deliver(server_python: str, client_python: str, site: Site, crew: Crew) -> Launch:
    """One round, in which the server and the clients may run in different environments."""
    state = site.scratch / "state"
    ticket = hushcast.invite("everyone", state=state, address=f"{address(SERVER)}:7477")
    serve = ["serve", site.library, "--state", state, "--report", site.scratch / "report"]
    serve += ["--min-clients", _CLIENTS, "--rounds", 1]
    start = time.monotonic()
    server = crew.start(site.lan.on(SERVER, server_python, "-m", "hushcast", *serve))
    for host, folder in zip(site.lan.clients, site.folders, strict=True):
        get = site.lan.on(
            host, client_python, "-m", "hushcast", "get", "file", "--into", folder, "--retry", 60
        )
        crew.start(get, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(site.scratch / "cache"))
    return Launch(start, crew.members, [server])


def _print_round_costs(portable_python: str, mbit: float, loss: float, runs: int) -> None:
    """The cases take turns, so that a change in the machine's load touches them alike."""
    tools = {
        "Nowhere": partial(_deliver, sys.executable, sys.executable),
        "On the server": partial(_deliver, portable_python, sys.executable),
        "On the clients": partial(_deliver, sys.executable, portable_python),
        "On both": partial(_deliver, portable_python, portable_python),
    }
    results: dict[str, list[tuple[float, ...]]] = {case: [] for case in tools}
    fallbacks = dict.fromkeys(tools, 0)
    with prepare(Work("repair", {"file": _FILE_BYTES}, [Needs(("file",))] * _CLIENTS, mbit, loss)) as site:
        for _ in range(runs):
            for case, tool in tools.items():
                figures = measure(site, tool)
                report = round_report(site)
                fallbacks[case] += report["private_clients"]
                results[case].append(
                    (figures.wire_bytes / MB, report["seconds"], figures.server_cpu, figures.client_cpu)
                )
    print("| `raptorq` is missing | Wire MB | Round, seconds | Server CPU s | Client CPU s | Fallbacks |")
    print("|---|---|---|---|---|---|")
    for case, rows in results.items():
        cells = [_median_and_range(column) for column in zip(*rows, strict=True)]
        print(f"| {case} | {' | '.join(cells)} | {fallbacks[case]} |")


def _median_and_range(values: Sequence[float]) -> str:
    return f"{statistics.median(values):.2f} ({min(values):.2f}–{max(values):.2f})"


def _imports(python: str, module: str) -> bool:
    return subprocess.run([python, "-c", f"import {module}"], capture_output=True).returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("python", metavar="PYTHON")
    parser.add_argument("--mbit", type=float, default=100, help="the link's rate")
    parser.add_argument("--loss", type=float, default=0.05, help="the share that each client loses")
    parser.add_argument("--runs", type=int, default=5, help="rounds for each case")
    options = parser.parse_args()
    if not _imports(sys.executable, "raptorq"):
        parser.error("this environment needs raptorq, to compare with")
    if _imports(options.python, "raptorq") or not _imports(options.python, "hushcast.protocol.repair"):
        parser.error(f"{options.python} must have hushcast and lack raptorq")
    _print_block_costs()
    print()
    _print_round_costs(options.python, options.mbit, options.loss, options.runs)


if __name__ == "__main__":
    main()
