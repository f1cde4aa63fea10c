"""Balancing: a diagonal similarity D^-1 A D that makes the largest off-diagonal entry small.

The norm of the balanced matrix says more about the spectrum. D holds powers of 2, so the scaling is
exact. Whether all off-diagonal entries can be brought below 2^level is a system of difference
constraints on the exponents, which the Bellman-Ford algorithm solves. Bisection finds the lowest
such level. Unlike Osborne's balancing, which equalises the norms of rows and columns, this serves
triangular matrices too.
"""

import bisect

import numpy as np

from fastdiag.core.csr import row_indices
from fastdiag.matrix.base import StoredMatrix
from fastdiag.matrix.stored import rescaled_matrix
from fastdiag_kernels.matrix.balance import relax

_SWEEPS = 24  # of Bellman-Ford, after which a level counts as infeasible (tuned)


def balancing_powers(matrix: StoredMatrix, gain: int) -> np.ndarray | None:
    """The least p >= 0 that about minimises the largest off-diagonal |A[i, j]| 2^(p[j] - p[i]).

    The entries of a triangular matrix could be made arbitrarily small, so the level stops at about
    a quarter of the median nonzero diagonal entry. None if the largest off-diagonal entry would not
    fall by the factor 2^gain.
    """
    csr, diagonal = matrix.csr, np.abs(matrix.margins.diagonal)
    # Two early exits. `margins.row` has the off-diagonal absolute row sums, which bound the
    # entries. So its maximum must lie 2^gain above the lowest level, which is first bounded from
    # the least diagonal entry, as that is cheaper than the median.
    if matrix.margins.row.max() < 2**gain * (diagonal.min() / 8 if diagonal.any() else 1):
        return None
    lowest = np.frexp(np.median(diagonal[diagonal > 0]) / 8 if diagonal.any() else 0.5)[1]
    if np.frexp(matrix.margins.row.max())[1] - gain < lowest:
        return None
    matrix.memory.require("balancing A", 36.0 * matrix.nnz)
    exponents = np.frexp(np.abs(csr.data))[1].astype(np.int64)
    top = exponents.max(where=row_indices(csr) != csr.indices, initial=lowest)
    levels, powers = range(lowest, top - gain + 1), np.zeros(matrix.n, np.int64)

    def is_feasible(level: int) -> bool:
        """Whether a scaling brings the entries below 2^level. It is left in `powers`."""
        powers[:] = 0
        return relax(csr.indptr, csr.indices, exponents - level, _SWEEPS, powers)

    if not levels or not is_feasible(levels[-1]):
        return None
    # Solve once more at the lowest feasible level, which the bisection may not have tried last.
    is_feasible(levels[bisect.bisect(levels[:-1], False, key=is_feasible)])
    return powers


def balanced(matrix: StoredMatrix, powers: np.ndarray) -> StoredMatrix:
    """D^-1 A D for D = 2^powers."""
    csr = matrix.csr
    shifts = powers[csr.indices] - powers[row_indices(csr)]
    return rescaled_matrix(matrix, lambda: scaled(csr.data, shifts))


def scaled(values: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """The values times 2^powers, which is exact short of overflow and underflow."""
    powers = np.clip(powers, -4000, 4000).astype(np.intc)  # beyond the range of any double
    if np.iscomplexobj(values):
        return np.ldexp(values.real, powers) + 1j * np.ldexp(values.imag, powers)
    return np.ldexp(values, powers)
