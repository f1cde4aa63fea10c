"""Eigenpairs of a Hermitian matrix, and entrywise error estimates for f(A) from their residuals.

A matrix is *graded* if its rows differ greatly in size, as with penalty rows. The estimates are far
smaller than a bound from eps ||A|| for such an A, and where f is steep at a few eigenvalues only.
They rest on first-order perturbation theory: in the eigenbasis, a perturbation E changes entry
(i, j) of f(A) by E_ij f[l_i, l_j], a divided difference at the eigenvalues l_i and l_j (the
Daleckii-Krein formula).
"""

import numpy as np
import scipy.linalg

from fastdiag.core import EPS, safety
from fastdiag.matrix.base import Matrix

_GRADED = 1e3  # tuned: the ratio of row sizes above which a matrix counts as graded


def is_graded(array: np.ndarray) -> bool:
    """Whether the largest entries of the nonzero rows differ by more than `_GRADED`."""
    sizes = np.abs(array).max(axis=1)
    return bool(sizes.max() > _GRADED * sizes.min(where=sizes > 0, initial=np.inf))


def eigenpairs(array: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues, in no promised order, and the eigenvectors of a Hermitian array.

    A graded one takes the SVD of its Cholesky factor, with the large rows first. Unlike a reduction
    of A itself, that keeps the small eigenvalues accurate (Demmel and Veselic, 1992). For the
    factor to exist, A is multiplied by the sign of its largest diagonal entry, and gets about the
    least shift that makes it definite.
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
        sigma, _, vectors, scaling, *_ = scipy.linalg.lapack.dgejsv(factor, joba=2, jobu=3, jobr=0)
        sigma *= scaling[0] / scaling[1]
    else:
        vectors, sigma, _ = scipy.linalg.svd(factor.conj().T, lapack_driver="gesvd")
    return sign * (sigma**2 - shift), vectors[np.argsort(order)]


class Residual:
    """The residuals of computed eigenpairs (L, V), and the errors that follow from them.

    L is the diagonal matrix of the l_i. In the orthonormalised basis V, A is L + E. To first order,
    with G = V^H V,

        E = V^H A V - (G L + L G) / 2.

    `_coupling` estimates |E| and `_gram_error` estimates |G - I|, each with its own rounding.

    Attributes
    ----------
    noise
        The error of each eigenvalue: the sum over j of min(|E_ij|, |E_ij|^2 / |l_i - l_j|).
    """

    def __init__(self, matrix: Matrix, eigenvalues: np.ndarray, vectors: np.ndarray) -> None:
        self.eigenvalues, self.vectors, self._moduli = eigenvalues, vectors, np.abs(vectors)
        self._gaps = np.abs(eigenvalues - eigenvalues[:, None])
        overlaps = vectors.conj().T @ vectors
        residual = vectors.conj().T @ matrix.multiply(vectors)
        residual -= overlaps * (eigenvalues / 2 + eigenvalues[:, None] / 2)
        # The rounding of that residual: the lesser of the worst case |V|^T |A| |V|, and a random
        # walk of the same terms plus an error relative to the smaller eigenvalue.
        abs_A, squares = abs(matrix.csr), self._moduli**2
        scale = abs_A.max() or 1.0
        walk = scale * np.sqrt(squares.T @ ((abs_A / scale).power(2) @ squares) + 1e-300)
        walk += np.sqrt(squares.T @ squares) * np.minimum.outer(abs(eigenvalues), abs(eigenvalues))
        rounding = 2 * EPS * np.minimum(self._moduli.T @ (abs_A @ self._moduli), 2 * walk)
        self._coupling = safety.EIGENPAIRS * (np.abs(residual) + rounding + matrix.defect)
        computed = np.abs(overlaps - np.identity(matrix.n))
        self._gram_error = computed + 2 * EPS * self._moduli.T @ self._moduli
        shifts = self._coupling * np.fmin(self._coupling / self._gaps, 1)
        self.noise = np.maximum(shifts.sum(axis=1), 1e-300)

    def errors(self, values: np.ndarray, value_errors: np.ndarray, trace: bool) -> np.ndarray:
        """An estimate of the error in each entry of f(A), from f's `values` at the eigenvalues.

        In the eigenbasis, entry (i, j) has the first-order error

            |f_i - f_j| |E_ij| / |l_i - l_j| + |G - I|_ij (|f_i| + |f_j|),

        where the differences allow for `value_errors` and `noise`. A diagonal entry also has the
        error of f_i. For a `trace` this matrix M is returned, and otherwise |V| M |V|^T, which is
        in the original basis.
        """
        differences = np.abs(values - values[:, None]) + value_errors + value_errors[:, None]
        angles = self._coupling / np.maximum(self._gaps, self.noise + self.noise[:, None])
        sums = np.abs(values) + np.abs(values[:, None])
        errors = differences * angles + self._gram_error * sums
        # Second-order terms, by way of an eigenvalue where f is far larger.
        second_order = errors @ (angles * (angles < 1e-3) + self._gram_error)
        errors += second_order + second_order.T
        errors += np.diag(value_errors + 16 * EPS * np.abs(values))
        return errors if trace else self._moduli @ errors @ self._moduli.T
