"""One delivery by one tool on a LAN, with every file checked."""

import compileall
import contextlib
import filecmp
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeVar

import hushcast
from benchmarks import lan
from benchmarks.processes import Crew, Process
from hushcast.lab.workloads import Needs, make_library, stock_all

MB = 1_000_000
_MOST_TOUCHED_BYTES = 1000 * MB
_LOOK_SECONDS = 0.02

Run = TypeVar("Run", bound=tuple)


@dataclass(frozen=True)
class Work:
    """`library` is a folder, or the sizes of random files to make. A cap or loss splits batches too."""

    title: str
    library: Mapping[str, int] | Path
    needs: Sequence[Needs]
    mbit: float | None = None
    loss: float = 0.0
    split: bool = False
    asks_for_all: bool = False  # a client names the whole library, where its tool can find what it lacks
    older: Path | None = None  # each client's folder starts as a copy of this
    hosts: int | None = None  # one for each client, unless set


class Site(NamedTuple):
    """Work that is ready to run. Client i is host i + 1, and `scratch` is emptied for each trial."""

    work: Work
    lan: lan.Lan
    library: Path
    folders: list[Path]
    scratch: Path

    @property
    def wanted_bytes(self) -> int:
        """Each wanted file once."""
        names = {name for needs in self.work.needs for name in self.files(needs)}
        return sum((self.library / name).stat().st_size for name in names)

    def files(self, needs: Needs) -> list[str]:
        """What a client wants, with folders spelt out."""
        paths = [
            path for name in needs.wants for path in (self.library / name, *(self.library / name).rglob("*"))
        ]
        return [str(path.relative_to(self.library)) for path in paths if path.is_file()]


class Launch(NamedTuple):
    """The clock runs from `start` until the processes of `awaited` have ended."""

    start: float
    awaited: list[Process]
    servers: list[Process]


Tool = Callable[[Site, Crew], Launch]


class Figures(NamedTuple):
    """Memory is that of all the server's processes, and of the largest client process.

    It is sampled, and leaves out mapped files such as the program's code.
    """

    seconds: float
    wire_bytes: float
    server_cpu: float
    client_cpu: float  # the mean for one client
    server_memory: float
    client_memory: float


class Cost(NamedTuple):
    seconds: float
    wire_bytes: float


def median_of(runs: Sequence[Run]) -> Run:
    """The median of each field."""
    return type(runs[0])(*map(statistics.median, zip(*runs, strict=True)))


@contextlib.contextmanager
def prepare(work: Work) -> Iterator[Site]:
    top_level = Path(hushcast.__file__).parent
    for package in {module.parent for module in top_level.glob("*/__init__.py")} | {top_level}:
        compileall.compile_dir(package, quiet=1)  # as installing a wheel does
    with (
        tempfile.TemporaryDirectory(prefix="hushcast-") as top,
        lan.build(work.hosts or len(work.needs)) as network,
    ):
        library = work.library
        if not isinstance(library, Path):
            library = make_library(Path(top, "library"), library)
        if work.split:
            network.split_batches()
        if work.mbit:
            network.cap(work.mbit)
        if work.loss:
            network.lose(work.loss)
        yield Site(work, network, library, stock_all(library, work.needs, Path(top)), Path(top, "scratch"))


@contextlib.contextmanager
def fresh_crew(site: Site) -> Iterator[Crew]:
    """A crew with an empty `site.scratch`."""
    shutil.rmtree(site.scratch, ignore_errors=True)
    site.scratch.mkdir()
    with Crew(site.scratch) as crew:
        yield crew


def wait_until(condition: Callable[[], object], seconds: float = 180) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise RuntimeError(f"it did not end within {seconds:g} s")
        time.sleep(_LOOK_SECONDS)


def check_copies(site: Site, names: Sequence[str] = ()) -> None:
    """Raises RuntimeError unless each client has the named files, or else those that it wants."""
    filecmp.clear_cache()
    for folder, needs in zip(site.folders, site.work.needs, strict=True):
        for name in names or site.files(needs):
            copy = folder / name
            if not (copy.exists() and filecmp.cmp(copy, site.library / name, shallow=False)):
                raise RuntimeError(f"{name} is missing or wrong")


def touch_memory(size: int) -> None:
    """Write so many bytes to a file, and free them again.

    A virtual machine may give free memory back to its host. Its next use then takes four times as long, which
    would be charged at random to one tool or another.
    """
    with tempfile.TemporaryFile() as file:
        file.writelines([bytes(MB)] * (min(size, _MOST_TOUCHED_BYTES) // MB))


def settle(site: Site) -> None:
    """Do this before a run, so that no tool pays for fresh memory or for another's writing."""
    touch_memory(site.wanted_bytes * len(site.folders))
    subprocess.run(["sync", "--file-system", site.library], check=True)


def _reset_folders(site: Site) -> None:
    for folder, needs in zip(site.folders, site.work.needs, strict=True):
        for copy in (folder / name for name in needs.wants):
            if copy.is_dir():
                shutil.rmtree(copy)
            copy.unlink(missing_ok=True)
        folder.mkdir(exist_ok=True)
        if site.work.older:
            shutil.copytree(site.work.older, folder, dirs_exist_ok=True)


def measure(site: Site, tool: Tool, limit: float = 120) -> Figures:
    """Raises RuntimeError if the tool fails, takes over `limit` seconds or delivers a wrong file."""
    _reset_folders(site)
    settle(site)
    before = site.lan.sent()
    with fresh_crew(site) as crew:
        launch = tool(site, crew)
        crew.wait(launch.awaited, limit)
        seconds = time.monotonic() - launch.start
    check_copies(site)
    clients = [process for process in crew.members if process not in launch.servers]
    return Figures(
        seconds,
        site.lan.sent() - before,
        sum(process.cpu_seconds for process in launch.servers),
        sum(process.cpu_seconds for process in clients) / len(site.folders),
        sum(process.memory for process in launch.servers),
        max(process.memory for process in clients),
    )
