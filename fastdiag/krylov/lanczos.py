"""The Lanczos iteration for a Hermitian matrix, without reorthogonalisation.

It keeps two vectors and the tridiagonal matrix T of A V_k = V_k T + beta_k v_k+1 e_k^T (Golub and
Van Loan, section 10.1). In floating point V loses its orthogonality, and converged Ritz values
repeat, but that relation still holds up to rounding.
"""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg

from fastdiag.core import EPS
from fastdiag.runtime import execution


def norm(vector: np.ndarray) -> float:
    """The 2-norm, free of overflow and underflow."""
    return float(scipy.linalg.norm(np.ravel(vector), check_finite=False))


def is_breakdown(
    residual: np.ndarray, beta: float, norm_of_a: float, basis: Sequence[np.ndarray] | np.ndarray
) -> bool:
    """Whether the `residual` of a step, of norm `beta`, is only rounding error.

    The subspace is then invariant. Rounding errors arise in the rows where the `basis` vectors are
    nonzero. A tiny residual that lies elsewhere comes from a graded matrix, such as one with
    penalty rows, and must be followed. Both thresholds are heuristic.
    """
    tiny = beta <= 8 * EPS * norm_of_a
    return tiny and bool((np.abs(residual) <= 1e-8 * norm_of_a * np.abs(basis).sum(axis=0)).all())


class Lanczos:
    """The Lanczos iteration from one start vector.

    `multiply` returns A times a vector as a new array, which the iteration overwrites.

    Attributes
    ----------
    alphas, betas
        The diagonal of T, and the entry below each. A last beta of 0 marks an invariant subspace.
    """

    def __init__(self, multiply: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> None:
        self._multiply, self._norm_of_a = multiply, 0.0
        self._previous, self._current = np.zeros_like(start), start / norm(start)
        self.alphas: list[float] = []
        self.betas: list[float] = []

    @property
    def is_exhausted(self) -> bool:
        """Whether the iteration has found an invariant subspace."""
        return bool(self.betas) and not self.betas[-1]

    def step(self) -> np.ndarray:
        """Add one row to T, and return the basis vector of that row."""
        execution.checkpoint()
        current, beta = self._current, self.betas[-1] if self.betas else 0.0
        image = self._multiply(current)
        image -= beta * self._previous
        alpha = float(np.vdot(current, image).real)
        image -= alpha * current
        self._norm_of_a, beta = max(self._norm_of_a, abs(alpha) + beta), norm(image)
        if is_breakdown(image, beta, self._norm_of_a, [self._previous, current]):
            beta = 0.0
        else:
            image /= beta
        self.alphas.append(alpha)
        self.betas.append(beta)
        self._previous, self._current = current, image
        return current

    def extend(self, steps: int) -> int:
        """Go on to this many steps, or to an invariant subspace. Return the steps taken so far."""
        while len(self.alphas) < steps and not self.is_exhausted:
            self.step()
        return len(self.alphas)

    def eigenpairs(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The Ritz values and the eigenvectors of T after this many steps, or after the last."""
        diagonal = np.array(self.alphas[:steps])
        off_diagonal = np.array(self.betas[: len(diagonal) - 1])
        if len(diagonal) > 32:
            try:
                return scipy.linalg.eigh_tridiagonal(diagonal, off_diagonal)
            except np.linalg.LinAlgError:
                pass  # the fast driver may fail on repeated Ritz values
        return np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal, -1))

    def extremes(self, steps: int) -> np.ndarray:
        """The least and the greatest Ritz value after this many steps."""
        if steps <= 1:
            return np.array([self.alphas[0]] * 2)
        unit = max(map(abs, self.alphas + self.betas))  # bisection squares the entries
        bands = np.divide(self.alphas[:steps], unit), np.divide(self.betas[: steps - 1], unit)
        bisect = scipy.linalg.eigvalsh_tridiagonal
        return unit * np.concatenate([bisect(*bands, "i", (k, k)) for k in (0, steps - 1)])
