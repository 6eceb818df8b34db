"""Codes for an instance: the public `plan`, and the conventional code that it is measured against."""

from dataclasses import replace
from functools import partial

from hushcast.coding import sat
from hushcast.coding.arguments import duration, whole
from hushcast.coding.effort import EXACT_SECONDS, REAL_TIME, Clock, Effort
from hushcast.coding.instance import Instance, InstanceLike, as_instance
from hushcast.coding.limiter import OwnScheme, limit_by_clock
from hushcast.coding.matrices import MatrixLike
from hushcast.coding.planning import joint, stepwise
from hushcast.coding.plans import Plan
from hushcast.errors import InputError

_STEP_3_SHARE = 0.25  # of `seconds`: what a scheme may take even if Step 2 used all of them


def plan(
    instance: InstanceLike,
    k: int,
    *,
    seconds: float | None = None,
    seed: int = 0,
    exact: bool = False,
    scheme: str | OwnScheme | None = None,
    code: MatrixLike | None = None,
    keep_unused: bool = False,
) -> Plan:
    """Find a short code for an instance, in which each client reads at most k rows.

    By default G and A_k are chosen together. With `scheme` or `code`, the paper's Steps 2 and 3 are taken
    in turn: first a code A with no limit on reads, and then A_k = P A.

    Args:
        instance: An `Instance`, or any form that `as_instance` reads.
        k: The most rows that a client may read.
        seconds: The time limit; 0 gives a quick greedy code. By default 0.5 to 5, by size, and 60 with
            `exact`. Step 2 may use all of it, and then a scheme gets a quarter as much again.
        seed: Fixes the search. One that the clock does not cut short gives the same code again.
        exact: Go on with a solver until the code is proven shortest or the time is up. With `scheme`,
            that holds for A.
        scheme: How Step 3 finds P: a name or a function, as `limit` takes it. A does not depend on it or
            on k.
        code: Your own A, in place of Step 2. It may have redundant or unused rows. The scheme is then
            "best" by default.
        keep_unused: Keep the rows of P that no client reads, as the paper counts them. It is for the
            schemes "universal" and "covering", and for your own, whose rows are always kept.

    Returns:
        The verified plan. Its `lower_bound` holds for every scalar linear code over GF(2) for the instance
        in which a client reads at most k rows.

    Raises:
        InputError: An argument is malformed or too large, or a client cannot decode from `code` or from
            the P of your own scheme.
        HushcastError: `exact` or the scheme needs a SAT solver, and none is installed.

    >>> ring = [[0, 1, 0], [0, 0, 1], [1, 0, 0]]  # client i wants message i, and has the next
    >>> plan(ring, k=1).T_k, plan(ring, k=2).T_k
    (3, 2)
    >>> plan(ring, k=2, code=["110", "011"], scheme="universal").rows
    ((0, 1), (1, 2))
    """
    return plan_by_clock(
        REAL_TIME,
        instance,
        k,
        seconds=seconds,
        seed=seed,
        exact=exact,
        scheme=scheme,
        code=code,
        keep_unused=keep_unused,
    )


def plan_by_clock(
    clock: Clock,
    instance: InstanceLike,
    k: int,
    *,
    seconds: float | None = None,
    seed: int = 0,
    exact: bool = False,
    scheme: str | OwnScheme | None = None,
    code: MatrixLike | None = None,
    keep_unused: bool = False,
) -> Plan:
    """`plan`, with its `seconds` measured on a given clock."""
    instance = as_instance(instance)
    k = whole(k, "k", 1)
    seed = whole(seed, "seed")
    allowed = duration(seconds, EXACT_SECONDS if exact else joint.usual_seconds(len(instance.clients)))
    if exact:
        sat.require_solver("an exact plan")
    if scheme is None and code is None and not keep_unused:
        return joint.search(instance, k, allowed, seed, exact, clock)

    scheme = "best" if scheme is None else scheme
    stepwise.check_scheme(scheme, keep_unused)
    effort = Effort.start(allowed, seed, clock)
    if code is None:
        conventional = _unlimited(instance, allowed, seed, exact, clock)
    elif exact:
        raise InputError("exact searches for a code, but one is given; to prove its P, use the scheme exact")
    else:
        bound = _unlimited(instance, 0, seed, exact=False, clock=clock).lower_bound
        conventional = replace(stepwise.adopt(instance, code, seed), lower_bound=bound)
    step_3_seconds = None if seconds is None else max(effort.left, _STEP_3_SHARE * allowed)
    find_P = partial(
        limit_by_clock, clock, scheme=scheme, seconds=step_3_seconds, seed=seed, keep_unused=keep_unused
    )
    return stepwise.limited(instance, conventional, k, find_P)


def shortest_code(
    instance: InstanceLike, *, seconds: float | None = None, seed: int = 0, clock: Clock = REAL_TIME
) -> Plan:
    """The paper's Step 2: the shortest code found with no limit on reads. Its T rows are independent.

    It is the A that `plan` hands to a scheme, for the same `seconds` and `seed`.

    >>> shortest_code([[0, 1, 0], [0, 0, 1], [1, 0, 0]]).T_k
    2
    """
    instance = as_instance(instance)
    allowed = duration(seconds, joint.usual_seconds(len(instance.clients)))
    return _unlimited(instance, allowed, whole(seed, "seed"), exact=False, clock=clock)


def _unlimited(instance: Instance, seconds: float, seed: int, exact: bool, clock: Clock) -> Plan:
    found = joint.search(instance, max(len(instance.clients), 1), seconds, seed, exact, clock)
    return replace(found, k=max(found.T, 1))
