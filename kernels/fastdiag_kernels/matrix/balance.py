"""A diagonal scaling that brings all entries below a level, by Bellman and Ford's relaxation."""

import numpy as np

from fastdiag_kernels.support.compiler import serial


@serial
def relax(
    indptr: np.ndarray, indices: np.ndarray, excess: np.ndarray, sweeps: int, powers: np.ndarray
) -> bool:
    """Raise `powers` until ``excess + powers[j] - powers[i] <= 0`` for each entry (i, j), j != i.

    Returns whether that many sweeps, down and up by turns, sufficed. Each visits every entry.
    """
    n = len(powers)
    for sweep in range(sweeps):
        settled = True
        for step in range(n):
            i = step if sweep & 1 else n - 1 - step
            for at in range(indptr[i], indptr[i + 1]):
                least = excess[at] + powers[indices[at]]
                if least > powers[i] and indices[at] != i:
                    powers[i], settled = least, False
        if settled:
            return True
    return False
