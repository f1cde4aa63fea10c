"""The exponential of a real matrix so small that a call to BLAS would cost more than the work."""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.simd import fma, item, load, store, zeros

DEGREE = 18  # at a norm of 1, the rest of Taylor's series is below the unit roundoff
WIDTH = 16


@inline
def _product(csr: tuple, factor: float, right: np.ndarray, out: np.ndarray, lanes: tuple) -> None:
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
    """Leave exp(tA) in ``work[squarings % 2]``. `work` holds zeros, in rows of whole `WIDTH`s.

    Returns its greatest row sum, and whether tA has no negative entry.
    """
    one, other, n = work[0], work[1], work.shape[1]
    for k in range(DEGREE, -1, -1):
        for i in range(n):
            one[i, i] += 1
        if k:
            _product((indptr, indices, data), t / 2.0**squarings / k, one, other, lanes)
            one, other = other, one
    for _ in range(squarings):
        _square(one, other, lanes)
        one, other = other, one
    norm, positive = 0.0, True
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += item(one, i * one.shape[1] + j)
        norm = max(norm, total)
    for value in data:
        positive &= t * value >= 0
    return norm, positive
