"""Ruiz's scaling of rows and columns, by powers of two."""

import math

import numpy as np

from fastdiag_kernels.support.compiler import serial

_SWEEPS = 30


@serial
def equilibrate(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    """Scale until each row and column has its largest entry in [1/2, 2). A sweep visits each."""
    n = len(left)
    for _ in range(_SWEEPS):
        across, down, moved = np.zeros(n), np.zeros(n), False
        for i in range(n):
            for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                j = np.uint64(indices[p])
                size = max(abs(data[p].real), abs(data[p].imag)) * left[i] * right[j]
                across[i], down[j] = max(across[i], size), max(down[j], size)
        for scales, largest in (left, across), (right, down):
            for i in range(n):
                if largest[i] and not 0.5 <= largest[i] < 2:
                    scales[i] = math.ldexp(scales[i], -(math.frexp(largest[i])[1] >> 1))
                    moved = True
        if not moved:
            return


@serial
def scale_entries(
    rows: np.ndarray,
    cols: np.ndarray,
    across: np.ndarray,
    down: np.ndarray,
    sizes: np.ndarray,
    values: np.ndarray,
) -> float:
    """Multiply each value by `across` at its row and `down` at its column.

    Returns the largest product of the `sizes` at a row and a column.
    """
    largest = 0.0
    for p in range(np.uint64(len(values))):
        i, j = np.uint64(rows[p]), np.uint64(cols[p])
        values[p] *= across[i] * down[j]
        largest = max(largest, sizes[i] * sizes[j])
    return largest
