"""The workload of the paper's claim: a short code for many clients, where a limit on reads costs rows."""

import random

from hushcast.lab.experiment import Workload
from hushcast.lab.workloads import planted_code

T, CLIENTS = 6, 24
_FILE_BYTES = 100_000
# With Scheme-1, a client that adds up these three rows of A reads 1, 2 and 3 rows of A_k at k = 1, 2 and 3.
READS_K_ROWS = 0b001011


def workload(seed: int, curious_vector: int = 0) -> Workload:
    """A random code and its clients. The curious client's vector d is random too, unless it is given."""
    instance, A = planted_code(T, CLIENTS, random.Random(seed), curious_vector)
    return Workload(instance=instance, code=A, size=_FILE_BYTES)
