"""Outer products, on a sparse pattern alone."""

import numpy as np

from fastdiag_kernels.support.compiler import serial


@serial
def add_outer(
    indptr: np.ndarray, indices: np.ndarray, left: np.ndarray, right: np.ndarray, out: np.ndarray
) -> None:
    """Add entry (i, j) of ``left @ right.T`` to its place in the CSR values `out`.

    Both have shape (n, m). Costs m multiply-adds for each entry.
    """
    for i in range(np.uint64(len(left))):
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
            j, total = np.uint64(indices[at]), out[at]
            for k in range(np.uint64(left.shape[1])):
                total += left[i, k] * right[j, k]
            out[at] = total
