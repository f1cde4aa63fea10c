"""Clenshaw's backward recurrence, whose terms carry the rounding errors of the forward one."""

import numpy as np

from fastdiag_kernels.support.compiler import serial


@serial
def largest_terms(
    weights: np.ndarray, q: float, turns: np.ndarray, work: np.ndarray, squares: np.ndarray
) -> None:
    """Set ``squares[j]`` to the largest |g_j|^2 at the points x = w + q / w, for w in `turns`.

    Here g_j = x g_j+1 - q g_j+2 + d_j, and d_j is ``weights[j, 0]`` plus ``weights[j, 1:]`` times
    F_j-1, F_j and F_j+1 of an interval. `work` has a row for each point: 0, 0, and F_j and F_j+1 at
    the last j. Costs about 25 multiply-adds for each j and point.
    """
    for j in range(len(weights) - 1, 0, -1):
        constant, below, own, above = weights[j]
        largest = 0.0
        for at in range(len(turns)):
            x = turns[at] + q * turns[at].conjugate()
            here, higher = work[at, 2].real, work[at, 3].real
            lower = x.real * here - higher
            term = x * work[at, 0] - q * work[at, 1] + constant
            term += below * lower + own * here + above * higher
            work[at, 0], work[at, 1], work[at, 2], work[at, 3] = term, work[at, 0], lower, here
            largest = max(largest, term.real**2 + term.imag**2)
        squares[j] = largest
