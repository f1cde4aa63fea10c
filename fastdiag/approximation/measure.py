"""A rough approximation of the spectral density of a Hermitian matrix, as a Jacobi matrix.

Lanczos from a Rademacher vector gives the Jacobi matrix of a measure whose expectation is the
spectral density. For a large A it runs on the principal submatrix of a few *balls*: the vertices
within some distance of a seed in the graph of A. The measure only chooses nodes and polynomials, so
its error costs efficiency and never correctness.
"""

import numpy as np
import scipy.sparse as sp

from fastdiag.core import fixed_generator
from fastdiag.krylov import Lanczos
from fastdiag.matrix.base import Matrix
from fastdiag.runtime import spread_out
from fastdiag_kernels.graph.neighbourhoods import growth

# All of these are tuned.
_NUMBERS = 12_000  # the random numbers in the start vectors, if they cover all of A
_SEEDS = 4  # the number of balls
_VISITS = 3000  # the least budget of entries for each ball
SHARE = 0.03  # the share of A's entries in a large sample
_LEAST_SHARE = 0.007  # and in the default one
_SHALLOW = 10  # balls with fewer levels than this are mostly boundary
_FEW_ENTRIES = 2**16  # a matrix with no more entries is used whole


class Measure:
    """A spectral measure, whose Jacobi matrix is extended on demand.

    The columns of `probes` run through Lanczos as one long vector, which averages their measures.

    Attributes
    ----------
    depth
        About how many Lanczos steps are unaffected by the boundary of the sampled balls.
    """

    def __init__(self, csr: sp.csr_array, probes: np.ndarray, depth: float) -> None:
        self.depth = depth
        self._lanczos = Lanczos(csr.dot, probes.astype(csr.dtype))

    @classmethod
    def of_whole(cls, matrix: Matrix) -> "Measure":
        """The measure of all of A: from Rademacher vectors, or exact if A is tiny."""
        n, count = matrix.n, max(_NUMBERS // matrix.n, 2)
        matrix.memory.reserve("the spectral measure", 32.0 * n, temporary=48.0 * n)
        probes = np.identity(n) if count >= n else _rademacher((n, count))
        return cls(matrix.csr, probes, np.inf)

    @classmethod
    def of_share(cls, matrix: Matrix) -> "Measure":
        """The measure of a large sample, whose balls hold `SHARE` of the entries of A."""
        return cls.of_sample(matrix, SHARE)

    @classmethod
    def of_sample(cls, matrix: Matrix, share: float = _LEAST_SHARE) -> "Measure":
        """The measure of a few balls in the graph of A, which hold this share of its entries.

        The start vector covers the innermost third of each ball.
        """
        if matrix.nnz <= _FEW_ENTRIES:
            return cls.of_whole(matrix)
        csr, visited = matrix.csr, np.zeros(matrix.n, bool)
        balls, depths, visits = [], [], max(int(share * matrix.nnz / _SEEDS), _VISITS)
        for seed in spread_out(matrix.n, _SEEDS):
            queue, sizes = np.empty(visits, np.int64), np.empty((_VISITS // 16, 2))
            depths.append(growth(csr.indptr, csr.indices, seed, visited, queue, sizes))
            balls.append(queue[: int(sizes[depths[-1] - 1, 0])])
        if max(depths) < _SHALLOW and matrix.nnz < 4 * _FEW_ENTRIES:  # a small-world graph
            return cls.of_whole(matrix)
        rows = np.sort(np.concatenate(balls))
        rows = rows[np.diff(rows, prepend=-1) > 0]
        inner = rows.searchsorted(np.concatenate([ball[: len(ball) // 3 + 1] for ball in balls]))
        probe = np.zeros(len(rows))
        probe[inner] = _rademacher(inner.shape)
        return cls(matrix.principal(rows), probe, 0.6 * min(depths))

    def rule(self, steps: int) -> tuple[np.ndarray, np.ndarray]:
        """The Gauss rule of this many steps, as the eigenpairs of the Jacobi matrix.

        The eigenvalues are the nodes x_i. Entry (j, i) of the eigenvectors is +-sqrt(w_i) p_j(x_i),
        for the weights w_i and the orthonormal polynomials p_j.
        """
        self._lanczos.extend(steps)
        return self._lanczos.eigenpairs(steps)

    def jacobi(self, steps: int) -> np.ndarray:
        """The Lanczos alphas and betas, in two rows of length `steps`, or less on breakdown."""
        self._lanczos.extend(steps)
        return np.array([self._lanczos.alphas[:steps], self._lanczos.betas[:steps]])


def _rademacher(shape: tuple[int, ...]) -> np.ndarray:
    return np.sign(fixed_generator().random(shape) - 0.5)
