"""The Arnoldi iteration, by classical Gram-Schmidt with one reorthogonalisation.

It keeps the whole basis V and the Hessenberg matrix H with A V_k = V_{k+1} H (Golub and Van Loan,
section 10.5). For a Hermitian A it is Lanczos with full reorthogonalisation.
"""

from collections.abc import Callable

import numpy as np

from fastdiag.krylov.lanczos import is_breakdown, norm
from fastdiag.runtime import execution


class Arnoldi:
    """The Arnoldi iteration from one start vector, for at most `max_steps` steps.

    `multiply` returns A times a vector as a new array, which the iteration overwrites.

    Attributes
    ----------
    basis
        The orthonormal vectors V, as its leading rows. The later rows are uninitialised.
    hessenberg
        The matrix H, of shape (steps + 1, steps). A last entry of 0 marks an invariant subspace.
    """

    def __init__(
        self, multiply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, max_steps: int
    ) -> None:
        self._multiply, self._max_steps = multiply, max_steps
        self.basis, self.hessenberg = start[None] / norm(start), np.zeros((1, 0), start.dtype)

    @property
    def steps(self) -> int:
        return self.hessenberg.shape[1]

    def extend(self, steps: int) -> None:
        """Go on to this many steps, or to an invariant subspace."""
        done = self.steps
        if len(self.basis) <= steps:
            filled, rows = self.basis[: done + 1], min(2 * steps, self._max_steps) + 1
            self.basis = np.empty((rows, filled.shape[1]), filled.dtype)
            self.basis[: done + 1] = filled
        basis, self.hessenberg = self.basis, np.pad(self.hessenberg, [(0, steps - done)] * 2)
        for k in range(done, steps):
            execution.checkpoint()
            image = self._multiply(basis[k])
            norm_of_a = max(norm(image), np.abs(self.hessenberg).max())
            self.hessenberg[: k + 1, k] = self._orthogonalise(image, k + 1)
            beta = norm(image)
            if k + 1 == len(image) or is_breakdown(image, beta, norm_of_a, basis[: k + 1]):
                self.hessenberg = self.hessenberg[: k + 2, : k + 1]
                return
            self.hessenberg[k + 1, k], basis[k + 1] = beta, image / beta

    def restart(self, vector: np.ndarray) -> None:
        """After a breakdown, orthonormalise `vector` and make it the next basis vector."""
        self._orthogonalise(vector, self.steps)
        self.basis[self.steps] = vector / norm(vector)

    def _orthogonalise(self, vector: np.ndarray, count: int) -> np.ndarray:
        """Project the first `count` basis vectors out of `vector`, and return the coefficients."""
        rows, total = self.basis[:count], np.zeros(count, vector.dtype)
        for _ in range(2):
            coefficients = (rows @ vector.conj()).conj()
            vector -= coefficients @ rows
            total += coefficients
        return total
