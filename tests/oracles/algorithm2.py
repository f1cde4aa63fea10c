"""The paper's Algorithm 2 as printed, entry by entry, and Toeplitz matrices by their definition."""

import numpy as np

from oracles import sets


def toeplitz_array(diagonals, n, wrap=False):
    """The dense matrix. With `wrap` each diagonal goes on beyond the edge."""
    blocks = {offset: np.atleast_2d(value) for offset, value in diagonals.items()}
    b = max(map(len, blocks.values()), default=1)
    array = np.zeros((n, b, n, b), np.result_type(float, *blocks.values()))
    for offset, block in blocks.items():
        for i in range(n):
            if wrap or 0 <= i + offset < n:
                array[i, :, (i + offset) % n] += block
    return array.reshape(n * b, n * b)


def non_repeated(offsets, n, k):
    """For each diagonal the rows of its non-repeated entries, and Delta_G.

    The printed inner loop runs one entry past the end of the diagonal; this one stops there.
    """
    rows, united = {}, set()
    for r in sorted(sets.reach(offsets, n, k)):
        rows[r], before = [], None
        for i in range(max(-r, 0), n - max(r, 0)):
            delta = sets.delta(offsets, n, i, i + r, k)
            if before is None or delta != {t + 1 for t in before}:
                rows[r].append(i)
                united |= delta
            before = delta
    return rows, sorted(united)


def algorithm_2(T, matrix_function, k):
    """The approximation of f(T) for a dense Toeplitz T, and the size of the submatrix."""
    n = len(T)
    rows, united = non_repeated([r for r in range(1 - n, n) if T.diagonal(r).any()], n, k)
    small = matrix_function(T[np.ix_(united, united)])
    F = np.zeros((n, n), small.dtype)
    for r, fresh in rows.items():
        for i in range(max(-r, 0), n - max(r, 0)):
            if i in fresh:
                value = small[united.index(i), united.index(i + r)]
            F[i, i + r] = value
    return F, len(united)
