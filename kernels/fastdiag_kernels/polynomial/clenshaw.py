"""Clenshaw's backward recurrence, for a sharp bound on the rounding of the forward recurrence.

The series is a sum of multiples of the Faber polynomials F_j(x) of the ellipse x = w + q / w,
|w| = 1, and the forward recurrence is F_(j+1) = x F_j - q F_(j-1) for j >= 2. An error that the
forward recurrence commits in step j enters the sum of the series multiplied by the j-th term g_j of
Clenshaw's recurrence (1955). So the maxima of the |g_j| bound the growth of that error.
"""

import numpy as np

from fastdiag_kernels.support.compiler import serial


@serial
def largest_terms(
    weights: np.ndarray, q: float, circle: np.ndarray, work: np.ndarray, squares: np.ndarray
) -> None:
    """Set ``squares[j]``, for j >= 1, to the largest |g_j|^2 at x = w + q / w, for w in `circle`.

    The points w have modulus 1. From the last row of `weights` down, with (a, b, c,
    d) = weights[j],

        g_j = x g_{j+1} - q g_{j+2} + a + b C_{j-1} + c C_j + d C_{j+1},

    where C_j = 2 T_j(Re(x) / 2). `work` has a complex row (g_{j+1}, g_{j+2}, C_j, C_{j+1}) for each
    point, which the caller sets for the last j, with zeros for the g. Costs about 25 multiply-adds
    for each j and point.
    """
    for j in range(len(weights) - 1, 0, -1):
        constant, below, middle, above = weights[j]
        largest = 0.0
        for i in range(len(circle)):
            x = circle[i] + q * circle[i].conjugate()
            current, higher = work[i, 2].real, work[i, 3].real
            lower = x.real * current - higher
            term = x * work[i, 0] - q * work[i, 1] + constant
            term += below * lower + middle * current + above * higher
            work[i, 0], work[i, 1], work[i, 2], work[i, 3] = term, work[i, 0], lower, current
            largest = max(largest, term.real**2 + term.imag**2)
        squares[j] = largest
