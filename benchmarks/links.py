"""How well hushcast finds a link's rate with no `--rate`: `python -m benchmarks.links`."""

import sys
from functools import partial

from benchmarks.lan import SERVER, address
from benchmarks.processes import Crew
from benchmarks.tools import round_report, with_hushcast
from benchmarks.trial import MB, Launch, Site, Tool, Work, measure, prepare
from hushcast.lab.workloads import Needs

# A TCP download that lasts as long as the trial, and prints how much it has received.
_SOURCE = """
import socket
peer, _ = socket.create_server(("", 80)).accept()
while True: peer.sendall(bytes(1 << 16))
"""
_SINK = f"""
import signal, socket, sys, time
total = 0
signal.signal(signal.SIGTERM, lambda *_: sys.exit(print(total)))
time.sleep(0.2)
peer = socket.create_connection(("{address(SERVER)}", 80))
while True: total += len(peer.recv(1 << 16))
"""


def _beside_tcp(site: Site, crew: Crew) -> Launch:
    launch = with_hushcast(site, crew)
    awaited = list(launch.awaited)
    crew.start(site.lan.on(SERVER, sys.executable, "-c", _SOURCE))
    crew.start(site.lan.on(1, sys.executable, "-c", _SINK))
    return launch._replace(awaited=awaited)


def main() -> None:
    small_buffer = partial(with_hushcast, get_flags=["--receive-buffer", 212_992 // 2])  # Linux doubles it
    cases: list[tuple[str, int, int, float, Tool]] = [
        ("10 Mbit/s", 10, 10, 0, with_hushcast),
        ("100 Mbit/s", 100, 50, 0, with_hushcast),
        ("100 Mbit/s, 5% loss", 100, 50, 0.05, with_hushcast),
        ("100 Mbit/s, receive buffers of 212,992 bytes", 100, 50, 0, small_buffer),
        ("500 Mbit/s, receive buffers of 212,992 bytes", 500, 200, 0, small_buffer),
        ("100 Mbit/s, beside a TCP download", 100, 25, 0, _beside_tcp),
    ]
    print("| Link | File MB | Round, seconds | File bytes / link's | Wire / file |\n|---|---|---|---|---|")
    for title, mbit, size, loss, tool in cases:
        with prepare(Work(title, {"file": size * MB}, [Needs(("file",))] * 4, mbit, loss)) as site:
            figures = measure(site, tool)
            seconds, wire = round_report(site)["seconds"], f"{figures.wire_bytes / size / MB:.3f}"
            if tool is _beside_tcp:
                received = int((site.scratch / "6.log").read_text())
                wire = f"TCP got {received * 8 / MB / figures.seconds / mbit:.0%} of the link"
            print(
                f"| {title} | {size} | {seconds:.2f} | {size * 8 / seconds / mbit:.0%} | {wire} |", flush=True
            )


if __name__ == "__main__":
    main()
