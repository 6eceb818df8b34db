"""How well hushcast finds a link's rate with no `--rate`, and what it leaves to TCP.

python -m benchmarks.links

Headers take 4% of the wire, so a file can use at most 96% of the link. "Small buffers" are socket buffers
of the size that many Linux systems allow at most.
"""

import itertools
import sys
import time
from functools import partial

import numpy as np

from benchmarks.lan import SERVER, address
from benchmarks.processes import Crew
from benchmarks.tools import round_report, with_hushcast
from benchmarks.trial import MB, Launch, Site, Tool, Work, measure, prepare
from hushcast.lab.workloads import Needs

# A TCP download that lasts as long as the trial, and notes how much it has received by when.
_SOURCE = """
import socket, sys
listening = socket.create_server(("", 80))
listening.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, sys.argv[1].encode())
peer, _ = listening.accept()
while True: peer.sendall(bytes(1 << 16))
"""
_SINK = f"""
import socket, sys, time
time.sleep(float(sys.argv[2]))
peer, total = socket.create_connection(("{address(SERVER)}", 80)), 0
with open(sys.argv[1], "w", buffering=1) as notes:
    while True:
        total += len(peer.recv(1 << 16, socket.MSG_WAITALL))
        print(time.time(), total, file=notes)
"""

_TCP_RUNS = 5
_TCP_LEAD_SECONDS = 2.0


def _beside_tcp(congestion_control: str, is_tcp_first: bool, site: Site, crew: Crew) -> Launch:
    """The download starts well before hushcast does, or else about a second into its round."""
    crew.start(site.lan.on(SERVER, sys.executable, "-c", _SOURCE, congestion_control))
    delay = 0.2 if is_tcp_first else 2.5
    crew.start(site.lan.on(1, sys.executable, "-c", _SINK, site.scratch / "tcp", delay))
    downloading = list(crew.members)
    time.sleep(_TCP_LEAD_SECONDS if is_tcp_first else 0)
    launch = with_hushcast(site, crew)
    return launch._replace(awaited=[each for each in launch.awaited if each not in downloading])


def _tcp_bytes(site: Site, round_seconds: float) -> float:
    """Those of the round alone, which ended when its report was written."""
    times, totals = np.loadtxt(site.scratch / "tcp", unpack=True)
    end = (site.scratch / "report").stat().st_mtime
    return float(np.interp(end, times, totals) - np.interp(end - round_seconds, times, totals))


def alone() -> None:
    small_buffers = partial(with_hushcast, get_flags=["--receive-buffer", 212_992 // 2])  # Linux doubles it
    cases: list[tuple[str, int, int, float, Tool]] = [
        ("10 Mbit/s", 10, 10, 0, with_hushcast),
        ("100 Mbit/s", 100, 50, 0, with_hushcast),
        ("100 Mbit/s, 5% loss", 100, 50, 0.05, with_hushcast),
        ("100 Mbit/s, small buffers", 100, 50, 0, small_buffers),
        ("500 Mbit/s", 500, 200, 0, with_hushcast),
        ("500 Mbit/s, small buffers", 500, 200, 0, small_buffers),
    ]
    print("| Link | File MB | Round, seconds | File bytes / link's | Wire / file |\n|---|---|---|---|---|")
    for title, mbit, size, loss, tool in cases:
        with prepare(Work(title, {"file": size * MB}, [Needs(("file",))] * 4, mbit, loss)) as site:
            wire = f"{measure(site, tool).wire_bytes / size / MB:.3f}"
            seconds = round_report(site)["seconds"]
            link_bytes = seconds * mbit * MB / 8
            print(f"| {title} | {size} | {seconds:.2f} | {size * MB / link_bytes:.0%} | {wire} |", flush=True)


def beside_tcp() -> None:
    """The shares of a 100 Mbit/s link in each run, as file bytes and TCP payload, during hushcast's round."""
    print("| Beside | hushcast's share | TCP's share |\n|---|---|---|")
    with prepare(Work("", {"file": 50 * MB}, [Needs(("file",))] * 4, mbit=100)) as site:
        for name, is_tcp_first in itertools.product(("cubic", "bbr"), (True, False)):
            ours, theirs = [], []
            for _ in range(_TCP_RUNS):
                measure(site, partial(_beside_tcp, name, is_tcp_first))
                seconds = round_report(site)["seconds"]
                link_bytes = seconds * site.work.mbit * MB / 8
                ours.append(f"{site.wanted_bytes / link_bytes:.0%}")
                theirs.append(f"{_tcp_bytes(site, seconds) / link_bytes:.0%}")
            title = f"{name.upper()}, which starts {'first' if is_tcp_first else 'second'}"
            print(f"| {title} | {', '.join(ours)} | {', '.join(theirs)} |", flush=True)


if __name__ == "__main__":
    alone()
    print()
    beside_tcp()
