"""A diagonal scaling by powers of 2 that brings all off-diagonal entries below a given level.

The scaling is D^-1 A D with D = diag(2^powers). An entry's *excess* is its binary exponent less
that of the level. In the exponents the task is a system of difference constraints, which the
Bellman-Ford algorithm solves.
"""

import numpy as np

from fastdiag_kernels.support.compiler import serial


@serial
def relax(
    indptr: np.ndarray, indices: np.ndarray, excess: np.ndarray, sweeps: int, powers: np.ndarray
) -> bool:
    """Raise `powers` until ``excess + powers[j] - powers[i] <= 0`` for each entry (i, j), j != i.

    `excess` has an integer for each entry of the CSR pattern. No power is raised further than it
    must be. Returns whether one of the `sweeps` changed nothing, which never happens if the
    excesses around some cycle have a positive sum. The sweeps go up and down the rows by turns, and
    each visits every entry once.
    """
    n = len(powers)
    for sweep in range(sweeps):
        settled = True
        for step in range(n):
            i = step if sweep & 1 else n - 1 - step
            for at in range(indptr[i], indptr[i + 1]):
                required = excess[at] + powers[indices[at]]
                if required > powers[i] and indices[at] != i:
                    powers[i], settled = required, False
        if settled:
            return True
    return False
