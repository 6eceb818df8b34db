"""Made-up libraries, and who wants and has what of them."""

import itertools
import math
import os
import random
import shutil
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hushcast.coding import Client, Instance, gf2
from hushcast.coding.arguments import share, whole
from hushcast.coding.matrices import check_size

_WRITE_BYTES = 1 << 22
_BACKDATED_NS = 1_000_000_000


class Needs(NamedTuple):
    """What one client wants and has, as names of the library's files."""

    wants: tuple[str, ...]
    has: tuple[str, ...] = ()


def make_library(folder: Path, sizes: Mapping[str, int], seed: int = 0) -> Path:
    """Files of random bytes, with these names and sizes. A server takes them as finished at once."""
    rng = np.random.default_rng(seed)
    folder.mkdir(parents=True, exist_ok=True)
    for name, size in sizes.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with open(folder / name, "wb") as file:
            for start in range(0, size, _WRITE_BYTES):
                file.write(rng.bytes(min(_WRITE_BYTES, size - start)))
        mark_finished(folder / name)
    return folder


def mark_finished(file: Path) -> None:
    """Date a new file a little earlier, so that a server does not wait to see whether more is written."""
    earlier = file.stat().st_mtime_ns - _BACKDATED_NS
    os.utime(file, ns=(earlier, earlier))


def numbered_names(files: int) -> list[str]:
    """Names that sort in the order of their numbers."""
    return [f"file-{index:0{len(str(files))}}" for index in range(files)]


def spread_sizes(files: int, size: int, spread: float, rng: random.Random) -> dict[str, int]:
    """Names in rising order, with sizes log-uniform from `size` to `spread` times that."""
    return {name: round(size * spread ** rng.random()) for name in numbered_names(files)}


def random_needs(
    names: Sequence[str], clients: int, has: float, rng: random.Random, wants: int = 1
) -> list[Needs]:
    """Each wants so many files, its own while there are enough, and has each other with probability `has`."""
    dealt = itertools.cycle(rng.sample(names, len(names)))
    hands = [tuple(itertools.islice(dealt, wants)) for _ in range(clients)]
    return [
        Needs(hand, tuple(name for name in names if name not in hand and rng.random() < has))
        for hand in hands
    ]


def random_instance(
    n: int, *, messages: int | None = None, wants: int = 1, has: float = 0.3, seed: int = 0
) -> Instance:
    """Draw an instance. The same arguments always give the same one.

    Args:
        n: The number of clients.
        messages: The number of messages. By default there is one for each want. If there are fewer, some
            clients want the same.
        wants: How many messages each client wants.
        has: The probability that a client has a message that it does not want.
        seed: Fixes the draw.

    Returns:
        The instance, whose messages and clients count from 0.

    Raises:
        InputError: An argument is malformed or too large.

    >>> random_instance(8, has=0.5, seed=1) == random_instance(8, has=0.5, seed=1)
    True
    """
    n = whole(n, "n", 1)
    wants = whole(wants, "wants", 1)
    messages = n * wants if messages is None else whole(messages, "messages", wants)
    check_size(n * wants, messages, "the instance's matrix")
    rng = random.Random(whole(seed, "seed"))
    needs = random_needs([str(message) for message in range(messages)], n, share(has, "has"), rng, wants)
    return Instance(messages, [(list(map(int, each.wants)), list(map(int, each.has))) for each in needs])


def mixed_sizes(files: int, median: int, rng: random.Random) -> dict[str, int]:
    """Names in rising order, with log-normal sizes, as the files of a real folder roughly have."""
    return {name: math.ceil(rng.lognormvariate(math.log(median), 1)) for name in numbered_names(files)}


def catch_up_needs(names: Sequence[str], clients: int, missed: float, rng: random.Random) -> list[Needs]:
    """Each client should have the whole library, and has missed a share of it of its own."""
    needs = []
    for _ in range(clients):
        lacking = set(rng.sample(names, math.ceil(missed * len(names))))
        needs.append(Needs(tuple(sorted(lacking)), tuple(name for name in names if name not in lacking)))
    return needs


def shuffle_needs(names: Sequence[str], clients: int, epochs_kept: int, rng: random.Random) -> list[Needs]:
    """The files are dealt to the clients anew for each epoch. A client still has those of its last few."""
    *earlier, latest = (rng.sample(names, len(names)) for _ in range(epochs_kept + 1))
    needs = []
    for client in range(clients):
        kept = {name for order in earlier for name in order[client::clients]}
        needs.append(Needs(tuple(sorted(set(latest[client::clients]) - kept)), tuple(sorted(kept))))
    return needs


def ring_needs(names: Sequence[str], clients: int, rng: random.Random) -> list[Needs]:
    """Pairs of clients stand in a ring. Each client has the file of its partner, and those of the next pair.

    At k = 1 that takes a row for each pair. With more reads, one row fewer is enough.
    """
    wanted = list(itertools.islice(itertools.cycle(rng.sample(names, len(names))), clients))
    pairs = [wanted[first : first + 2] for first in range(0, clients, 2)]
    return [
        Needs((name,), tuple(sorted({*pair, *pairs[(place + 1) % len(pairs)]} - {name})))
        for place, pair in enumerate(pairs)
        for name in pair
    ]


def stock(library: Path, folder: Path, names: Iterable[str]) -> Path:
    """Give a client's folder copies of these files, with their times, as an earlier download would have."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(library / name, folder / name)
    return folder


def stock_all(library: Path, needs: Sequence[Needs], scratch: Path) -> list[Path]:
    """Make a folder for each client, with the files that it has."""
    return [stock(library, scratch / f"client-{client}", each.has) for client, each in enumerate(needs)]


def planted_code(T: int, n: int, rng: random.Random, first: int = 0) -> tuple[Instance, gf2.Bits]:
    """n clients that a code A of T rows serves, and that A. No two clients add up the same rows.

    Client i adds up random rows d_i of a random A. It wants message i, and has just the others in that sum.
    `first` fixes the vector d_0.
    """
    vectors = rng.sample(range(1, 1 << T), n)
    if first:
        vectors = [first, *(d for d in vectors if d != first)][:n]
    columns = [rng.choice([a for a in range(1 << T) if gf2.dot(d, a)]) for d in vectors]
    clients = [
        Client(i, frozenset(j for j, a in enumerate(columns) if j != i and gf2.dot(d, a)))
        for i, d in enumerate(vectors)
    ]
    return Instance(n, clients), gf2.to_array(columns, T).T
