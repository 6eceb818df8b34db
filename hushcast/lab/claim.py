"""The workload of the paper's claim: a short code for many clients, where a limit on reads costs rows."""

import random

from hushcast.lab.experiment import Workload
from hushcast.lab.workloads import planted_code

T = 6
CLIENTS = 24
_FILE_BYTES = 100_000
# With Scheme-1, a client that adds up these three rows of A reads 1, 2 and 3 rows of A_k at k = 1, 2 and 3.
READS_K_ROWS = 0b001011


def workload(seed: int, curious_vector: int = 0) -> Workload:
    """A random code and its clients. The curious one has the given vector d, or else is drawn at random.

    It must not always be the first: Branch-Search makes the first vectors rows, so it would read only one.
    """
    rng = random.Random(seed)
    instance, A = planted_code(T, CLIENTS, rng, curious_vector)
    curious = 0 if curious_vector else rng.randrange(CLIENTS)
    return Workload(instance=instance, code=A, size=_FILE_BYTES, curious=curious)
