"""The paper's bounds on T_k, for n distinct non-zero vectors of rank T."""

import math

from hushcast.coding.arguments import whole

MAX_RANK = 4096


def _checked(T: int, n: int, k: int) -> tuple[int, int, int]:
    return whole(T, "T", most=MAX_RANK), whole(n, "n"), whole(k, "k", 1)


def lower_bound(T: int, n: int, k: int) -> int:
    """max(T, T*), where T* is the fewest rows with n non-empty sets of at most k (Theorem IV.1).

    It is necessary, and not always enough: 31 vectors of rank 5 need 9 rows at k = 2.

    Args:
        T: The rank of G, up to 4,096.
        n: The number of its distinct non-zero rows.
        k: The most rows that a client may read.

    Returns:
        A number of rows that no A_k for such a G goes below.

    Raises:
        InputError: An argument is not a whole number in range.

    >>> lower_bound(5, 31, 2)
    8
    """
    T, n, k = _checked(T, n, k)
    # The answer may not fit a machine word, which `bisect` needs, so this halves by hand.
    low = T
    high = max(T, n)
    while low < high:
        middle = (low + high) // 2
        if _has_enough_sets(middle, k, n):
            high = middle
        else:
            low = middle + 1
    return low


def _has_enough_sets(rows: int, k: int, n: int) -> bool:
    """Whether that many rows have n non-empty sets of at most k."""
    total = 0
    sets_of_this_size = 1
    for size in range(1, min(k, rows) + 1):
        sets_of_this_size = sets_of_this_size * (rows - size + 1) // size
        total += sets_of_this_size
        if total >= n:
            break
    return total >= n


def upper_bound(T: int, n: int, k: int) -> int:
    """What Scheme-1 never exceeds (Theorem IV.1): min(n, T + 1) if ⌈T/2⌉ ≤ k < T, else min(n, k 2^⌈T/k⌉).

    Args:
        T: The rank of G, up to 4,096.
        n: The number of its distinct non-zero rows.
        k: The most rows that a client may read.

    Returns:
        A number of rows that is enough for every such G.

    Raises:
        InputError: An argument is not a whole number in range.

    >>> upper_bound(20, 400, 4), upper_bound(20, 400, 10), upper_bound(20, 400, 20)
    (128, 21, 20)
    """
    T, n, k = _checked(T, n, k)
    if k >= T:
        return min(n, T)
    if 2 * k >= T:
        return min(n, T + 1)
    block_width = math.ceil(T / k)
    return min(n, k << block_width)


def scr_bounds(T: int, n: int, k: int) -> tuple[int, int]:
    """SCR's best and worst case (Theorem V.3), for the largest 2^q ≤ k.

    Args:
        T: The rank of G, up to 4,096.
        n: The number of its distinct non-zero rows.
        k: The most rows that a client may read.

    Returns:
        The rows in the best case, and in the worst.

    Raises:
        InputError: An argument is not a whole number in range.

    >>> scr_bounds(6, 30, 2)
    (20, 30)
    """
    T, n, k = _checked(T, n, k)
    best = worst = n
    for _ in range(k.bit_length() - 1):
        best = 2 * (best // 3)
        worst = T * (worst // (T + 1) + 1)
    return best, worst
