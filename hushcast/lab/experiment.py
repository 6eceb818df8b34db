"""An experiment: one drawn workload, on which real rounds are run with an opponent, in several settings."""

import contextlib
import random
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from hushcast.client.curious import traffic_inference
from hushcast.client.curious.view import Rules
from hushcast.coding import Instance, Plan
from hushcast.coding.matrices import MatrixLike
from hushcast.errors import InputError
from hushcast.lab.codebook import Codebook
from hushcast.lab.instance_codes import InstanceCodes
from hushcast.lab.snooping import Opponent, Scene, WatchedRound, rules, watch_round
from hushcast.lab.workloads import Needs, make_library, random_needs, spread_sizes
from hushcast.server.settings import Settings

MOST_CLIENTS = 200  # they all run in one process
MOST_FILES = 5000
SMALLEST_FILE_BYTES = 32  # so that no two files of random bytes are the same
_WIDEST_SPREAD = 1_000_000
_DISK_BYTES = 4 << 30


@dataclass(frozen=True, kw_only=True)
class Workload:
    """A library of random bytes, who wants and has what, and the share of datagrams that each client loses.

    The needs are those of `instance`, or else drawn at random. `code` is a researcher's own A for it, or
    a finished plan. With a code, or `as_given`, each file is one message; else the server's coder joins
    those that the same clients want and have.
    """

    clients: int = 16
    files: int = 32
    wants: int = 1
    has: float = 0.3
    size: int = 100_000
    spread: float = 1.0
    loss: float = 0.0
    alone: int = 0  # the last so many clients use `--alone`
    leave_early: bool = False  # all clients use `--leave-early`
    instance: Instance | None = None
    code: MatrixLike | Plan | None = None
    as_given: bool = False
    keep_unused: bool = False  # send the rows of P that no client reads; only for an instance as given
    curious: int = 0  # the client that is put first, where the opponent sits

    def __post_init__(self) -> None:
        for name, share in (("has", self.has), ("loss", self.loss)):
            if not 0 <= share <= 1:
                raise InputError(f"--{name} must be from 0 to 1, not {share}")
        if not 1 <= self.spread <= _WIDEST_SPREAD:
            raise InputError(f"--spread must be from 1 to {_WIDEST_SPREAD:,}, not {self.spread}")
        if self.instance is None and not 1 <= self.wants <= self.files:
            raise InputError(f"--wants must be from 1 to the number of files, {self.files}, not {self.wants}")
        if self.code is not None and (self.instance is None or self.spread != 1):
            raise InputError("a code of your own is for one instance, and for files of one size")

    def draw(self, rng: random.Random) -> tuple[dict[str, int], list[Needs]]:
        """The size of each file, and each client's needs. File i is message i."""
        real_clients = self.instance.real_clients() if self.instance else ()
        clients = len(real_clients) if self.instance else self.clients
        files = self.instance.messages if self.instance else self.files
        check_size(clients, files)
        sizes = spread_sizes(files, self.size, self.spread, rng)
        names = list(sizes)
        needs = [
            Needs(tuple(names[j] for j in each.wants), tuple(names[j] for j in sorted(each.has)))
            for each in real_clients
        ] or random_needs(names, clients, self.has, rng, self.wants)
        needs.insert(0, needs.pop(self.curious))
        copies = [*names, *(name for each in needs for name in (*each.wants, *each.has))]
        if sum(sizes[name] for name in copies) > _DISK_BYTES:
            raise InputError(f"the clients' folders would take over {_DISK_BYTES >> 30} GiB; lower --size")
        return sizes, needs


def check_size(clients: int, files: int) -> None:
    if not (1 <= clients <= MOST_CLIENTS and files <= MOST_FILES):
        raise InputError(
            f"a round on this machine takes 1 to {MOST_CLIENTS} clients and up to {MOST_FILES:,} files, "
            f"not {clients:,} and {files:,}"
        )


class Experiment:
    """Rounds that can be compared: they have the same needs, and the same conventional code.

    `ks` are the limits that its rounds will have. `seed` also fixes the codes, unless `code_seed` does.
    """

    def __init__(
        self, workload: Workload, ks: Sequence[int], seed: int, code_seed: int | None = None
    ) -> None:
        rng = random.Random(seed)
        self.workload = workload
        self.sizes, self.needs = workload.draw(rng)
        self._library_seed = rng.getrandbits(32)
        code_seed = rng.getrandbits(32) if code_seed is None else code_seed
        codes = None
        if workload.instance and (workload.as_given or workload.code is not None):
            codes = InstanceCodes(
                workload.instance, workload.size, code_seed, workload.code, workload.keep_unused
            )
        self.codebook = Codebook(ks, code_seed, codes)
        self._rows_hold_only_wanted = codes is None or codes.holds_only_wanted()

    def messages(self, files: Iterable[str]) -> list[int]:
        """The messages that these files stand for, in rising order."""
        chosen = set(files)
        return [message for message, name in enumerate(self.sizes) if name in chosen]

    async def run(self, opponent: Opponent, settings: Settings) -> WatchedRound:
        """Run one real round on loopback."""
        self.check(opponent, settings)
        with self.scene() as scene:
            return await watch_round(scene, opponent, settings, self.codebook, self.rules(settings))

    def check(self, opponent: Opponent, settings: Settings) -> None:
        """Refuse a round that cannot be run on this workload."""
        has_own_code = self.workload.code is not None
        is_split = settings.most_selections < len(self.needs) or self.workload.alone
        if has_own_code and (settings.pad or is_split or not opponent.is_honest):
            raise InputError(
                "a code of your own is for the whole instance as it stands; leave out --pad, --cohort, "
                "--alone and opponents that lie"
            )
        if opponent.analyses_traffic and (
            len(self.sizes) > traffic_inference.MOST_FILES or any(len(each.wants) != 1 for each in self.needs)
        ):
            raise InputError(
                f"--opponent {opponent.kind} is for up to {traffic_inference.MOST_FILES} files, "
                "and for clients that want one each"
            )

    def rules(self, settings: Settings) -> Rules:
        """What an opponent knows of how a round is set up."""
        is_stepwise = self.workload.code is not None or settings.scheme is not None
        return rules(settings.decoys, settings.pad, is_stepwise)._replace(
            is_rotated=settings.pad and settings.is_sealed,
            clients_leave_early=self.workload.leave_early,
            only_wanted=self._rows_hold_only_wanted,
        )

    @contextlib.contextmanager
    def scene(self) -> Iterator[Scene]:
        """The library, and a folder for one round."""
        workload = self.workload
        with tempfile.TemporaryDirectory(prefix="hushcast-audit-") as folder:
            library = make_library(Path(folder, "library"), self.sizes, self._library_seed)
            yield Scene(
                library, self.needs, Path(folder), workload.loss, workload.alone, workload.leave_early
            )
