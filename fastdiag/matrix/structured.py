"""A `Toeplitz` as a `Matrix`, which builds its CSR arrays only if a method asks for them.

The matrix is held as `Runs`, its run-length encoded block diagonals. A *run* is a stretch that
repeats one block, so here each diagonal is one run. The offset of block (i, j) is j - i.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fastdiag.core import Memory, cached_property
from fastdiag.core.csr import frozen
from fastdiag.matrix.base import Matrix, StoredMatrix
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.stored import rounding_level, stored_matrix
from fastdiag.matrix.toeplitz import Toeplitz, constant_runs, runs_of

_SMALL = 64  # block rows up to which the matrix serves as its own surrogate (tuned)


class _Entries:
    """The CSR arrays of a Toeplitz matrix, built when the matrix or its pattern first needs them.

    As a separate object, it lets the pattern ask for them without a reference to the matrix.
    """

    def __init__(self, runs: Runs, memory: Memory) -> None:
        self._runs, self._memory = runs, memory

    @cached_property
    def csr(self) -> sp.csr_array:
        csr = frozen(self._runs.tocsr(self._memory.left, "use toeplitz_funm"))
        self._memory.held += csr.data.nbytes + csr.indices.nbytes
        return csr

    def index_arrays(self) -> tuple[np.ndarray, np.ndarray]:
        return self.csr.indices, self.csr.indptr


class ToeplitzMatrix(Matrix):
    """A block Toeplitz matrix. `runs` has one run on each diagonal, and `n` counts scalar rows.

    Unless `as_is`, A is replaced by its Hermitian part H if K = A - H is only rounding error:

        |k_ij| <= rounding_level * sqrt(s_i s_j),  where s_i is the sum of an interior row of |H|.

    An interior row is one that meets every diagonal, and `rounding_level` is 100 machine epsilons.
    The `defect`, the norm of the perturbation of A that error bounds must allow for, is then the
    largest interior row sum of |K|, which bounds ||K||_2.
    """

    has_entries = True
    runs: Runs

    def __init__(self, A: Toeplitz, memory: Memory | None = None, as_is: bool = False) -> None:
        runs = runs_of(A)
        offsets, blocks = _on_symmetric_offsets(runs)
        adjoints = blocks[::-1].conj().transpose(0, 2, 1)
        with np.errstate(over="ignore"):
            size, skew = _largest_row_sum(blocks), _largest_row_sum(blocks - adjoints) / 2
        if not np.isfinite(size):
            raise ValueError("the magnitudes in a row of A add up to infinity in double precision")
        roots = np.sqrt(np.abs(blocks / 2 + adjoints / 2).sum(axis=(0, 2)))
        noise = rounding_level(blocks.dtype) * np.outer(roots, roots)
        hermitian = bool((np.abs(blocks / 2 - adjoints / 2) <= noise).all()) and not as_is
        if skewed := hermitian and (blocks != adjoints).any():
            runs = constant_runs(runs.pattern.n, offsets, blocks / 2 + adjoints / 2)
        super().__init__(runs.size, blocks.dtype, hermitian, runs.nnz, memory)
        self.runs, self.defect = runs, skew if hermitian else 0.0
        self._entries = _Entries(runs, self.memory)
        if skewed:
            self.original = ToeplitzMatrix(A, memory, as_is=True)

    @property
    def csr(self) -> sp.csr_array:
        return self._entries.csr

    def _index_arrays(self) -> Callable[[], tuple[np.ndarray, np.ndarray]]:
        return self._entries.index_arrays

    @cached_property
    def offsets(self) -> np.ndarray:
        return self.runs.scalar_offsets()

    @cached_property
    def surrogate(self) -> StoredMatrix:
        """A small stored matrix whose Gershgorin-type bounds hold for A, whatever n is.

        It is A itself if that is small. Otherwise it is a block circulant with the blocks of A,
        whose offsets are renumbered consecutively in the same order. Each row and column of A, and
        of its Hermitian and skew parts, is part of one of the circulant's, so Gershgorin's bounds
        carry over. The diagonally scaled bounds do too: the circulant's magnitudes have a periodic
        Perron vector, and the same period bounds those of A.
        """
        small, blocks = self.runs, _without_wrapped(self.runs, self.hermitian)
        if small.pattern.n > max(len(blocks), _SMALL):
            count = len(blocks)
            offsets = np.arange(1 - count, count, dtype=np.int64)
            small = constant_runs(count, offsets, blocks[(offsets + count // 2) % count])
        # The bounds make a few temporary copies of it.
        needed = 4 * small.nnz * (self.dtype.itemsize + 4)
        self.memory.require("bounding the spectrum of A", needed)
        stored = stored_matrix(small.tocsr(np.inf))
        stored.defect += self.defect
        return stored

    def multiply(self, vectors: np.ndarray) -> np.ndarray:
        return self.runs.multiply(vectors)

    def principal(self, indices: np.ndarray) -> sp.csr_array:
        """A[indices, indices] for sorted indices, read from the diagonals without storing A."""
        size, cols = len(indices), np.add.outer(indices, self.offsets)
        places = indices.searchsorted(cols)
        inside = indices.take(places, mode="clip") == cols
        rows, places = np.nonzero(inside)[0], places[inside]
        data = self.runs.entries(indices[rows], indices[places])
        return sp.csr_array((data, places, rows.searchsorted(np.arange(size + 1))), (size, size))


def is_circulant(runs: Runs) -> bool:
    """Whether a Toeplitz matrix is circulant: the diagonals r > 0 and r - n have equal values."""
    offsets = runs.pattern.offsets
    below, above = offsets < 0, offsets > 0
    return np.array_equal(offsets[below] + runs.pattern.n, offsets[above]) and np.array_equal(
        runs.values[below], runs.values[above]
    )


def _largest_row_sum(blocks: np.ndarray) -> float:
    """The largest absolute row sum of the blocks, laid side by side."""
    return float(np.abs(blocks).sum(axis=(0, 2)).max())


def _on_symmetric_offsets(runs: Runs) -> tuple[np.ndarray, np.ndarray]:
    """The sorted union of the offsets, their negatives and 0, and the blocks on them, or zeros."""
    given = runs.pattern.offsets
    offsets = np.unique(np.concatenate([given, -given, [0]]))
    blocks = np.zeros((len(offsets), runs.block, runs.block), runs.values.dtype)
    blocks[np.searchsorted(offsets, given)] = runs.values
    return offsets, blocks


def _without_wrapped(runs: Runs, hermitian: bool) -> np.ndarray:
    """The blocks of `_on_symmetric_offsets`, less those that only wrap another diagonal around.

    No row or column meets both of the offsets r and r - n, which are called partners here. To count
    both would double Gershgorin's radius for a circulant. So the one farther from the main diagonal
    is dropped if its partner covers it, and the same holds for their negatives. A block covers an
    equal one, and in a Hermitian matrix also one whose entries are no larger in magnitude.
    """
    n, (offsets, blocks) = runs.pattern.n, _on_symmetric_offsets(runs)
    wrapped = offsets - n * np.sign(offsets)
    partner = np.minimum(np.searchsorted(offsets, wrapped), len(offsets) - 1)
    # Only magnitudes enter the bounds of a Hermitian matrix, so there the phases may differ.
    within = np.abs(blocks) <= np.abs(blocks[partner]) if hermitian else blocks == blocks[partner]
    covered = (offsets[partner] == wrapped) & within.all(axis=(1, 2))
    covered &= covered[::-1]
    blocks[covered & (2 * np.abs(offsets) == n)] /= 2  # each of these two is the other's partner
    return blocks[~covered | (2 * np.abs(offsets) <= n)]
