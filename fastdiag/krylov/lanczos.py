"""The Lanczos iteration for a Hermitian matrix, without reorthogonalisation.

It keeps two vectors and the tridiagonal matrix T (Golub and Van Loan, section 10.1).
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
    rest: np.ndarray, length: float, size: float, basis: Sequence[np.ndarray] | np.ndarray
) -> bool:
    """Whether the next basis vector is only the rounding of a matrix of this `size`.

    Rounding lies where the basis does. A tiny vector that lies elsewhere comes from a graded
    matrix, such as one with penalty rows, and must be followed.
    """
    tiny = length <= 8 * EPS * size
    return tiny and bool((np.abs(rest) <= 1e-8 * size * np.abs(basis).sum(axis=0)).all())


class Lanczos:
    """The iteration from one start vector.

    Attributes
    ----------
    alphas, betas
        The diagonal of T, and the entry below each. A last beta of 0 marks an invariant subspace.
    """

    def __init__(self, multiply: Callable[[np.ndarray], np.ndarray], start: np.ndarray) -> None:
        self._multiply, self._size = multiply, 0.0
        self._previous, self._current = np.zeros_like(start), start / norm(start)
        self.alphas: list[float] = []
        self.betas: list[float] = []

    @property
    def is_exhausted(self) -> bool:
        return bool(self.betas) and not self.betas[-1]

    def step(self) -> np.ndarray:
        """Add one row to T, and return the basis vector of that row."""
        execution.checkpoint()
        current, beta = self._current, self.betas[-1] if self.betas else 0.0
        image = self._multiply(current)
        image -= beta * self._previous
        alpha = float(np.vdot(current, image).real)
        image -= alpha * current
        self._size, beta = max(self._size, abs(alpha) + beta), norm(image)
        if is_breakdown(image, beta, self._size, [self._previous, current]):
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
        beside = np.array(self.betas[: len(diagonal) - 1])
        if len(diagonal) > 32:
            try:
                return scipy.linalg.eigh_tridiagonal(diagonal, beside)
            except np.linalg.LinAlgError:
                pass  # the fast driver may fail on repeated Ritz values
        return np.linalg.eigh(np.diag(diagonal) + np.diag(beside, -1))

    def extremes(self, steps: int) -> np.ndarray:
        """The least and the greatest Ritz value after this many steps."""
        if steps <= 1:
            return np.array([self.alphas[0]] * 2)
        unit = max(map(abs, self.alphas + self.betas))  # bisection squares the entries
        bands = np.divide(self.alphas[:steps], unit), np.divide(self.betas[: steps - 1], unit)
        bisect = scipy.linalg.eigvalsh_tridiagonal
        return unit * np.concatenate([bisect(*bands, "i", (k, k)) for k in (0, steps - 1)])
