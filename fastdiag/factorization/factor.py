"""`Factor`, the factorisation that a caller keeps, and the reuse of its symbolic analysis.

The factors are multifrontal Cholesky or LU factors. The symbolic analysis is an `AssemblyTree`,
which depends on the pattern alone. If A is Hermitian but for a tiny skew part, its Hermitian part
is factorised, and iterative refinement against `matrix.original`, the caller's A, makes up for the
rest.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from fastdiag.core import LimitError, Memory, Options, checks, finish, require_memory, require_work
from fastdiag.core.csr import frozen
from fastdiag.core.options import Seed
from fastdiag.factorization import ordering, pivoting
from fastdiag.factorization.inverse import Inverse
from fastdiag.factorization.nullspace import null_space
from fastdiag.factorization.symbolic import AssemblyTree, Order
from fastdiag.factorization.system import System
from fastdiag.matrix.base import Matrix
from fastdiag.matrix.stored import checked_vectors, stored_matrix
from fastdiag.pattern.pattern import Pattern
from fastdiag.runtime import threads

# The largest rate of refinement against a removed skew part at which the factors of the Hermitian
# part are kept. The covariance of a sample is then right within its square, 1%.
_CONTRACTION = 0.1
_STABLE = 1e3  # tuned: the pivot growth that one step of iterative refinement makes up for


class Factorisation(NamedTuple):
    """The assembly tree of a matrix's own pattern, and its factors, which may use another tree."""

    tree: AssemblyTree
    inverse: Inverse


class Factor:
    """The triangular factors of A, from `fastdiag.factor`.

    It stands in for A in every call, and saves the factorisation where f is ``"inv"`` or
    ``"pinv"``, and in `logdet` and `slogdet`. It never changes, so threads may share it.

    Attributes
    ----------
    shape, dtype
        The shape and the dtype of A.
    """

    def __init__(self, matrix: Matrix, tree: AssemblyTree | None, options: Options) -> None:
        self._matrix, self._null, self._factors = matrix, options.null, None
        self.shape, self.dtype = (matrix.n, matrix.n), matrix.dtype
        if tree is None:
            return
        try:
            self._factors = _factorised(matrix, tree, options)
        except ValueError as refusal:
            if matrix.original is None or self._null is not None or isinstance(refusal, LimitError):
                raise
        # The Hermitian part of A serves only if refinement makes up for the rest.
        if self._factors is None or self._factors.inverse.contraction() > _CONTRACTION:
            self._matrix, self._factors = matrix.original or matrix, None
            self._factors = _factorised(self._matrix, tree, replace(options, spectrum=None))

    def solve(self, b: ArrayLike | sp.sparray) -> np.ndarray:
        """The x for which A x = b, for `b` of shape (n,) or (n, m).

        ``fd.apply(F, "inv", b)`` gives the same with its error.

        Examples
        --------
        >>> import fastdiag as fd
        >>> fd.factor(np.array([[2.0, 1.0], [1.0, 2.0]])).solve([3.0, 3.0]).round(9)
        array([1., 1.])
        """
        given = checked_vectors(b, self.shape[0], "b")
        if self._factors is None or not given.size:
            return given.astype(np.result_type(given, self.dtype))
        if null := self._factors.inverse.system.null:
            raise ValueError(
                f"A is singular, as row {null.rows[0]} shows, so A x = b has no one solution; "
                'fd.apply(F, "pinv", b) gives the least one'
            )
        with threads.serial_blas(), np.errstate(all="ignore"):
            solved = self._factors.inverse.solve(given.reshape(len(given), -1))
        if not np.isfinite(solved).all():
            raise ValueError("the solution overflows double precision")
        return solved.reshape(given.shape)

    def sample(self, count: int, rng: Seed | None = None) -> np.ndarray:
        """An array of shape (n, count), whose columns are drawn from N(0, A^-1).

        A must be Hermitian positive definite. With a null space the covariance is its
        pseudoinverse. For a complex A the noise is circular.

        Examples
        --------
        >>> import fastdiag as fd
        >>> fd.factor(4 * np.identity(2)).sample(10_000, rng=0).std(axis=1).round(1)
        array([0.5, 0.5])
        """
        shape = self.shape[0], checks.count("count", count)
        generator = checks.generator("rng", rng)
        if self._factors is None:
            return np.zeros(shape, self.dtype)
        inverse = self._factors.inverse
        if not inverse.positive:
            raise ValueError(
                "sample needs a Hermitian positive definite A, whose inverse is a covariance, and "
                f"this A is not{self._flaw(self._factors)}. F.solve and fd.slogdet serve it"
            )
        require_memory("the samples", 3.0 * self.dtype.itemsize * shape[0] * shape[1], None)
        noise = generator.standard_normal(shape)
        if self.dtype.kind == "c":
            noise = (noise + 1j * generator.standard_normal(shape)) / np.sqrt(2)
        with threads.serial_blas():
            return inverse.sample(noise)

    def _flaw(self, factors: Factorisation) -> str:
        """The end of the message of `sample`, which says how A fails to be positive definite."""
        if not self._matrix.hermitian:
            return " Hermitian"
        return f", as row {pivoting.indefinite_row(factors.inverse.system, factors.tree)} shows"

    def __repr__(self) -> str:
        size = self._factors.inverse.numeric.size if self._factors else 0
        return f"Factor of shape {self.shape} with {size:,} numbers"

    def __reduce__(self) -> tuple[object, tuple[type], dict[str, Any]]:
        """A and the order are stored, and not the factors, so a pickle is small and lasts."""
        matrix, tree = self._matrix.original or self._matrix, self._factors and self._factors.tree
        state = {"A": _arrays(matrix.csr), "null": self._null, "eps": matrix.eps}
        if tree:
            state |= {"pattern": _arrays(tree.graph)[1:], "order": tuple(tree.order)}
            state["spectrum"] = self._factors and self._factors.inverse.system.spectrum
        return object.__new__, (Factor,), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        n, tree = len(state["A"][2]) - 1, None
        matrix = stored_matrix(sp.csr_array(state["A"], shape=(n, n)), eps=state["eps"])
        if n:
            marks = np.ones(len(state["pattern"][0]), bool)
            graph = frozen(sp.csr_array((marks, *state["pattern"]), shape=(n, n)))
            tree = AssemblyTree(graph, Order(*map(np.array, state["order"])))
        options = Options(
            spectrum=state.get("spectrum"), null=state["null"], max_work=np.inf, max_memory=np.inf
        )
        with threads.serial_blas(), np.errstate(all="ignore"):
            Factor.__init__(self, matrix, tree, options)


def _factorised(matrix: Matrix, tree: AssemblyTree, options: Options) -> Factorisation:
    """The first stable factors of A, or else those of least growth.

    A null space is sought unless A is proven nonsingular, and one that the caller gives is taken.
    """
    system = System(matrix, spectrum=options.spectrum)
    if not system.sigma_min or options.null is not None:
        system = System(matrix, 0.0, options.spectrum, null_space(matrix, options.null, False))
    return Factorisation(tree, pivoting.best(system, tree, _instability, options.max_work))


def _arrays(csr: sp.csr_array) -> tuple[np.ndarray, ...]:
    return csr.data, csr.indices, csr.indptr


def _instability(inverse: Inverse) -> float:
    """The pivot growth, or 0 if one step of refinement makes up for it."""
    growth = inverse.numeric.growth
    return 0.0 if inverse.numeric.scaled.definite or growth < _STABLE else growth


def matrix_of(factor: Factor, memory: Memory) -> Matrix:
    """The matrix of a `Factor` for one call, with its factors and its assembly tree attached."""
    matrix = factor._matrix.on_account(memory)
    if factor._factors:
        matrix.factors = factor._factors
        ordering.adopt(matrix.pattern, factor._factors.tree)
    return matrix


def tree_for(
    matrix: Matrix, zeros: tuple[np.ndarray, ...] | None, like: Factor | None, max_work: float
) -> AssemblyTree | None:
    """The assembly tree of `like`, checked to hold A, or else a new one. None if A is empty.

    `zeros` has the rows and the columns of explicitly stored zeros, which a new tree holds too.
    """
    if like is not None and like.shape != (matrix.n, matrix.n):
        raise ValueError(f"like has shape {like.shape}, but A has shape {(matrix.n, matrix.n)}")
    if not matrix.n:
        return None
    if matrix.removed is not None and matrix.removed.nnz != matrix.nnz:
        matrix = matrix.original or matrix  # some of its entries are all skew
    if like is None or like._factors is None:
        pattern = matrix.pattern
        if zeros is not None:
            graph = ordering.with_entries(pattern.graph, *zeros)
            offsets = np.union1d(matrix.offsets, zeros[1] - zeros[0])
            arrays = partial(tuple, (graph.indices, graph.indptr))
            pattern = Pattern((matrix.n, graph.nnz), offsets, True, arrays, matrix.memory)  # type: ignore[arg-type]
        tree = finish(ordering.tree_of(pattern, max_work))
        require_work("the factor of A", tree.work, max_work, "")
        return tree
    graph, csr = like._factors.tree.graph, matrix.csr
    same = np.array_equal(graph.indptr, csr.indptr) and np.array_equal(graph.indices, csr.indices)
    if not same:
        outside = sp.coo_array(csr.astype(bool) > graph.astype(bool))
        if (off_diagonal := outside.row != outside.col).any():
            at = off_diagonal.argmax()
            raise ValueError(
                f"A[{outside.row[at]}, {outside.col[at]}] is outside the pattern that like has "
                "analysed. Leave like out, or store a 0 there in the first matrix"
            )
    return like._factors.tree
