"""The Arnoldi iteration, by classical Gram-Schmidt with one reorthogonalisation.

It keeps the whole basis V and the Hessenberg matrix H with A V_k = V_k+1 H (Golub and Van Loan,
section 10.5). For a Hermitian A it is Lanczos with full reorthogonalisation.
"""

from collections.abc import Callable

import numpy as np

from fastdiag.krylov.lanczos import is_breakdown, norm
from fastdiag.runtime import execution


class Arnoldi:
    """The iteration from one start vector, for at most `most` steps.

    Attributes
    ----------
    basis
        Its first rows are the orthonormal vectors.
    hessenberg
        Of shape (steps + 1, steps). A last entry of 0 marks an invariant subspace.
    """

    def __init__(
        self, multiply: Callable[[np.ndarray], np.ndarray], start: np.ndarray, most: int
    ) -> None:
        self._multiply, self._most = multiply, most
        self.basis, self.hessenberg = start[None] / norm(start), np.zeros((1, 0), start.dtype)

    @property
    def steps(self) -> int:
        return self.hessenberg.shape[1]

    def extend(self, steps: int) -> None:
        """Go on to this many steps, or to an invariant subspace."""
        done, basis = self.steps, self.basis
        if len(basis) <= steps:
            shape = min(2 * steps, self._most) + 1, basis.shape[1]
            basis, basis[: done + 1] = np.empty(shape, basis.dtype), basis[: done + 1]
        self.basis, self.hessenberg = basis, np.pad(self.hessenberg, [(0, steps - done)] * 2)
        for k in range(done, steps):
            execution.checkpoint()
            image = self._multiply(basis[k])
            size = max(norm(image), np.abs(self.hessenberg).max())
            self.hessenberg[: k + 1, k] = self._orthogonalise(image, k + 1)
            beta = norm(image)
            if k + 1 == len(image) or is_breakdown(image, beta, size, basis[: k + 1]):
                self.hessenberg = self.hessenberg[: k + 2, : k + 1]
                return
            self.hessenberg[k + 1, k], basis[k + 1] = beta, image / beta

    def restart(self, vector: np.ndarray) -> None:
        """Leave an invariant subspace in the direction of this vector."""
        self._orthogonalise(vector, self.steps)
        self.basis[self.steps] = vector / norm(vector)

    def _orthogonalise(self, vector: np.ndarray, count: int) -> np.ndarray:
        """Remove in place the parts along the first `count` vectors, and return their sizes."""
        rows, total = self.basis[:count], np.zeros(count, vector.dtype)
        for _ in range(2):
            shares = (rows @ vector.conj()).conj()
            vector -= shares @ rows
            total += shares
        return total
