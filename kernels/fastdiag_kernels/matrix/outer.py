"""The entries of a low-rank product on a sparse pattern (sampled dense-dense multiplication)."""

import numpy as np

from fastdiag_kernels.support.compiler import serial


@serial
def add_outer(
    indptr: np.ndarray, indices: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    """Add entry (i, j) of ``left @ right.T`` to `out`, for each (i, j) of a CSR pattern.

    `left` and `right` have shape (n, m), and `out` holds the CSR values. Nothing is conjugated.
    Costs m multiply-adds for each entry. Unsigned indices spare Numba's test for negative ones.
    """
    for i in range(np.uint64(len(left))):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
            j, total = np.uint64(indices[at]), out[at]
            for k in range(np.uint64(left.shape[1])):
                total += left[i, k] * right[j, k]
            out[at] = total
