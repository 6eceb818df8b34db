"""The paper's Steps 2 and 3 in turn: a code A with no limit on reads, and then A_k = P A.

The scheme never sees the messages. It gets the vectors d_i, which say what rows of A each client adds up,
so its work does not grow with the size of the library.
"""

from collections.abc import Callable
from dataclasses import replace

from hushcast.coding import gf2
from hushcast.coding.instance import Instance
from hushcast.coding.labels import reader_labels
from hushcast.coding.limiter import OwnScheme, SchemeError, limit
from hushcast.coding.matrices import MatrixLike, check_size
from hushcast.coding.plans import Plan, check_decodes, first_independent, sums, without_unread
from hushcast.coding.verifier import verify
from hushcast.errors import InputError


def check_scheme(scheme: str | OwnScheme, keep_unused: bool = False) -> None:
    """Refuse a scheme that is unknown, or that lacks its solver, before any time goes into Step 2."""
    # A G of zeros has no vectors, so the scheme is only looked up.
    limit([[0]], 1, scheme=scheme, keep_unused=keep_unused)


def adopt(instance: Instance, A: MatrixLike, seed: int) -> Plan:
    """The plan of a caller's own A, without the rows that no client needs or that earlier rows span."""
    verified = verify(instance, A, seed=seed)
    rows, reads = without_unread(verified.rows, verified.reads)
    independent, coordinates = first_independent(rows)
    new_reads = [gf2.ones(gf2.combine(gf2.pack(read), coordinates)) for read in reads]
    rows, reads = without_unread(independent, new_reads)
    return replace(verified, rows=rows, reads=reads)


def limited(instance: Instance, conventional: Plan, k: int, find_P: Callable[[gf2.Bits, int], Plan]) -> Plan:
    """Steps 3 and 4, for a plan with independent rows whose lower bound holds for the instance at any k."""
    if not conventional.rows:
        return replace(conventional, k=k)
    check_size(len(conventional.reads), conventional.T_k, "the code, as a scheme needs it,")
    D = gf2.to_array([gf2.pack(read) for read in conventional.reads], conventional.T_k)
    try:
        P = find_P(D, k)
    except SchemeError as error:
        raise InputError(error.message_for(reader_labels(instance)[error.client])) from None
    A_k = tuple(tuple(sorted(row)) for row in sums(conventional.rows, P.rows))
    check_decodes(instance, sums(A_k, P.reads), P.reads, k)
    return replace(conventional, rows=A_k, reads=P.reads, k=k, _A_rows=conventional.rows)
