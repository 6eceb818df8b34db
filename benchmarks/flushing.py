"""The time that `sync` spends on flushing, beside a plain copy of the same files that is then flushed.

python tests/isolate.py python -m benchmarks.flushing [FOLDER]

The folder should be on a real disk, with 3 GB free. By default it is /var/tmp.
"""

import asyncio
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import hushcast
from benchmarks.processes import HUSHCAST
from benchmarks.trial import MB
from hushcast.content.flushing import Disk
from hushcast.lab.workloads import make_library

RUNS = 5
ADDRESS = "127.0.0.1:7477"
WORK = {
    "One file of 1 GB": {"image": 1000 * MB},
    "10,000 files of 2 kB": {f"{number // 100}/{number}": 2000 for number in range(10_000)},
}


def timed(function, *arguments):
    started = time.monotonic()
    function(*arguments)
    return time.monotonic() - started


def sync_once(into, ticket):
    """The seconds of a first `sync`, and those of them that were spent flushing the disk."""
    waits, flush = [], Disk.flush
    with mock.patch.object(Disk, "flush", lambda disk, names: waits.append(timed(flush, disk, names))):
        return timed(asyncio.run, hushcast.sync(into=into, ticket=ticket)), sum(waits)


def measure(top, sizes):
    """The medians of: a whole `sync`, its flushing, and the flushing of a plain copy."""
    library, into, runs = make_library(top / "library", sizes), top / "into", []
    ticket = hushcast.invite("bench", state=top / "state", address=ADDRESS)
    flags = ["--state", top / "state", "--listen", ADDRESS, "--ttl", "0", "--max-wait", "0"]
    with subprocess.Popen([*HUSHCAST, "serve", library, *flags], stderr=subprocess.DEVNULL) as server:
        try:
            for _ in range(1 + RUNS):  # in the first, the server hashes its library
                os.sync()
                seconds, flushing_seconds = sync_once(into, ticket)
                shutil.rmtree(into)
                os.sync()
                shutil.copytree(library, into)
                runs.append((seconds, flushing_seconds, timed(os.sync)))
                shutil.rmtree(into)
        finally:
            server.terminate()
    return [statistics.median(column) for column in zip(*runs[1:], strict=True)]


def main():
    print("| First `sync` of | Seconds | Of those, flushing | Flushing a plain copy |\n|---|---|---|---|")
    for name, sizes in WORK.items():
        with tempfile.TemporaryDirectory(prefix="hushcast-", dir=(sys.argv[1:] or ["/var/tmp"])[0]) as top:
            os.environ["XDG_CACHE_HOME"] = os.path.join(top, "cache")
            figures = " | ".join(f"{each:.2f}" for each in measure(Path(top), sizes))
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
