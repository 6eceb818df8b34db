"""How well hushcast finds a link's rate with no `--rate`, and what it leaves to TCP."""

import sys
from functools import partial

import numpy as np

from benchmarks.lan import SERVER, address
from benchmarks.processes import Crew
from benchmarks.tools import first_release, round_report, with_hushcast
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
time.sleep(0.5)
peer, total = socket.create_connection(("{address(SERVER)}", 80)), 0
with open(sys.argv[1], "w", buffering=1) as notes:
    while True:
        total += len(peer.recv(1 << 16, socket.MSG_WAITALL))
        print(time.time(), total, file=notes)
"""


def _beside_tcp(congestion_control: str, site: Site, crew: Crew) -> Launch:
    launch = with_hushcast(site, crew)
    awaited = list(launch.awaited)
    crew.start(site.lan.on(SERVER, sys.executable, "-c", _SOURCE, congestion_control))
    crew.start(site.lan.on(1, sys.executable, "-c", _SINK, site.scratch / "tcp"))
    return launch._replace(awaited=awaited)


def _tcp_bytes(site: Site, round_seconds: float) -> float:
    """Those of the round alone, which ended when its report was written."""
    times, totals = np.loadtxt(site.scratch / "tcp", unpack=True)
    end = (site.scratch / "report").stat().st_mtime
    return float(np.interp(end, times, totals) - np.interp(end - round_seconds, times, totals))


def main() -> None:
    small_buffers = partial(with_hushcast, get_flags=["--receive-buffer", 212_992 // 2])  # Linux doubles it
    cases: list[tuple[str, int, int, float, Tool]] = [
        ("10 Mbit/s", 10, 10, 0, with_hushcast),
        ("100 Mbit/s", 100, 50, 0, with_hushcast),
        ("100 Mbit/s, 5% loss", 100, 50, 0.05, with_hushcast),
        ("100 Mbit/s, small buffers", 100, 50, 0, small_buffers),
        ("500 Mbit/s", 500, 200, 0, with_hushcast),
        ("500 Mbit/s, small buffers", 500, 200, 0, small_buffers),
        ("The same with 0.1.0", 500, 200, 0, partial(small_buffers, program=first_release())),
        ("100 Mbit/s, beside CUBIC", 100, 50, 0, partial(_beside_tcp, "cubic")),
        ("100 Mbit/s, beside BBR", 100, 50, 0, partial(_beside_tcp, "bbr")),
    ]
    print("| Link | File MB | Round, seconds | File bytes / link's | Wire / file |\n|---|---|---|---|---|")
    for title, mbit, size, loss, tool in cases:
        with prepare(Work(title, {"file": size * MB}, [Needs(("file",))] * 4, mbit, loss)) as site:
            wire = f"{measure(site, tool).wire_bytes / size / MB:.3f}"
            seconds = round_report(site)["seconds"]
            link_bytes = seconds * mbit * MB / 8
            if (site.scratch / "tcp").exists():
                wire = f"TCP got {_tcp_bytes(site, seconds) / link_bytes:.0%} of the link"
            print(f"| {title} | {size} | {seconds:.2f} | {size * MB / link_bytes:.0%} | {wire} |", flush=True)
