"""Triangular factors of a positive definite matrix, with their backward error."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from fastdiag.core.limits import EPS
from fastdiag_kernels.levels import fill_band


class Factor(NamedTuple):
    """The exact factors of some A + E.

    `backward` bounds the norm of |E| once A is scaled to a unit diagonal. It follows from
    |E| <= (w + 2) u |L| |U|, the usual bound of Gaussian elimination, where u is the unit roundoff
    and w is the length of the longest row of L.
    """

    pivots: np.ndarray
    backward: float
    size: int
    solve: Callable[[np.ndarray], np.ndarray]


def not_definite(reason: str) -> ValueError:
    return ValueError(f"A is not positive definite, as f = log requires: {reason}")


_BAD_PIVOT = "its factorisation meets a pivot that is not positive, so it is singular or indefinite"


def banded(csr: sp.csr_array, bandwidth: int, place: np.ndarray | None) -> Factor:
    """LAPACK's Cholesky factor, with row i moved to ``place[i]``."""
    n = csr.shape[0]
    place = np.arange(n, dtype=np.int32) if place is None else place
    band = np.zeros((n, bandwidth + 1), csr.dtype)
    fill_band(csr.indptr, csr.indices, csr.data, place, band)
    try:
        lower = scipy.linalg.cholesky_banded(band.T, True, lower=True, check_finite=False)
    except np.linalg.LinAlgError:
        raise not_definite(_BAD_PIVOT) from None

    def solve(vectors: np.ndarray) -> np.ndarray:
        moved = np.empty(vectors.shape, vectors.dtype, order="F")
        moved[place] = vectors
        return scipy.linalg.cho_solve_banded((lower, True), moved, True, check_finite=False)[place]

    # The rows of the scaled L have norm 1, so no entry of |L| |L^H| is above 1.
    backward = _rounding(bandwidth + 1, csr) * min(2 * bandwidth + 1, n)
    return Factor(_positive(lower[0].real ** 2), backward, band.size, solve)


def sparse(csr: sp.csr_array, diagonal: np.ndarray) -> Factor:
    """SuperLU's factors in a minimum degree order, with every pivot on the diagonal."""
    from scipy.sparse.linalg import splu

    # The rows of a Hermitian matrix are the conjugates of its columns.
    arrays = np.conj(csr.data), csr.indices.astype(np.int32), csr.indptr.astype(np.int32)
    try:
        lu = splu(
            sp.csc_array(arrays, shape=csr.shape),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0.0,
            options={"SymmetricMode": True, "Equil": False},
        )
    except RuntimeError as error:
        if "singular" not in str(error):
            raise MemoryError(f"SuperLU could not factorise A: {error}") from error
        raise not_definite(_BAD_PIVOT) from None
    if not np.array_equal(lu.perm_r, lu.perm_c):  # only a pivot of 0 makes it leave the diagonal
        raise not_definite(_BAD_PIVOT)
    lower, upper = lu.L, lu.U
    pivots = _positive(upper.diagonal().real)
    scaling = np.empty(len(diagonal))
    scaling[lu.perm_c] = diagonal**-0.5
    longest = int(np.diff(upper.indptr).max())
    backward = _rounding(longest, csr) * _product_norm(lower, upper, scaling)
    return Factor(pivots, backward, lower.nnz, lu.solve)


def _product_norm(lower: sp.csc_array, upper: sp.csc_array, scaling: np.ndarray) -> float:
    """A bound on the 2-norm of S |L| |U| S, where S holds `scaling` on its diagonal."""
    left, right = (
        sp.csc_array((np.abs(part.data), part.indices, part.indptr), shape=part.shape)
        for part in (lower, upper)
    )
    by_rows, by_columns = left @ (right @ scaling), right.T @ (left.T @ scaling)
    return float((scaling * np.maximum(by_rows, by_columns)).max())


def _rounding(terms: int, csr: sp.csr_array) -> float:
    """The relative error of an inner product and a division; complex arithmetic doubles it."""
    return (terms + 2) * EPS * (1.0 if csr.dtype.kind == "c" else 0.51)


def _positive(pivots: np.ndarray) -> np.ndarray:
    if not (pivots > 0).all():
        raise not_definite(_BAD_PIVOT)
    return pivots
