"""The null space of a Hermitian matrix A, and the way from a grounded matrix B back to A.

B is A with the diagonal raised in one row for each null vector. With P the projector off the null
space, the pseudoinverse of A is P B^-1 P.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.stored import checked_vectors

_OUTLIER = 8  # tuned: how far the rounding of one row sum may exceed the usual
_NEARLY_NULL = 1e-5  # beside the norm of A; what remains enters the error


class NullSpace:
    """Its orthonormal vectors are the columns of `basis`, each cut into the `parts` of A.

    Attributes
    ----------
    ground, rows
        What B adds to the diagonal, and where that is not 0.
    slack
        By how much each row of A may differ from one that has exactly this null space.
    logarithm
        The log determinant of B, less the log of the product of the nonzero eigenvalues of A.
    """

    def __init__(
        self,
        matrix: Matrix,
        basis: np.ndarray,
        parts: np.ndarray,
        rows: np.ndarray,
        slack: np.ndarray | float,
    ) -> None:
        (n, width), diagonal = basis.shape, matrix.diagonal.real
        self.basis, self.parts, self.rows, self.slack = basis, parts, rows, slack
        columns = (parts[:, None] * width + np.arange(width)).ravel()
        self._vectors = sp.csr_array(
            (basis.ravel(), columns, np.arange(0, width * n + 1, width, dtype=np.int64))
        )
        self.ground = np.zeros(n)
        self.ground[rows] = np.where(
            diagonal[rows] != 0, diagonal[rows], np.abs(diagonal).max() or 1
        )
        minors = np.linalg.slogdet(basis[rows].reshape(-1, width, width))[1]
        self.logarithm = float(np.log(np.abs(self.ground[rows])).sum() + 2 * minors.sum())

    def project(self, vectors: np.ndarray) -> np.ndarray:
        return vectors - self._vectors @ (self._vectors.conj().T @ vectors)

    def spread(self, errors: np.ndarray) -> np.ndarray:
        """Bounds on a vector's entries after `project`, from those before it."""
        sizes = abs(self._vectors)
        return errors + sizes @ (sizes.T @ errors)

    def correction(self, solved: np.ndarray, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
        """These entries of P B^-1 P - B^-1, from ``solved = B^-1 basis``."""
        half, basis = (solved + self.project(solved)) / 2, self.basis
        terms = basis[rows] * half[cols].conj() + half[rows] * basis[cols].conj()
        return -terms.sum(axis=1) * (self.parts[rows] == self.parts[cols])


def null_space(matrix: Matrix, given: ArrayLike | None, expected: bool = True) -> NullSpace | None:
    """The caller's null space, or else the constants on each component whose rows add up to 0.

    `expected` says that the caller has asked to leave out a null space, as with ``"pinv"``.
    """
    if given is not None:
        return _given(matrix, given)
    return _of_components(matrix, expected) if matrix.hermitian else None


def _of_components(matrix: Matrix, expected: bool) -> NullSpace | None:
    csr, ones = (matrix.original or matrix).csr, np.ones(matrix.n)
    matrix.memory.require("the search for a null space", matrix.nbytes + 80.0 * matrix.n)
    sums, sizes = csr @ ones, abs(csr) @ ones
    noise = 2 * np.sqrt(np.diff(csr.indptr) + 1) * sizes  # of a row sum, in units of eps
    if (np.abs(sums) > matrix.eps * noise).all():
        return None
    count, parts = matrix.pattern.components

    def totals(terms: np.ndarray) -> np.ndarray:
        return np.bincount(parts, terms, count)

    closed = totals(np.abs(sums) - EPS * noise) <= 0  # singular even in double precision
    if matrix.eps > EPS:
        # A narrower dtype may hold a definite matrix exactly. So its rounding must explain each
        # row's sum. Unless a null space is expected, the sums must also cancel as roundings do.
        rounded = totals(np.abs(sums) - matrix.eps * noise) <= 0
        rounded &= totals(np.abs(sums) > _OUTLIER * matrix.eps * noise) == 0
        drift = np.maximum(totals(sums.real * np.sign(csr.diagonal().real)), abs(totals(sums.imag)))
        closed |= rounded & (expected | (drift <= 2 * matrix.eps * np.sqrt(totals(sizes**2))))
    if not closed.any():
        return None
    # The row with the most weight keeps the grounded matrix best conditioned.
    by_weight = np.lexsort((np.abs(np.arange(matrix.n) - matrix.n * 0.55), -sizes, parts))
    members = np.bincount(parts)
    rows = by_weight[np.cumsum(members) - members][closed]
    basis = (closed / np.sqrt(members))[parts, None]
    return NullSpace(matrix, basis, parts.astype(np.int64), rows, np.abs(sums) * closed[parts])


def _given(matrix: Matrix, given: ArrayLike) -> NullSpace | None:
    n, array = matrix.n, checked_vectors(given, matrix.n, "null")
    array = array[:, None] if array.ndim == 1 else array
    if not matrix.hermitian:
        raise ValueError("null is for a Hermitian A, and this A is not")
    if not array.size:
        return None
    basis, sizes, _ = np.linalg.svd(array / np.abs(array).max(axis=0).clip(1e-300), False)
    if array.shape[1] > n or not sizes[-1] > 1e-10 * sizes[0]:
        raise ValueError("the columns of null must be linearly independent, and they are not")
    if np.iscomplexobj(basis) and not matrix.is_complex:  # a real A has real null vectors
        basis = np.linalg.svd(np.hstack([basis.real, basis.imag]), False)[0][:, : len(sizes)]
    residual = float(np.linalg.norm(matrix.csr @ basis))
    norm = max(map(abs, matrix.surrogate.survey.gershgorin))
    if residual > _NEARLY_NULL * norm:
        raise ValueError(
            f"null does not span a null space: A times its unit vectors has norm {residual:.2g}"
        )
    rows = scipy.linalg.qr(basis.T, mode="r", pivoting=True)[1][: len(sizes)]
    return NullSpace(matrix, basis, np.zeros(n, np.int64), rows, 2 * residual)
