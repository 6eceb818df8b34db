"""Rounds in a real room: machines that come late, files that change, links that drop, and a large image.

python -m benchmarks.joining [late] [swarm] [returning] [faults] [image] [frozen]
"""

import contextlib
import filecmp
import itertools
import os
import select
import signal
import statistics
import subprocess
import sys
import sysconfig
import tarfile
import tempfile
import time
from pathlib import Path

from benchmarks import fleet
from benchmarks.lan import INTERFACE, SERVER, address
from benchmarks.processes import HUSHCAST, Crew
from benchmarks.trial import MB, Work, prepare, touch_memory
from hushcast.lab.workloads import Needs, make_library

MBIT = 100
LATE_BYTES, LATE_MACHINES, LATE_GAP_SECONDS = 200 * MB, 8, 0.8
IMAGE_BYTES, IMAGE_MBIT = 2000 * MB, 1000
_LIMIT_SECONDS = 180
_LOOK_SECONDS = 0.02
_SILENT_SHARE = 0.05  # of the link's rate, below which it counts as silent for one look


def link_seconds(size, mbit=MBIT):
    return size * 8 / MB / mbit


@contextlib.contextmanager
def crew_at(work):
    with prepare(work) as site:
        site.scratch.mkdir()
        with Crew(site.scratch) as crew:
            yield site, crew


def wait_until(condition):
    deadline = time.monotonic() + _LIMIT_SECONDS
    while not condition():
        if time.monotonic() > deadline:
            sys.exit("the machines did not finish")
        time.sleep(_LOOK_SECONDS)


def check_copies(site, names):
    filecmp.clear_cache()
    for folder, name in itertools.product(site.folders, names):
        if not filecmp.cmp(site.library / name, folder / name, shallow=False):
            sys.exit(f"a machine has a wrong {name}")


def start_hashed_server(site, crew):
    """Returns a ticket, once the server has hashed its library."""
    _, ticket = fleet.start_server(site, crew)
    command, environment = site.lan.on(1, *HUSHCAST, "ls"), os.environ | {"HUSHCAST_TICKET": ticket}
    wait_until(lambda: b"file" in subprocess.run(command, env=environment, capture_output=True).stdout)
    return ticket


def start_get(site, crew, ticket, host):
    command = site.lan.on(host, *HUSHCAST, "get", "file", "--into", site.folders[host - 1])
    return crew.start(command, HUSHCAST_TICKET=ticket, XDG_CACHE_HOME=str(site.scratch / f"cache-{host}"))


def has_ended(process):
    return bool(select.select([process.handle], [], [], 0)[0])


def late(tool):
    """Every port has the same rate, in both directions, so a swarm can use them all."""
    work = Work("", {"file": LATE_BYTES}, [Needs(("file",))] * LATE_MACHINES, mbit=MBIT)
    with crew_at(work) as (site, crew):
        site.lan.cap_clients(MBIT)
        start, is_done = tool(site, crew)
        before, began = site.lan.sent(), time.monotonic()
        running, seconds, waiting = {}, [], list(site.lan.clients)

        def step():
            now = time.monotonic()
            if waiting and now >= began + (waiting[0] - 1) * LATE_GAP_SECONDS:
                running[start(waiting.pop(0))] = now
            for process in [each for each in running if is_done(each)]:
                seconds.append(now - running.pop(process))
            return not (waiting or running)

        wait_until(step)
        from_server = site.lan.sent() - before
        from_all = from_server + sum(map(site.lan.sent, site.lan.clients))
        check_copies(site, ["file"])
    times = " | ".join(f"{each(seconds) / link_seconds(LATE_BYTES):.2f}" for each in (statistics.mean, max))
    print(f"| {tool.__name__} | {times} | {from_server / LATE_BYTES:.2f} | {from_all / LATE_BYTES:.2f} |")


def hushcast(site, crew):
    ticket = start_hashed_server(site, crew)
    return lambda host: start_get(site, crew, ticket, host), has_ended


def swarm(site, crew):
    member, torrent = [sys.executable, "-m", "benchmarks.swarm"], site.scratch / "torrent"
    subprocess.run([*member, "make", site.library / "file", torrent], check=True)

    def start(host):
        folder = site.folders[host - 1] if host else site.library
        return crew.start(site.lan.on(host, *member, "share", torrent, folder, *map(address, range(host))))

    def is_done(process):
        return "complete" in process.log.read_text()

    seed = start(SERVER)
    wait_until(lambda: is_done(seed))
    return start, is_done


def late_machines(tools=(hushcast, swarm)):
    print(f"{LATE_MACHINES} machines start {LATE_GAP_SECONDS} s apart, for {LATE_BYTES // MB} MB.\n")
    print("| Tool | Mean time / link's | Longest | Server's bytes / file | All ports' bytes / file |")
    print("|---|---|---|---|---|")
    for tool in tools:
        late(tool)


@contextlib.contextmanager
def following(count):
    """Followers that are up to date, and their processes."""
    with crew_at(Work("", {"first": 1000}, [Needs(())] * count, mbit=MBIT)) as (site, crew):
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
        return has_ended(process)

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
        with crew_at(Work("", Path(library), [Needs(("file",))], mbit=IMAGE_MBIT)) as (site, crew):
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


PARTS = {
    "late": lambda: late_machines([hushcast]),
    "swarm": late_machines,
    "returning": returning,
    "faults": faults,
    "image": image,
    "frozen": frozen,
}


def main(chosen=()):
    for name in chosen or list(PARTS)[1:]:
        PARTS[name]()
        print(flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
