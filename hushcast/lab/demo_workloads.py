"""The jobs that a demo can show, each small enough to run in seconds."""

import random
from collections.abc import Callable, Sequence
from typing import NamedTuple

from hushcast.lab.demo_client import FILE_BYTES
from hushcast.lab.workloads import (
    Needs,
    catch_up_needs,
    mixed_sizes,
    numbered_names,
    random_needs,
    ring_needs,
    shuffle_needs,
)

_SUBJECTS = ("algebra", "botany", "chess", "dance", "french", "geology", "history", "jazz", "knots", "law")
_UNWANTED_FILES = 4
_HAS = 0.6  # how likely a client is to have a file
_CATCH_UP_FILES = 300
_MEDIAN_BYTES = 30_000
_MISSED = 0.1
_SHARDS_PER_CLIENT = 40
_SHARD_BYTES = 50_000
_EPOCHS_KEPT = 3


class DemoWorkload(NamedTuple):
    """Makes up a library's sizes for so many clients, and draws their needs of some names."""

    sizes: Callable[[int, random.Random], dict[str, int]]
    needs: Callable[[Sequence[str], int, random.Random], list[Needs]]
    asks_for_all: bool = False  # a client names the whole library, and not the files that it lacks


def _lectures(clients: int, rng: random.Random) -> dict[str, int]:
    places = (divmod(index, len(_SUBJECTS)) for index in range(clients + _UNWANTED_FILES))
    return {f"{_SUBJECTS[subject]}-{part + 1}.mp4": FILE_BYTES for part, subject in places}


WORKLOADS = {
    "ring": DemoWorkload(_lectures, ring_needs),
    "one-each": DemoWorkload(_lectures, lambda names, clients, rng: random_needs(names, clients, _HAS, rng)),
    "catch-up": DemoWorkload(
        lambda clients, rng: mixed_sizes(_CATCH_UP_FILES, _MEDIAN_BYTES, rng),
        lambda names, clients, rng: catch_up_needs(names, clients, _MISSED, rng),
        asks_for_all=True,
    ),
    "shuffle": DemoWorkload(
        lambda clients, rng: dict.fromkeys(numbered_names(clients * _SHARDS_PER_CLIENT), _SHARD_BYTES),
        lambda names, clients, rng: shuffle_needs(names, clients, _EPOCHS_KEPT, rng),
    ),
}
