"""The exponential of a real matrix so small that a call to BLAS would cost more than the work.

The algorithm is scaling and squaring, with the Taylor polynomial in Horner's form. Dense matrices
are C-contiguous with n rows, each padded with zeros to a multiple of `WIDTH`. So every SIMD load
and store, of `WIDTH` numbers from a multiple of `WIDTH`, stays inside one row. `lanes` is a tuple
of length `WIDTH`, which carries that number in its type.
"""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.simd import fma, item, load, store, zeros

# The degree must be even, so that Horner's scheme ends in the buffer where it began.
DEGREE = 18  # at a norm of 1, the rest of Taylor's series is below the unit roundoff
WIDTH = 16  # the numbers in one SIMD vector


@inline
def _product(csr: tuple, factor: float, right: np.ndarray, out: np.ndarray, lanes: tuple) -> None:
    """Set ``out = factor * A @ right`` for the CSR matrix A, in nnz multiply-adds a column."""
    (indptr, indices, data), width, zero = csr, right.shape[1], zeros(out, lanes)
    for i in range(len(out)):
        for first in range(0, width, WIDTH):
            total = zero
            for at in range(item(indptr, i), item(indptr, i + 1)):
                line = load(zero, right, item(indices, at) * width + first)
                total = fma(line, item(data, at), total)
            store(out, i * width + first, fma(total, factor, zero))


@inline
def _square(matrix: np.ndarray, out: np.ndarray, lanes: tuple) -> None:
    """Set ``out = matrix @ matrix``, in n^2 multiply-adds a column."""
    width, zero = matrix.shape[1], zeros(out, lanes)
    for i in range(len(out)):
        for first in range(0, width, WIDTH):
            total = zero
            for k in range(len(out)):
                line = load(zero, matrix, k * width + first)
                total = fma(line, item(matrix, i * width + k), total)
            store(out, i * width + first, total)


@serial
def exponential(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    t: float,
    squarings: int,
    work: np.ndarray,
    lanes: tuple,
) -> tuple[float, bool]:
    """Leave exp(tA) in ``work[squarings % 2]``, for a CSR matrix with ||tA|| <= 2^squarings.

    `work` has the shape (2, n, padded n), and holds zeros on entry. Returns the greatest row sum of
    the result, and whether tA has no negative entry, in which case that sum is its infinity norm.
    Costs about n (DEGREE nnz + squarings n^2) multiply-adds.
    """
    current, scratch, n = work[0], work[1], work.shape[1]
    for k in range(DEGREE, -1, -1):
        for i in range(n):
            current[i, i] += 1
        if k > 0:
            _product((indptr, indices, data), t / 2.0**squarings / k, current, scratch, lanes)
            current, scratch = scratch, current
    for _ in range(squarings):
        _square(current, scratch, lanes)
        current, scratch = scratch, current
    norm, nonnegative = 0.0, True
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += item(current, i * current.shape[1] + j)
        norm = max(norm, total)
    for value in data:
        nonnegative &= t * value >= 0
    return norm, nonnegative
