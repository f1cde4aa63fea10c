"""The numerical multifrontal factorisation H = L U, with its solves and its selected inversion.

H is A with scaled rows and columns. Each *front* of the assembly tree eliminates a group of rows in
a dense matrix, and its *panel* is its columns of a factor. Selected inversion gives the entries of
H^-1 on the pattern of the factors, by Takahashi's equations. This module allocates the arrays, and
runs the kernels of `fastdiag_kernels.frontal` on the tasks that the `AssemblyTree` schedules. A
side is one stored triangular factor: L alone if U is L^H or L^T, and else L and U^T.
"""

import weakref
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.core import cached_property
from fastdiag.factorization.symbolic import AssemblyTree
from fastdiag.runtime import cost, execution
from fastdiag.runtime.blas import gemm_address
from fastdiag_kernels.frontal import assembly, elimination, inversion, layout, substitution
from fastdiag_kernels.support import pointers

# All three are tuned.
VECTORS = 32  # the most right-hand sides that one pass over the factors solves for
_SMALL_GROWTH = 10  # below this pivot growth, no more careful factorisation is tried
_MIN_THREADED_WORK = 1e7  # operations of such a pass, from which each gets a thread


class Breakdown(Exception):
    """The pivot in this `row` of H was 0, or was not positive in a Cholesky factorisation."""

    def __init__(self, row: int) -> None:
        self.row = row


class Scaled(NamedTuple):
    """The matrix H = diag(left) A diag(right), and the factorisation that it is to get.

    Attributes
    ----------
    rows, columns
        A and A^T, as CSR.
    sides, definite, signed
        One side means Cholesky's L L^H if H is `definite`, and else a complex symmetric L L^T.
        Two mean LU with pivoting inside each front, or, if `signed`, L S L^H without pivoting,
        where S is a diagonal of signs.
    """

    rows: sp.csr_array
    columns: sp.csr_array
    left: np.ndarray
    right: np.ndarray
    sides: int
    definite: bool
    signed: bool = False


class NumericFactors:
    """The factors of H on an assembly tree. They never change, so threads may share them.

    The constructor factorises, and may raise `Breakdown`. Without `keep`, L and U are not stored,
    and only the pivots and the sums in `summary` remain. Those suffice for a determinant.
    """

    def __init__(self, tree: AssemblyTree, scaled: Scaled, keep: bool) -> None:
        n, sides, self.dtype = len(tree.terms), scaled.sides, scaled.rows.dtype
        self.tree, self.scaled, self.kept = tree, scaled, keep
        self.factors = layout.Factors(
            panels=np.zeros((sides, tree.fronts.offsets[-1] if keep else 0), self.dtype),
            swaps=np.zeros(n if sides == 2 else 0, np.int32),
            form=pointers.ADJOINT if scaled.definite else pointers.TRANSPOSED,
            signed=scaled.signed,
        )
        self.summary = elimination.FactorSummary(np.empty(n, self.dtype), *np.empty((2, sides, n)))
        A, At = scaled.rows, scaled.columns
        H = assembly.ScaledCSR(A.indptr, A.indices, A.data, scaled.left, scaled.right)
        Ht = assembly.ScaledCSR(At.indptr, At.indices, At.data, scaled.right, scaled.left)
        self._traverse(elimination.eliminate, (Ht, H), self.summary, upward=True)

    @property
    def size(self) -> int:
        """The number of entries in the panels of all sides."""
        return self.scaled.sides * self.tree.size

    @cached_property
    def growth(self) -> float:
        """The pivot growth: the maximum of (a row or column sum of |L| |U|) / sqrt(terms).

        `terms` is the length of that row of L. The entries of H are scaled to about 1, so the root
        stands for that sum with good pivots.
        """
        growth = (self.summary.products / np.sqrt(self.tree.terms)).max()
        return float(np.nan_to_num(growth, nan=np.inf))

    @cached_property
    def multiplier(self) -> float:
        """The most by which a step of the selected inversion may multiply an error.

        It is the maximum over k of ||L[:, k]||_1 ||U[k, :]||_1 / |l_kk u_kk|, where l_kk is u_kk
        with one side, and 1 in LU.
        """
        pivots, norms = np.abs(self.summary.pivots), self.summary.columns
        return float((norms[0] * norms[-1] / (pivots**2 if len(norms) == 1 else pivots)).max())

    @property
    def has_small_growth(self) -> bool:
        """Whether the pivot growth is so small that better pivots would gain little."""
        return self.scaled.definite or self.growth < _SMALL_GROWTH

    def _traverse(self, kernel: Callable[..., int], *arguments: object, upward: bool) -> None:
        """Run `eliminate` or `invert` on the tree, in waves of tasks that may run at once."""
        fronts, blas = self.tree.fronts, gemm_address(self.dtype)
        addresses = np.zeros(len(fronts.parent), np.int64)
        run = partial(kernel, fronts, self.factors, *arguments, blas, addresses)
        # After a second Ctrl-C a thread may outlive this call. So the frontal matrices are freed
        # only when the last reference to `run` is gone.
        weakref.finalize(run, layout.release_all, addresses)
        with execution.persistent_pool() as each:
            for wave in self.tree.waves(upward, save_memory=self.kept):
                execution.checkpoint()
                failures = set(each(run, wave)) - {layout.SUCCESS}
                if layout.NO_MEMORY in failures:
                    raise MemoryError("no memory is left for a front of the factorisation")
                if failures:
                    raise Breakdown(int(fronts.order[min(failures)]))

    def invert(
        self, ends: np.ndarray, positions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """The selected inversion of H, for the entries that `AssemblyTree.locate` has placed.

        Returns the diagonal of H^-1, those entries, and the largest |re| + |im| of an entry of H^-1
        on the pattern of the factors.
        """
        parent = self.tree.parent
        values = np.empty(len(positions), self.dtype)
        diagonal, largest = np.empty(len(self.tree.terms), self.dtype), np.empty(len(parent))
        selected = inversion.SelectedEntries(ends, positions, values, diagonal, largest)
        children = np.bincount(parent + 1, minlength=len(parent) + 1)[1:]
        self._traverse(inversion.invert, selected, children, upward=False)
        return diagonal, values, float(largest.max())

    def solve(
        self,
        vectors: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        transposed: bool = False,
        half: bool = False,
    ) -> np.ndarray:
        """``diag(after) H^-1 diag(before) vectors``, for real scales and an n by k array.

        With `transposed`, H^T takes the place of H. With `half`, U does. They do not combine.
        """
        if transposed and self.scaled.definite:  # H^T is the conjugate of H
            return self.solve(vectors.conj(), before, after).conj()
        result = np.array(vectors, np.result_type(vectors, self.dtype), order="C")
        columns = result.view(self.dtype)  # real factors take the two parts as two vectors
        passes = -(-columns.shape[1] // VECTORS)
        tasks = [(columns[:, a:b],) for a, b in execution.ranges(columns.shape[1], passes)]
        solve = partial(self._solve_in_place, before, after, transposed, half)
        workers = 1 if solve_work(self.tree, VECTORS) < _MIN_THREADED_WORK else None
        list(execution.on_threads(solve, tasks, workers))
        return result

    def _solve_in_place(
        self, before: np.ndarray, after: np.ndarray, transposed: bool, half: bool, block: np.ndarray
    ) -> None:
        """Forward and back substitution on a block of at most VECTORS columns."""
        fronts, lanes = self.tree.fronts, 32 // self.dtype.itemsize  # a SIMD vector has 32 bytes
        (n, count), contiguous = block.shape, block.copy()
        count = count if count == 1 else -(-count // lanes) * lanes
        flat = np.zeros(n * count + layout.SLACK, self.dtype)
        X = flat[: n * count].reshape(n, count)
        scratch = np.zeros(count * int(fronts.span.max()) + 4 * layout.SLACK, self.dtype)
        if count == 1:
            substitute = partial(substitution.substitute_one, fronts, self.factors, flat, scratch)
        else:
            arguments = fronts, self.factors, gemm_address(self.dtype), flat, scratch, count
            substitute = partial(substitution.substitute, *arguments)
        L, Ut = 0, self.scaled.sides - 1  # the sides
        substitution.permute(contiguous, fronts.order, before, X, True)
        if not half:
            substitute(Ut if transposed else L, True)
        # The kernels solve with L^T, and L^-H x is the conjugate of L^-T conj(x).
        adjoint = self.scaled.definite and self.dtype.kind == "c"
        if adjoint:
            np.conj(flat, out=flat)
        substitute(L if transposed else Ut, False)
        substitution.permute(contiguous, fronts.order, after, X, False)
        block[:] = contiguous.conj() if adjoint else contiguous


def memory(tree: AssemblyTree, itemsize: int, keep: bool) -> float:
    """The estimated peak bytes of a factorisation or an inversion. `itemsize` counts all sides.

    Besides the factors and the live frontal matrices, it allows for six vectors, two int32 indices
    for each row of a contribution block, and 150 bytes of the tree for each front.
    """
    numbers = (tree.size if keep else 0) + tree.live + 6.0 * len(tree.terms)
    return itemsize * numbers + 8.0 * int(tree.below.sum()) + 150.0 * len(tree.parent)


def solve_work(tree: AssemblyTree, vectors: float) -> float:
    """The estimated operations of solves for so many right-hand sides. The counts are tuned.

    Each pass streams the factor twice, and has an overhead for each front. Each vector is copied
    and permuted.
    """
    passes = -(-vectors // VECTORS)
    return cost(
        substitution=tree.size * vectors,
        streamed=16 * tree.size * passes + 100 * len(tree.terms) * vectors,
        scalar=300 * len(tree.parent) * passes,
    )
