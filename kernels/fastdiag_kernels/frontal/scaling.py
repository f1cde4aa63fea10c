"""Equilibration of rows and columns in the maximum norm (Ruiz, 2001), by powers of two.

Each sweep divides every row and every column by about the square root of its largest entry. Powers
of two make no rounding error.
"""

import math

import numpy as np

from fastdiag_kernels.support.compiler import serial

_SWEEPS = 30  # a cap; a sweep about halves the exponents, of which a double has 11 bits


@serial
def equilibrate(
    indptr: np.ndarray, indices: np.ndarray, data: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    """Update the scales `left` and `right` of a square CSR matrix A in place.

    They end with the largest entry of each nonzero row and column of diag(left) A diag(right) in
    [1/2, 2), unless the sweeps run out. A complex entry counts as its larger part. A sweep visits
    each entry once.
    """
    n = len(left)
    for _ in range(_SWEEPS):
        row_max, column_max, moved = np.zeros(n), np.zeros(n), False
        for i in range(n):
            for p in range(np.uint64(indptr[i]), np.uint64(indptr[i + 1])):
                j = np.uint64(indices[p])
                size = max(abs(data[p].real), abs(data[p].imag)) * left[i] * right[j]
                row_max[i], column_max[j] = max(row_max[i], size), max(column_max[j], size)
        for scales, largest in (left, row_max), (right, column_max):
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
    row_scales: np.ndarray,
    column_scales: np.ndarray,
    sizes: np.ndarray,
    values: np.ndarray,
) -> float:
    """Multiply ``values[p]`` by ``row_scales[rows[p]] * column_scales[cols[p]]``, in one pass.

    Returns the largest ``sizes[rows[p]] * sizes[cols[p]]``.
    """
    largest = 0.0
    for p in range(np.uint64(len(values))):
        i, j = np.uint64(rows[p]), np.uint64(cols[p])
        values[p] *= row_scales[i] * column_scales[j]
        largest = max(largest, sizes[i] * sizes[j])
    return largest
