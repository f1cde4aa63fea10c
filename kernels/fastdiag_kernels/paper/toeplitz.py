"""Whether a CSR matrix is Toeplitz, and where the diagonals of its polynomials stop repeating.

`reach` is the sorted set U_k, and ``steps[p]`` is the least s with ``reach[p]`` in S_s. Then the
delta set of an entry (i, i + r) is i plus the offsets x with steps(x) + steps(r - x) <= k.
"""

import numpy as np
from numba import prange

from fastdiag_kernels.matrix.runs import first_above
from fastdiag_kernels.support.compiler import inline, parallel, serial


@serial
def first_break(indptr: np.ndarray, indices: np.ndarray, data: np.ndarray) -> tuple[int, int]:
    """The first (i, j) with A[i, j] != A[i - 1, j - 1], or (-1, -1).

    The rows must be sorted and free of zeros. Costs two visits an entry.
    """
    n = len(indptr) - 1
    for i in range(1, n):
        above, at, end = np.int64(indptr[i - 1]), np.int64(indptr[i]), np.int64(indptr[i + 1])
        if at < end and indices[at] == 0:
            at += 1
        while True:
            expected = indices[np.uint64(above)] + 1 if above < indptr[i] else n
            found = indices[np.uint64(at)] if at < end else n
            if found == n and expected == n:
                break
            if found != expected or data[np.uint64(at)] != data[np.uint64(above)]:
                return i, min(found, expected)
            above, at = above + 1, at + 1
    return -1, -1


@inline
def _delta(reach: np.ndarray, steps: np.ndarray, degree: int, offset: int, out: np.ndarray) -> int:
    """Write the sorted delta set of the entry (0, offset), and return its size."""
    size, back = 0, len(reach) - 1
    for front in range(len(reach)):
        rest = offset - reach[front]
        while back > 0 and reach[back] > rest:
            back -= 1
        if reach[back] == rest and steps[front] + steps[back] <= degree:
            out[size] = reach[front]
            size += 1
    return size


@serial
def _diagonal_starts(
    reach: np.ndarray, steps: np.ndarray, degree: int, n: int, offset: int, starts: np.ndarray
) -> int:
    """Count the rows at which one diagonal does not repeat, and write those that `starts` holds.

    In row i the set i + delta gains the index 0 if i = -x, and loses the index n if i = n - x.
    Nothing else can break the paper's condition. Costs one pass over U_k, whatever n is.
    """
    delta = np.empty(len(reach), np.int64)
    size = _delta(reach, steps, degree, offset, delta)
    gains = last_gain = first_above(delta, np.int64(0), size, np.int64(0)) - 1
    losses, count = size - 1, 0
    while gains >= 0 or losses > last_gain:
        gained = -delta[gains] if gains >= 0 else n
        lost = n - delta[losses] if losses > last_gain else n
        row = min(gained, lost)
        gains -= gained == row
        losses -= lost == row
        if 0 <= row + offset < n:
            if count < len(starts):
                starts[count] = row
            count += 1
    return count


@serial
def run_starts(
    reach: np.ndarray,
    steps: np.ndarray,
    degree: int,
    n: int,
    diagonals: np.ndarray,
    pointers: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
) -> None:
    """Count each diagonal's runs, and write their rows to ``starts[pointers[d]:pointers[d + 1]]``.

    With pointers that are all 0 it only counts.
    """
    for d in range(len(diagonals)):
        room = starts[pointers[d] : pointers[d + 1]]
        counts[d] = _diagonal_starts(reach, steps, degree, n, diagonals[d], room)


@parallel
def run_starts_parallel(
    reach: np.ndarray,
    steps: np.ndarray,
    degree: int,
    n: int,
    diagonals: np.ndarray,
    pointers: np.ndarray,
    starts: np.ndarray,
    counts: np.ndarray,
) -> None:
    """`run_starts`, with the diagonals shared among threads."""
    for d in prange(len(diagonals)):
        room = starts[pointers[d] : pointers[d + 1]]
        counts[d] = _diagonal_starts(reach, steps, degree, n, diagonals[d], room)


@serial
def unite_deltas(
    reach: np.ndarray,
    steps: np.ndarray,
    degree: int,
    n: int,
    rows: np.ndarray,
    cols: np.ndarray,
    lows: np.ndarray,
    highs: np.ndarray,
) -> int:
    """The union of the entries' sets Delta, as sorted ranges from `lows` up to `highs`.

    Returns the number of ranges, or -1 if they do not fit. Entries should come by diagonal and
    then by row: a stretch of neighbours costs one search for each range in their delta set.
    """
    delta, ends = np.empty(len(reach), np.int64), np.empty(len(reach), np.int64)
    count = pieces = first = int(np.int64(0))  # a literal would compile each helper twice
    for last in range(len(rows)):
        offset = cols[last] - rows[last]
        if last == 0 or offset != cols[last - 1] - rows[last - 1]:
            pieces = _to_ranges(delta, _delta(reach, steps, degree, offset, delta), ends)
        after = last + 1
        if after < len(rows) and rows[after] == rows[last] + 1 and cols[after] == cols[last] + 1:
            continue
        for piece in range(pieces):
            low, high = (
                max(rows[first] + delta[piece], np.int64(0)),
                min(rows[last] + ends[piece], n),
            )
            if low < high:
                if count == len(lows):
                    return -1
                count = _insert(lows, highs, count, low, high)
        first = after
    return count


@inline
def _to_ranges(members: np.ndarray, size: int, ends: np.ndarray) -> int:
    """Turn sorted members, in place, into the beginnings of ranges, and return their number."""
    count = 0
    for at in range(size):
        member = members[at]
        if count == 0 or ends[count - 1] != member:
            members[count] = member
            count += 1
        ends[count - 1] = member + 1
    return count


@inline
def _insert(lows: np.ndarray, highs: np.ndarray, count: int, low: int, high: int) -> int:
    """Add a range to `count` sorted ranges, merged with those it touches. Returns the new count."""
    first = last = first_above(highs, np.int64(0), count, low - 1)
    while last < count and lows[last] <= high:
        low, high = min(low, lows[last]), max(high, highs[last])
        last += 1
    shift = first + 1 - last
    for moved in range(count - last if shift else 0):
        at = count - 1 - moved if shift > 0 else last + moved
        lows[at + shift], highs[at + shift] = lows[at], highs[at]
    lows[first], highs[first] = low, high
    return count + shift
