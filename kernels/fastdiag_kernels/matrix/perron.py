"""A step of the power method on the magnitudes of a matrix, for the Collatz-Wielandt bound.

If M is nonnegative off its diagonal and x is positive, then no eigenvalue of M has a real part
above max_i (M x)[i] / x[i]. The bound tightens as x nears the Perron vector.
"""

import numpy as np

from fastdiag_kernels.support.compiler import serial


@serial
def power_step(
    csr: tuple[np.ndarray, np.ndarray, np.ndarray],
    sign: float,
    shift: float,
    x: np.ndarray,
    image: np.ndarray,
    start: int,
    stop: int,
) -> tuple[float, float]:
    """Write the rows from `start` to `stop` of ``image = (M + shift I) x``, for a positive x.

    `csr` is (indptr, indices, data). M has `sign` times the real part of its diagonal, and the
    magnitudes of its other entries. Returns the largest ``(M x)[i] / x[i]`` and the largest
    ``image[i]`` in these rows. Costs one multiply-add for each entry.
    """
    indptr, indices, data = csr
    bound, largest = -np.inf, 0.0
    for i in range(start, stop):
        total = 0.0
        # Unsigned indices spare Numba's test for negative ones.
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
            j = np.uint64(indices[at])
            total += (sign * data[at].real if j == i else abs(data[at])) * x[j]
        image[i] = total + shift * x[i]
        bound, largest = max(bound, total / x[i]), max(largest, image[i])
    return bound, largest
