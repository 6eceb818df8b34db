"""The paper's bounds on T_k, for n distinct non-zero vectors of rank T."""

from hushcast.coding.arguments import whole

MAX_RANK = 4096


def _checked(T: int, n: int, k: int) -> tuple[int, int, int]:
    return whole(T, "T", most=MAX_RANK), whole(n, "n"), whole(k, "k", 1)


def lower_bound(T: int, n: int, k: int) -> int:
    """max(T, T*), where T* is the fewest rows with n non-empty sets of at most k (Theorem IV.1).

    It is necessary, and not always enough: 31 vectors of rank 5 need 9 rows at k = 2.

    >>> lower_bound(5, 31, 2)
    8
    """
    T, n, k = _checked(T, n, k)

    def enough(rows: int) -> bool:
        sets, total = 1, 0
        for size in range(min(k, rows)):
            sets = sets * (rows - size) // (size + 1)
            if (total := total + sets) >= n:
                break
        return total >= n

    # The answer may not fit a machine word, so this halves by hand.
    low, high = T, max(T, n)
    while low < high:
        middle = (low + high) // 2
        low, high = (low, middle) if enough(middle) else (middle + 1, high)
    return low


def upper_bound(T: int, n: int, k: int) -> int:
    """What Scheme-1 never exceeds (Theorem IV.1): min(n, T + 1) if ⌈T/2⌉ ≤ k < T, else min(n, k 2^⌈T/k⌉).

    >>> upper_bound(20, 400, 4), upper_bound(20, 400, 10), upper_bound(20, 400, 20)
    (128, 21, 20)
    """
    T, n, k = _checked(T, n, k)
    return min(n, T + (k < T) if 2 * k >= T else k << -(-T // k))


def scr_bounds(T: int, n: int, k: int) -> tuple[int, int]:
    """SCR's best and worst case (Theorem V.3), for the largest 2^q ≤ k.

    >>> scr_bounds(6, 30, 2)
    (20, 30)
    """
    T, n, k = _checked(T, n, k)
    best = worst = n
    for _ in range(k.bit_length() - 1):
        best, worst = 2 * (best // 3), T * (worst // (T + 1) + 1)
    return best, worst
