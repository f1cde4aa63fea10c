"""A matrix that is to be factorised, with what is known of it beforehand."""

import numpy as np
import scipy.sparse as sp

from fastdiag.core.csr import frozen, with_data
from fastdiag.core.lazy import cached_property
from fastdiag.core.limits import EPS
from fastdiag.factorization.nullspace import NullSpace
from fastdiag.matrix.base import Matrix, transposed
from fastdiag_kernels.frontal.scaling import equilibrate

_GRADED = 2.0**6  # a spread of the scales, from which on it pays to look for better ones


class System:
    """A - pole I, with the diagonal raised in the rows that ground its null space, if it has one.

    Attributes
    ----------
    floor
        A proven lower bound on its least singular value, or 0. The caller may know one.
    """

    def __init__(
        self,
        matrix: Matrix,
        pole: complex = 0.0,
        spectrum: tuple[float, float] | None = None,
        null: NullSpace | None = None,
        floor: float = 0.0,
    ) -> None:
        pole = pole if pole.imag else pole.real
        self.matrix, self.pole, self.null, self.n = matrix, pole, null, matrix.n
        self.csr, self.spectrum = matrix.csr, spectrum
        if pole or null:
            added = null.ground if null else np.full(self.n, -pole)
            self.csr = frozen(sp.csr_array(self.csr + sp.diags_array(added)))
        self.hermitian = matrix.hermitian and not pole.imag
        self.symmetric = matrix.hermitian and not matrix.is_complex
        self.is_complex = matrix.is_complex or bool(pole.imag)
        self.floor = 0.0 if null else max(_floor(matrix, pole, spectrum), floor)

    @cached_property
    def diagonal(self) -> np.ndarray:
        return self.matrix.diagonal if self.csr is self.matrix.csr else self.csr.diagonal()

    @cached_property
    def transposed(self) -> sp.csr_array:
        if self.symmetric:
            return self.csr
        if self.csr is self.matrix.csr and not self.hermitian:
            return self.matrix.derived(transposed)
        return frozen(self.csr.conj() if self.hermitian else sp.csr_array(self.csr.T))

    @cached_property
    def sign(self) -> int:
        """1 if it may be positive definite, -1 if negative definite, and else 0."""
        if not self.hermitian:
            return 0
        return int(self.diagonal.real.min() > 0) - int(self.diagonal.real.max() < 0)

    def project(self, vectors: np.ndarray) -> np.ndarray:
        """Off the null space, if there is one."""
        return self.null.project(vectors) if self.null else vectors

    def multiply(self, vectors: np.ndarray, transposed: bool = False) -> np.ndarray:
        """The product with the system, with any skew part that intake removed from A."""
        if self.matrix.original is None:
            return (self.transposed if transposed else self.csr) @ vectors
        csr = self.matrix.original.csr
        added = self.null.ground[:, None] if self.null else -self.pole
        return (csr.T if transposed else csr) @ vectors + added * vectors

    def residual(self, given: np.ndarray, solved: np.ndarray, transposed: bool) -> np.ndarray:
        """The residual for the caller's A in long doubles. It ignores a null space."""
        csr = (self.matrix.original or self.matrix).csr
        long = solved.astype(np.result_type(solved, np.longdouble))
        image = (csr.T if transposed else csr) @ long
        return (given - image + self.pole * long).astype(solved.dtype)

    def unit_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Powers of two for the rows and the columns, which bring the diagonal near 1."""
        scales = np.ldexp(1.0, -(np.frexp(self.diagonal.real)[1] >> 1))
        return (scales if self.sign > 0 else -scales), scales

    @cached_property
    def balanced_scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Powers of two that bring the largest entry of each row and each column near 1.

        Many do. Those with the greatest product give the greatest determinant, and are the best.
        """
        found = [self._equilibrated(np.ones(self.n), np.ones(self.n))]
        if any(scales.max() > _GRADED * scales.min() for scales in found[0]):
            found.append(self._equilibrated(*_geometric_scales(self.csr, self.symmetric)))
        return max(found, key=lambda pair: sum(int(np.frexp(one)[1].sum()) for one in pair))

    def _equilibrated(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        equilibrate(self.csr.indptr, self.csr.indices, self.csr.data, left, right)
        return (right if self.symmetric else left), right

    def skew(self, left: np.ndarray, right: np.ndarray) -> np.ndarray | float:
        """The scaled row sums of the skew part that intake removed, or what serves as them."""
        if self.matrix.removed is None:
            return self.matrix.defect and self.matrix.defect * np.abs(left * right)
        return np.abs(left) * (self.matrix.removed @ right)

    @property
    def perturbation(self) -> np.ndarray | float:
        """For each row, how far `multiply` may still be from the matrix that the caller means."""
        slack = self.null.slack if self.null else 0.0
        return slack + (self.matrix.defect if self.matrix.original is None else 0.0)


def _geometric_scales(csr: sp.csr_array, symmetric: bool) -> list[np.ndarray]:
    """Near those of Curtis and Reid, which bring the logs of all entries nearest to 0."""
    pattern = with_data(csr, np.ones(csr.nnz))
    logs = with_data(csr, np.log2(np.abs(csr.data).clip(1e-300)))
    ones = np.ones(csr.shape[0])
    across, down, right = logs @ ones, logs.T @ ones, 0 * ones
    in_row, in_column = (pattern @ ones).clip(1), (pattern.T @ ones).clip(1)
    for _ in range(40):
        left = -(across + pattern @ right) / in_row
        right = -(down + pattern.T @ left) / in_column
    powers = [(left + right) / 2] * 2 if symmetric else [left, right]
    return [2.0 ** one.round().clip(-300, 300) for one in powers]


def _floor(matrix: Matrix, pole: complex, spectrum: tuple[float, float] | None) -> float:
    stored = matrix.surrogate
    low, high = stored.survey.gershgorin
    size = max(abs(low), abs(high)) + abs(pole)
    if matrix.hermitian:
        slack = (stored.survey.longest_row + 8) * EPS * size
        low, high = low - slack, high + slack
        if spectrum:
            low, high = max(low, spectrum[0]), min(high, spectrum[1])
        return float(np.hypot(max(low - pole.real, pole.real - high, 0), pole.imag))
    margins = stored.margins
    sizes = np.abs(margins.diagonal - pole) * (1 - 2 * (stored.longest_line + 8) * EPS)
    # Dominance by rows bounds the inverse's maximum norm, by columns its 1-norm, and by their mean
    # its 2-norm, as Varah and Johnson have shown.
    one_sided = max((sizes - margins.row).min(), (sizes - margins.column).min())
    return float(
        max(one_sided / matrix.n**0.5, (sizes - margins.row / 2 - margins.column / 2).min())
    )
