"""Rounds in a real room: followers that return or freeze, files that change, and links that drop.

python -m benchmarks.joining [returning] [faults] [image] [frozen]

`image` shows how well compressing overlaps with sending, beside `zstd -1` into a socket. It needs socat.
"""

import contextlib
import itertools
import os
import signal
import statistics
import sys
import sysconfig
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks import fleet
from benchmarks.lan import INTERFACE, SERVER, address
from benchmarks.late import start_get, start_hashed_server
from benchmarks.trial import MB, Work, check_copies, fresh_crew, prepare, touch_memory, wait_until
from hushcast.lab.workloads import Needs, make_library

MBIT = 100
IMAGE_BYTES, IMAGE_MBIT = 2000 * MB, 1000
_SILENT_SHARE = 0.05  # of the link's rate, below which it counts as silent for one look


def link_seconds(size, mbit=MBIT):
    return size * 8 / MB / mbit


@contextlib.contextmanager
def following(count):
    """Followers that are up to date, and their processes."""
    work = Work("", {"first": 1000}, [Needs(())] * count, mbit=MBIT)
    with prepare(work) as site, fresh_crew(site) as crew:
        fleet.start_followers(site, crew, fleet.start_server(site, crew)[1])
        yield site, crew.members[1:]


def publish(site, name, sizes):
    make_library(site.scratch / name, sizes, seed=len(name) + len(os.listdir(site.library)))
    time.sleep(1.5)  # or the files would count as still being written
    (site.scratch / name).rename(site.library / name)


def wait_for_copies(site, name, folders):
    last = max(os.listdir(site.library / name))
    wait_until(lambda: all((folder / name / last).exists() for folder in folders))


def returning():
    sizes = {f"{number:03}": 420_000 for number in range(100)}
    size = sum(sizes.values())
    with following(20) as (site, followers):
        for follower in followers:
            os.kill(follower.pid, signal.SIGSTOP)
        publish(site, "release", sizes)
        time.sleep(8)
        before = site.lan.sent()
        for follower in followers:
            os.kill(follower.pid, signal.SIGCONT)
            time.sleep(link_seconds(size) / 2 / (len(followers) - 1))
        wait_for_copies(site, "release", site.folders)
        wire = site.lan.sent() - before
        check_copies(site, [f"release/{name}" for name in sizes])
    print(f"20 followers come back over half a copy's time: {wire / size:.2f} × what each lacks")


def _once_under_way(site, sent_bytes):
    before = site.lan.sent()
    wait_until(lambda: site.lan.sent() > before + sent_bytes)


def nothing(site):
    pass


def one_file_rewritten(site):
    _once_under_way(site, 10 * MB)
    (site.library / "release/300").write_bytes(os.urandom(126_000))


def link_down_for_3_s(site):
    _once_under_way(site, 10 * MB)
    site.lan.ip(SERVER, f"link set {INTERFACE} down")
    time.sleep(3)
    site.lan.ip(SERVER, f"link set {INTERFACE} up")


def first_2_5_s_lost(site):
    for host in site.lan.clients:
        site.lan.drop(host)
    wait_until(lambda: (site.scratch / "0.log").read_text().count("starts with 5"))
    time.sleep(2.5)
    for host in site.lan.clients:
        site.lan.run(host, "nft", "delete", "table", "inet", "faults")


def faults():
    sizes = {f"{number:03}": 126_000 for number in range(500)}
    names = [f"release/{name}" for name in sizes]
    print("| 5 followers fetch 500 files | Seconds | Wire / files |\n|---|---|---|")
    for fault in (nothing, one_file_rewritten, link_down_for_3_s, first_2_5_s_lost):
        with following(5) as (site, _):
            (site.scratch / "0.log").write_text("")
            before = site.lan.sent()
            publish(site, "release", sizes)
            began = time.monotonic()
            fault(site)
            wait_for_copies(site, "release", site.folders)
            fleet.wait_until_up_to_date(site)
            seconds, wire = time.monotonic() - began, site.lan.sent() - before
            check_copies(site, names)
        print(f"| {fault.__name__} | {seconds:.1f} | {wire / sum(sizes.values()):.2f} |", flush=True)


def frozen():
    def update_seconds(name):
        publish(site, name, {"file": MB})
        began = time.monotonic()
        wait_for_copies(site, name, site.folders[1:])
        return time.monotonic() - began

    with following(5) as (site, followers):
        usual = statistics.median(update_seconds(f"usual-{run}") for run in range(3))
        os.kill(followers[0].pid, signal.SIGSTOP)
        slowed = statistics.median(update_seconds(f"slowed-{run}") for run in range(3))
        os.kill(followers[0].pid, signal.SIGCONT)
    print(f"An update of 1 MB takes {usual:.2f} s, and {slowed:.2f} s beside a frozen follower")


def make_image(path):
    """A tar archive of this machine's software. Its folders are added again if they are too small."""
    folders = itertools.cycle(["/usr/lib", "/usr/bin", "/usr/share", sysconfig.get_path("stdlib")])
    files = (file for folder in folders for file in sorted(Path(folder).rglob("*")) if file.is_file())
    with tarfile.open(path, "w") as archive:
        while archive.offset < IMAGE_BYTES:
            archive.add(next(files), recursive=False)
    os.truncate(path, IMAGE_BYTES)


def _timed(site, crew, process):
    """The seconds until a process ends, the share of them with a silent link, and the wire's bytes."""
    looks = [(time.monotonic(), crew.members[0].host_sent(INTERFACE))]

    def look():
        looks.append((time.monotonic(), crew.members[0].host_sent(INTERFACE)))
        return process.has_ended()

    wait_until(look)
    steps = [(later[0] - earlier[0], later[1] - earlier[1]) for earlier, later in itertools.pairwise(looks)]
    silent = sum(
        seconds for seconds, size in steps if link_seconds(size, IMAGE_MBIT) < _SILENT_SHARE * seconds
    )
    seconds = looks[-1][0] - looks[0][0]
    check_copies(site, ["file"])
    (site.folders[0] / "file").unlink()
    touch_memory(IMAGE_BYTES)
    return seconds, silent / seconds, looks[-1][1] - looks[0][1]


def _start_zstd(site, crew):
    send = f"zstd -1 -c {site.library / 'file'}"
    crew.start(
        site.lan.on(SERVER, "socat", "-b", MB, "-U", "TCP-LISTEN:9000,reuseaddr", f"EXEC:{send},nofork")
    )
    time.sleep(0.5)
    receive = f"zstd -q -d -o {site.folders[0] / 'file'}"
    return crew.start(site.lan.on(1, "socat", "-u", f"TCP:{address(SERVER)}:9000", f"EXEC:{receive},nofork"))


def image(runs=3):
    with tempfile.TemporaryDirectory(prefix="hushcast-") as library:
        make_image(Path(library, "file"))
        work = Work("", Path(library), [Needs(("file",))], mbit=IMAGE_MBIT)
        with prepare(work) as site, fresh_crew(site) as crew:
            ticket = start_hashed_server(site, crew)
            touch_memory(IMAGE_BYTES)
            pairs = [
                (
                    _timed(site, crew, _start_zstd(site, crew)),
                    _timed(site, crew, start_get(site, crew, ticket, 1)),
                )
                for _ in range(runs)
            ]
    print("| 2 GB of software at 1 Gbit/s | Seconds | Link silent | Wire MB |\n|---|---|---|---|")
    for name, figures in zip(("zstd -1 into a socket", "hushcast"), zip(*pairs, strict=True), strict=True):
        seconds, silent, size = map(statistics.median, zip(*figures, strict=True))
        print(f"| {name} | {seconds:.1f} | {silent:.0%} | {size / MB:.0f} |")


PARTS = {part.__name__: part for part in (returning, faults, image, frozen)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        PARTS[name]()
        print(flush=True)
