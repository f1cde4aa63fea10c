"""The triangular factors of a scaled matrix on one tree, and the passes that use them."""

import functools
import weakref
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.core.lazy import cached_property
from fastdiag.factorization.symbolic import AssemblyTree
from fastdiag.runtime import execution
from fastdiag.runtime.blas import gemm_address
from fastdiag.runtime.costs import cost
from fastdiag_kernels.frontal import blocks, elimination, inversion, layout, substitution
from fastdiag_kernels.support import pointers

VECTORS = 32  # that one pass solves for
_CALM = 10


class Breakdown(Exception):
    """A pivot was 0, or was not positive in a Cholesky factorisation."""

    def __init__(self, row: int) -> None:
        self.row = row


class Scaled(NamedTuple):
    """H = diag(left) A diag(right), from A by rows and by columns.

    With one side, H is L L^H if it is `definite`, and L L^T if not. With two it is L U,
    where U is L^H but for the signs of its rows if H is `signed`.
    """

    rows: sp.csr_array
    columns: sp.csr_array
    left: np.ndarray
    right: np.ndarray
    sides: int
    definite: bool
    signed: bool = False


class NumericFactors:
    """Raises `Breakdown`. Without `keep` only the `record` remains. Nothing changes it later."""

    def __init__(self, tree: AssemblyTree, scaled: Scaled, keep: bool) -> None:
        n, sides, self.dtype = len(tree.terms), scaled.sides, scaled.rows.dtype
        self.tree, self.scaled, self.kept = tree, scaled, keep
        self.factors = layout.Factors(
            np.zeros((sides, tree.fronts.offsets[-1] * keep), self.dtype),
            np.zeros(n * (sides - 1), np.int32),
            pointers.ADJOINT if scaled.definite else pointers.TRANSPOSED,
            scaled.signed,
        )
        self.record = elimination.Record(np.empty(n, self.dtype), *np.empty((2, sides, n)))
        lines = tuple(
            elimination.Lines(csr.indptr, csr.indices, csr.data, *scales)
            for csr, scales in [
                (scaled.columns, (scaled.right, scaled.left)),
                (scaled.rows, (scaled.left, scaled.right)),
            ]
        )
        self._pass(elimination.eliminate, True, lines, self.record)

    @property
    def size(self) -> int:
        return self.scaled.sides * self.tree.size

    @cached_property
    def growth(self) -> float:
        """How much larger |L| |U| is than in a factorisation whose pivots are all good."""
        growth = (self.record.products / np.sqrt(self.tree.terms)).max()
        return float(np.nan_to_num(growth, nan=np.inf))

    @cached_property
    def multiplier(self) -> float:
        """The most by which a step of the inversion may multiply an error."""
        pivots, columns = np.abs(self.record.pivots), self.record.columns
        return float((columns[0] * columns[-1] / pivots ** (3 - self.scaled.sides)).max())

    @property
    def has_small_growth(self) -> bool:
        """Whether better pivots would gain little."""
        return self.scaled.definite or self.growth < _CALM

    def _pass(self, kernel: Callable[..., int], upward: bool, *arguments: object) -> None:
        fronts = self.tree.fronts
        held = np.zeros(len(fronts.parent), np.int64)
        run = functools.partial(
            kernel, fronts, self.factors, *arguments, gemm_address(self.dtype), held
        )
        # After a second Ctrl-C a thread may outlive this call, so its fronts go only when it does.
        weakref.finalize(run, layout.release_all, held)
        with execution.persistent_pool() as each:
            for wave in self.tree.waves(upward, thrifty=self.kept):
                execution.checkpoint()
                failed = set(each(run, wave)) - {blocks.FINE}
                if layout.NO_MEMORY in failed:
                    raise MemoryError("no memory is left for a front of the factorisation")
                if failed:
                    raise Breakdown(int(fronts.order[min(failed)]))

    def invert(self, ends: np.ndarray, found: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Of H^-1: the diagonal, the entries that `locate` found, and `Wanted.largest`."""
        parent = self.tree.parent
        values, diagonal = (np.empty(len(one), self.dtype) for one in (found, self.tree.terms))
        wanted = inversion.Wanted(ends, found, values, diagonal, np.empty(len(parent)))
        children = np.bincount(parent + 1, minlength=len(parent) + 1)[1:]
        self._pass(inversion.invert, False, wanted, children)
        return diagonal, values, float(wanted.largest.max())

    def solve(
        self,
        vectors: np.ndarray,
        before: np.ndarray,
        after: np.ndarray,
        transposed: bool = False,
        half: bool = False,
    ) -> np.ndarray:
        """``diag(after) H^-1 diag(before) vectors``. With `half`, U stands for H."""
        if transposed and self.scaled.definite:  # H^T is the conjugate of H
            return self.solve(vectors.conj(), before, after).conj()
        dtype = np.result_type(vectors, self.dtype)
        result = np.array(vectors, dtype, order="C")
        numbers = result.view(self.dtype)  # real factors take the two parts as two vectors
        sides = (0, self.scaled.sides - 1)[:: -1 if transposed else 1]
        pieces = -(-numbers.shape[1] // VECTORS)
        tasks = [(numbers[:, a:b],) for a, b in execution.ranges(numbers.shape[1], pieces)]
        solve = functools.partial(self._solve, before, after, sides, half)
        workers = 1 if solve_work(self.tree, VECTORS) < 1e7 else None
        list(execution.on_threads(solve, tasks, workers))
        return result

    def _solve(
        self,
        before: np.ndarray,
        after: np.ndarray,
        sides: tuple[int, ...],
        half: bool,
        vectors: np.ndarray,
    ) -> None:
        fronts, lanes = self.tree.fronts, 32 // self.dtype.itemsize
        (n, count), own = vectors.shape, vectors.copy()
        count = count if count == 1 else -(-count // lanes) * lanes
        flat = np.zeros(n * count + layout.SLACK, self.dtype)
        X = flat[: n * count].reshape(n, count)
        spare = np.zeros(count * int(fronts.span.max()) + 4 * layout.SLACK, self.dtype)
        if count == 1:
            one = functools.partial(substitution.substitute_one, fronts, self.factors, flat, spare)
        else:
            arguments = fronts, self.factors, gemm_address(self.dtype), flat, spare, count
            one = functools.partial(substitution.substitute, *arguments)
        substitution.move(own, fronts.order, before, X, True)
        if not half:
            one(sides[0], True)
        adjoint = self.scaled.definite and self.dtype.kind == "c"
        if adjoint:
            np.conj(flat, out=flat)
        one(sides[1], False)
        substitution.move(own, fronts.order, after, X, False)
        vectors[:] = own.conj() if adjoint else own


def memory(tree: AssemblyTree, itemsize: int, keep: bool) -> float:
    """The bytes of a factorisation, or of an inversion. `itemsize` counts all sides."""
    n, rows = len(tree.terms), int(tree.below.sum())
    return (
        itemsize * (tree.size * keep + tree.live + 6.0 * n) + 8.0 * rows + 150.0 * len(tree.parent)
    )


def solve_work(tree: AssemblyTree, vectors: float) -> float:
    passes = -(-vectors // VECTORS)
    return cost(
        substitution=tree.size * vectors,
        streamed=16 * tree.size * passes + 100 * len(tree.terms) * vectors,
        scalar=300 * len(tree.parent) * passes,
    )
