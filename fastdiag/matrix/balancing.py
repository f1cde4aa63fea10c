"""Matrices similar to A, or with its eigenvalues, whose norm says more about its spectrum."""

import bisect

import numpy as np
import scipy.sparse as sp

from fastdiag.matrix.base import StoredMatrix
from fastdiag.matrix.stored import stored_matrix
from fastdiag_kernels.balance import relax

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
    exponents = np.frexp(np.abs(csr.data))[1].astype(np.int64)
    top = exponents.max(where=_rows(csr) != csr.indices, initial=floor)
    levels, powers = range(floor, top - gain + 1), np.zeros(matrix.n, np.int64)

    def reaches(level: int) -> bool:
        powers[:] = 0
        return relax(csr.indptr, csr.indices, exponents - level, _SWEEPS, powers)

    if not levels or not reaches(levels[-1]):
        return None
    reaches(levels[bisect.bisect(levels[:-1], False, key=reaches)])
    return powers


def balanced(matrix: StoredMatrix, powers: np.ndarray) -> StoredMatrix:
    csr = matrix.csr
    data = scaled(csr.data, powers[csr.indices] - powers[_rows(csr)])
    return stored_matrix(sp.csr_array((data, csr.indices, csr.indptr), shape=csr.shape))


def strong_components(csr: sp.csr_array) -> tuple[int, np.ndarray]:
    """How many the pattern has, and that of each row."""
    from scipy.sparse.csgraph import connected_components  # slow to import

    pattern = sp.csr_array((np.ones(csr.nnz), csr.indices.copy(), csr.indptr.copy()), csr.shape)
    return connected_components(pattern, connection="strong")


def decoupled(matrix: StoredMatrix) -> StoredMatrix | None:
    """The diagonal blocks of a matrix that can be made block triangular, which no cycle leaves."""
    csr = matrix.csr
    blocks = strong_components(csr)[1]
    inside = blocks[_rows(csr)] == blocks[csr.indices]
    if inside.all():
        return None
    return stored_matrix(sp.csr_array((csr.data * inside, csr.indices, csr.indptr), csr.shape))


def scaled(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The values times 2^powers, which is exact short of overflow and underflow."""
    powers = np.clip(powers, -4000, 4000).astype(np.intc)
    if np.iscomplexobj(values):
        return np.ldexp(values.real, powers) + 1j * np.ldexp(values.imag, powers)
    return np.ldexp(values, powers)


def _rows(csr: sp.csr_array) -> np.ndarray:
    return np.repeat(np.arange(csr.shape[0], dtype=csr.indices.dtype), np.diff(csr.indptr))
