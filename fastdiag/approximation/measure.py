"""The mean spectral measure of a Hermitian matrix, roughly, from Lanczos on a sample of it."""

import numpy as np
import scipy.sparse as sp

from fastdiag.core import fixed_generator
from fastdiag.krylov import Lanczos
from fastdiag.matrix.base import Matrix
from fastdiag.runtime.execution import spread_out
from fastdiag_kernels.graph.neighbourhoods import growth

_NUMBERS = 12_000  # in the probes of a small matrix
_SEEDS = 4
_VISITS = 3000  # the fewest entries around each seed
SHARE = 0.03
_LEAST_SHARE = 0.007
_SHALLOW = 10
_FEW_ENTRIES = 2**16


class Measure:
    """A Jacobi matrix that grows on demand. `depth` of its steps do not feel the sample's edge."""

    def __init__(self, csr: sp.csr_array, probes: np.ndarray, depth: float) -> None:
        self.depth = depth
        self._lanczos = Lanczos(csr.dot, probes.astype(csr.dtype))

    @classmethod
    def of_whole(cls, matrix: Matrix) -> "Measure":
        n, count = matrix.n, max(_NUMBERS // matrix.n, 2)
        matrix.memory.reserve("the spectral measure", 32.0 * n, temporary=48.0 * n)
        probes = np.identity(n) if count >= n else _signs((n, count))
        return cls(matrix.csr, probes, np.inf)

    @classmethod
    def of_share(cls, matrix: Matrix) -> "Measure":
        """From balls that hold a fixed share of A."""
        return cls.of_sample(matrix, SHARE)

    @classmethod
    def of_sample(cls, matrix: Matrix, share: float = _LEAST_SHARE) -> "Measure":
        """From the inner rows of a few balls in the graph of A, which hold this share of A."""
        if matrix.nnz <= _FEW_ENTRIES:
            return cls.of_whole(matrix)
        csr, seen = matrix.csr, np.zeros(matrix.n, bool)
        balls, depths, visits = [], [], max(int(share * matrix.nnz / _SEEDS), _VISITS)
        for seed in spread_out(matrix.n, _SEEDS):
            queue, sizes = np.empty(visits, np.int64), np.empty((_VISITS // 16, 2))
            depths.append(growth(csr.indptr, csr.indices, seed, seen, queue, sizes))
            balls.append(queue[: int(sizes[depths[-1] - 1, 0])])
        if max(depths) < _SHALLOW and matrix.nnz < 4 * _FEW_ENTRIES:  # a small world has no samples
            return cls.of_whole(matrix)
        rows = np.sort(np.concatenate(balls))
        rows = rows[np.diff(rows, prepend=-1) > 0]
        inner = rows.searchsorted(np.concatenate([ball[: len(ball) // 3 + 1] for ball in balls]))
        probe = np.zeros(len(rows))
        probe[inner] = _signs(inner.shape)
        return cls(matrix.principal(rows), probe, 0.6 * min(depths))

    def rule(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """Gauss nodes, and as rows the orthonormal polynomials there times the weights' roots."""
        self._lanczos.extend(steps)
        return self._lanczos.eigenpairs(steps)

    def jacobi(self, steps: int) -> np.ndarray:
        """The alphas and the betas of this many steps, or of fewer if the measure has few atoms."""
        self._lanczos.extend(steps)
        return np.array([self._lanczos.alphas[:steps], self._lanczos.betas[:steps]])


def _signs(shape: tuple[int, ...]) -> np.ndarray:
    return np.sign(fixed_generator().random(shape) - 0.5)
