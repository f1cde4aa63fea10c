"""Eigenpairs of a Hermitian matrix judged by their own residual, entry by entry.

That is far closer than the norm of A allows where A is graded, as by penalty rows, and where f is
steep at a few eigenvalues only.
"""

import numpy as np
import scipy.linalg

from fastdiag.core import EPS, safety
from fastdiag.matrix.base import Matrix

_GRADED = 1e3


def is_graded(array: np.ndarray) -> bool:
    sizes = np.abs(array).max(axis=1)
    return bool(sizes.max() > _GRADED * sizes.min(where=sizes > 0, initial=np.inf))


def eigenpairs(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From the singular values of a Cholesky factor with the large rows first.

    Unlike those of A itself, they keep the small eigenvalues. A gets the sign of its largest
    diagonal entry, and about the least shift that makes it definite.
    """
    if not is_graded(array):
        return np.linalg.eigh(array)
    diagonal = array.diagonal().real
    order = np.argsort(-np.abs(diagonal), kind="stable")
    sign, shift = np.sign(diagonal[order[0]]) or 1.0, 0.0
    ordered, least = sign * array[np.ix_(order, order)], np.abs(array[array != 0]).min()
    while True:
        try:
            factor = scipy.linalg.cholesky(ordered + shift * np.identity(len(array)))
            break
        except np.linalg.LinAlgError:
            shift = max(16 * shift, least)
    if np.isrealobj(factor):  # Jacobi's method is the most accurate, but scipy has no complex one
        roots, _, vectors, units, *_ = scipy.linalg.lapack.dgejsv(factor, joba=2, jobu=3, jobr=0)
        roots *= units[0] / units[1]
    else:
        vectors, roots, _ = scipy.linalg.svd(factor.conj().T, lapack_driver="gesvd")
    return sign * (roots**2 - shift), vectors[np.argsort(order)]


class Residual:
    """In the basis of the eigenvectors, A is their eigenvalues plus at most `rest`.

    `noise` says how far that can move each eigenvalue.
    """

    def __init__(self, matrix: Matrix, eigenvalues: np.ndarray, vectors: np.ndarray) -> None:
        self.eigenvalues, self.vectors, self._sizes = eigenvalues, vectors, np.abs(vectors)
        self._gaps = np.abs(eigenvalues - eigenvalues[:, None])
        overlaps = vectors.conj().T @ vectors
        rest = vectors.conj().T @ matrix.multiply(vectors)
        rest -= overlaps * (eigenvalues / 2 + eigenvalues[:, None] / 2)
        # Rounding errors add up like a random walk, or else are relative to the sum itself.
        sizes, squares = abs(matrix.csr), self._sizes**2
        unit = sizes.max() or 1.0
        walk = unit * np.sqrt(squares.T @ ((sizes / unit).power(2) @ squares) + 1e-300)
        walk += np.sqrt(squares.T @ squares) * np.minimum.outer(abs(eigenvalues), abs(eigenvalues))
        rounding = 2 * EPS * np.minimum(self._sizes.T @ (sizes @ self._sizes), 2 * walk)
        self._rest = safety.EIGENPAIRS * (np.abs(rest) + rounding + matrix.defect)
        self._skew = (
            np.abs(overlaps - np.identity(matrix.n)) + 2 * EPS * self._sizes.T @ self._sizes
        )
        shifts = self._rest * np.fmin(self._rest / self._gaps, 1)
        self.noise = np.maximum(shifts.sum(axis=1), 1e-300)

    def errors(self, values: np.ndarray, play: np.ndarray, trace: bool) -> np.ndarray:
        """Of the entries of f(A): to first order, `rest` times the divided differences of f.

        For a `trace` they are those in the basis of the eigenvectors.
        """
        steps = np.abs(values - values[:, None]) + play + play[:, None]
        turns = self._rest / np.maximum(self._gaps, self.noise + self.noise[:, None])
        errors = steps * turns + self._skew * (np.abs(values) + np.abs(values[:, None]))
        twice = errors @ (turns * (turns < 1e-3) + self._skew)  # by way of a far larger value
        errors += twice + twice.T
        errors += np.diag(play + 16 * EPS * np.abs(values))
        return errors if trace else self._sizes @ errors @ self._sizes.T
