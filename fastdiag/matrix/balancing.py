"""Matrices similar to A, or with its eigenvalues, whose norm says more about its spectrum."""

import bisect

import numpy as np

from fastdiag.core.csr import row_indices
from fastdiag.matrix.base import StoredMatrix
from fastdiag.matrix.stored import rescaled_matrix
from fastdiag_kernels.matrix.balance import relax

_SWEEPS = 24


def balancing_powers(matrix: StoredMatrix, gain: int) -> np.ndarray | None:
    """The least p for which the entries A[i, j] 2^(p[j] - p[i]) are about as small as can be.

    Unlike equal norms of rows and columns, this serves triangular matrices too. There it stops at
    a quarter of the typical diagonal entry. None says that the largest entry would not fall by
    the factor 2^gain.
    """
    csr, sizes = matrix.csr, np.abs(matrix.margins.diagonal)
    if matrix.margins.row.max() < 2**gain * (sizes.min() / 8 if sizes.any() else 1):
        return None
    floor = np.frexp(np.median(sizes[sizes > 0]) / 8 if sizes.any() else 0.5)[1]
    if np.frexp(matrix.margins.row.max())[1] - gain < floor:
        return None
    matrix.memory.require("balancing A", 36.0 * matrix.nnz)
    exponents = np.frexp(np.abs(csr.data))[1].astype(np.int64)
    top = exponents.max(where=row_indices(csr) != csr.indices, initial=floor)
    levels, powers = range(floor, top - gain + 1), np.zeros(matrix.n, np.int64)

    def reaches(level: int) -> bool:
        powers[:] = 0
        return relax(csr.indptr, csr.indices, exponents - level, _SWEEPS, powers)

    if not levels or not reaches(levels[-1]):
        return None
    reaches(levels[bisect.bisect(levels[:-1], False, key=reaches)])
    return powers


def balanced(matrix: StoredMatrix, powers: np.ndarray) -> StoredMatrix:
    """D^-1 A D for D = 2^powers."""
    csr = matrix.csr
    shifts = powers[csr.indices] - powers[row_indices(csr)]
    return rescaled_matrix(matrix, lambda: scaled(csr.data, shifts))


def scaled(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The values times 2^powers, which is exact short of overflow and underflow."""
    powers = np.clip(powers, -4000, 4000).astype(np.intc)
    if np.iscomplexobj(values):
        return np.ldexp(values.real, powers) + 1j * np.ldexp(values.imag, powers)
    return np.ldexp(values, powers)
