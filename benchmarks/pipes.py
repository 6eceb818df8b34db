"""What `get --output -` costs: its bytes under loss, and its memory for a large file or a slow reader.

python -m benchmarks.pipes

It needs pv.
"""

import os
import shlex
import time
from collections.abc import Sequence

import hushcast
from benchmarks.lan import SERVER, address
from benchmarks.processes import HUSHCAST
from benchmarks.trial import MB, Cost, Site, Work, fresh_crew, prepare
from hushcast.lab.workloads import Needs

FILE = "file"
_LIMIT_SECONDS = 200


def _through_pipes(site: Site, readers: Sequence[str]) -> tuple[Cost, list[int]]:
    """Each reader is a shell command. Also returns the most memory that each client has had."""
    with fresh_crew(site) as crew:
        before = site.lan.sent()
        ticket = hushcast.invite("everyone", state=site.scratch / "state", address=address(SERVER))
        start = time.monotonic()
        crew.start(site.lan.on(SERVER, *HUSHCAST, "serve", site.library, "--state", site.scratch / "state"))
        clients, checks = [], []
        for host, reader in zip(site.lan.clients, readers, strict=True):
            os.mkfifo(pipe := site.scratch / f"pipe-{host}")
            get = shlex.join([*HUSHCAST, "get", FILE, "--output", "-", "--retry", "60"])
            clients.append(
                crew.start(site.lan.on(host, "sh", "-c", f"exec {get} > {pipe}"), HUSHCAST_TICKET=ticket)
            )
            checks.append(crew.start(["sh", "-c", f"< {pipe} {reader} | cmp - {site.library / FILE}"]))
        crew.wait([*clients, *checks], _LIMIT_SECONDS)
        return Cost(time.monotonic() - start, site.lan.sent() - before), [each.resident for each in clients]


def lossy() -> None:
    size = 200 * MB
    with prepare(Work("", {FILE: size}, [Needs((FILE,))] * 3, mbit=100, loss=0.02)) as site:
        (seconds, wire_bytes), _ = _through_pipes(site, ["cat"] * 3)
    print(f"3 pipes at 2% loss: {seconds:.1f} s, {wire_bytes / size:.3f} × the file", flush=True)


def memory() -> None:
    print("| File | Reader | Seconds | Client's peak memory, MB |\n|---|---|---|---|")
    for size in (400 * MB, 4000 * MB):
        with prepare(Work("", {FILE: size}, [Needs((FILE,))])) as site:
            for title, reader in (("fast", "cat"), ("50 MB/s", f"pv --quiet --rate-limit {50 * MB}")):
                (seconds, _), [peak] = _through_pipes(site, [reader])
                print(f"| {size // MB:,} MB | {title} | {seconds:.1f} | {peak / MB:.0f} |", flush=True)


if __name__ == "__main__":
    lossy()
    memory()
