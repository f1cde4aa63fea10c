"""Dense twins of the kernels of the three-term recurrence on vectors."""

import numpy as np


def shifted(A, center, scale):
    return scale * (A.toarray() - center * np.identity(A.shape[0]))


def terms(B, start, coefficients):
    """v_0 = start, and v_k+1 = B v_k - r_k v_k-1 for each coefficient r_k, with v_-1 = 0."""
    sequence = [0 * start, start]
    for r in coefficients:
        sequence.append(B @ sequence[-1] - r * sequence[-2])
    return np.array(sequence[1:])


def from_blocked_diagonals(spans, pieces, pool, n, lanes):
    """The dense matrix that these arrays store. What overhangs it must be zero."""
    dense = np.zeros((n, n), pool.dtype)
    for block, (start, stop) in enumerate(spans):
        for column, first in pieces[start:stop]:
            assert -lanes < column < n
            for lane, value in enumerate(pool[first : first + lanes]):
                i, j = block * lanes + lane, column + lane
                if i < n and 0 <= j < n:
                    dense[i, j] += value
                else:
                    assert value == 0
    return dense


def outer_on_pattern(pattern, left, right):
    """The entries of left @ right.T, in the order of the pattern's CSR values."""
    listed = pattern.tocoo()
    return (left @ right.T)[listed.row, listed.col]
