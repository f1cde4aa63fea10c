"""The pivoting strategies for a `System`, from the cheapest to the most stable.

The system is A - zI, perhaps with its diagonal raised to remove a null space. A *front* is a dense
block of the multifrontal method, and a node of its assembly tree. The strategies are tried in turn,
until the caller is satisfied or the pivot growth is small:

    1. Cholesky, if the system is Hermitian and its diagonal has one sign.
    2. L L^T without pivoting, for a real symmetric A with a complex shift.
    3. LU with row interchanges inside each front, which keeps the assembly tree.
    4. LU in the row and column order that SuperLU's partial pivoting finds, on a new tree.

The errors for a matrix that is singular or not definite are worded here too.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from fastdiag.core import LimitError, fixed_generator, require_work
from fastdiag.core.csr import frozen
from fastdiag.factorization import ordering
from fastdiag.factorization.errors import Singular
from fastdiag.factorization.inverse import Inverse
from fastdiag.factorization.numeric import Breakdown, NumericFactors, Scaled, memory
from fastdiag.factorization.symbolic import AssemblyTree, Order
from fastdiag.factorization.system import System
from fastdiag.runtime import execution

_T = TypeVar("_T")
_SUPERLU = 120  # SuperLU's time divided by that of our Cholesky, measured on a cubic grid


def not_definite(reason: str, row: int) -> ValueError:
    """The error for an A that had to be positive definite."""
    return ValueError(
        f"A is not positive definite, as logdet and f = log require: {reason} in row {row}. "
        "fd.slogdet serves an indefinite A, and fd.logdet(A, pseudo=True) a singular one"
    )


def singular(system: System, row: int, definite: bool = False) -> ValueError:
    """The error for a system that is singular to working precision, as `row` shows."""
    if system.null:
        return ValueError(
            f"A is singular up to rounding beyond its {len(system.null.rows)} known null vectors, "
            f"as row {row} shows. Pass all of them as null=V"
        )
    if system.pole:
        return ValueError(
            f"f has a singularity at {system.pole:g}, which is an eigenvalue of A up to rounding, "
            f"as row {row} shows. So f(A) does not exist"
        )
    preface = "not positive definite: it is " if definite else ""
    return ValueError(
        f"A is {preface}singular up to rounding, as row {row} "
        'shows. f = "pinv" and fd.logdet(A, pseudo=True) leave out the null space of a Hermitian '
        "A: they find that of a graph Laplacian, and take any other as null=V"
    )


def factorise(system: System, tree: AssemblyTree, scaled: Scaled, keep: bool) -> NumericFactors:
    """Factorise within the memory limit. Without `keep` only the pivots and error sums remain."""
    needed = memory(tree, scaled.sides * scaled.rows.dtype.itemsize, keep)
    system.matrix.memory.require("the factor of A", needed)
    return NumericFactors(tree, scaled, keep)


def indefinite_row(system: System, tree: AssemblyTree) -> int:
    """The row at which Cholesky breaks down, or else the row of the least diagonal entry."""
    if system.sign > 0:  # the whole diagonal is positive
        try:
            NumericFactors(tree, _scaled(system, 1, True), False)
        except Breakdown as breakdown:
            return breakdown.row
    return int(system.diagonal.real.argmin())


def attempts(
    system: System,
    tree: AssemblyTree,
    use: Callable[[Inverse], Iterable[_T]],
    max_work: float,
    definite: bool = False,
    keep: bool = True,
) -> Iterator[_T]:
    """Yield what `use` makes of each strategy's factors, until the pivot growth is small.

    With `definite`, nothing but Cholesky's factors of a positive definite matrix will do. If no
    strategy yields anything and the factors were to be kept, the matrix is refused as singular.
    """
    row, used = -1, False
    if definite and system.sign <= 0:
        row = int(system.diagonal.real.argmin())
        raise not_definite(f"its diagonal holds {system.diagonal[row].real:g}", row)
    for make in _strategies(system, tree, keep, max_work):
        stable = broken = False
        try:
            inverse = make()
            stable = inverse.numeric.has_small_growth
            for result in use(inverse):
                used = True
                yield result
        except Breakdown as breakdown:
            row, broken = breakdown.row, True
        except Singular as finding:
            row = finding.row
        except LimitError as limit:
            if used:
                return
            if row < 0:
                raise
            raise LimitError(
                f'A has no good pivot in row {row}. If it is singular, f = "pinv" with null=V may '
                f"serve. If not, {limit}"
            ) from None
        inverse = None  # type: ignore[assignment]  # frees the factors before the next are made
        if broken and definite:  # out here, since a chained exception would keep the fronts alive
            raise not_definite("its factorisation meets a pivot that is not positive", row)
        if stable:
            break
    if not used and keep:
        raise singular(system, row, definite)


def best(
    system: System, tree: AssemblyTree, penalty: Callable[[Inverse], float], max_work: float
) -> Inverse:
    """The first nonsingular factors whose `penalty` is 0, or else those with the least penalty."""

    def judged(inverse: Inverse) -> Iterator[tuple[float, Inverse]]:
        inverse.errors.require_nonsingular()
        yield penalty(inverse), inverse

    scored = []
    for score, inverse in attempts(system, tree, judged, max_work):
        if not score:
            return inverse
        scored.append((score, inverse))
    return min(scored, key=lambda pair: pair[0])[1]


def _scaled(system: System, sides: int, definite: bool) -> Scaled:
    """The system scaled for Cholesky if `definite`, and else equilibrated. LU has 2 `sides`."""
    scales = system.unit_scales() if definite else system.balanced_scales
    return Scaled(system.csr, system.transposed, *scales, sides, definite)


def _strategies(
    system: System, tree: AssemblyTree, keep: bool, max_work: float
) -> Iterator[Callable[[], Inverse]]:
    """For each strategy that applies, a function that factorises by it."""

    def plain(sides: int, definite: bool = False) -> Callable[[], Inverse]:
        scaled = _scaled(system, sides, definite)
        return lambda: Inverse(system, factorise(system, tree, scaled, keep))

    if system.sign:  # the system is Hermitian, and its diagonal has one sign
        yield plain(1, True)  # Cholesky
    if system.symmetric and system.pole.imag:
        yield plain(1)  # L L^T
    yield plain(2)  # LU
    yield lambda: _by_superlu(system, tree, keep, max_work)


def _by_superlu(system: System, tree: AssemblyTree, keep: bool, max_work: float) -> Inverse:
    """LU factors on a new assembly tree, for the permutations that SuperLU chooses.

    SuperLU's own factors are dropped. In its order, pivots from inside the fronts are as good as
    any. A structurally singular matrix, which has no perfect matching, raises `Breakdown` first.
    """
    from scipy.sparse.csgraph import maximum_bipartite_matching
    from scipy.sparse.linalg import splu

    csr, (left, right) = system.csr, system.balanced_scales
    scaled_csr = sp.csr_array(sp.diags_array(left) @ csr @ sp.diags_array(right))
    partners = maximum_bipartite_matching(scaled_csr, "column")
    if partners.min() < 0:
        raise Breakdown(int(partners.argmin()))
    what = "a search for pivots across fronts"
    system.matrix.memory.require(what, 10.0 * csr.dtype.itemsize * tree.size)
    require_work(what, _SUPERLU * system.matrix.real_terms * tree.work, max_work)
    # The diagonal counts as part of the pattern, so that the tree holds that of the inverse.
    listed, diagonal = scaled_csr.tocoo(), np.arange(system.n)
    places = np.append(listed.row, diagonal), np.append(listed.col, diagonal)
    matrix = sp.csc_array((np.append(listed.data, 0 * diagonal), places), csr.shape)
    pivots = None
    # SuperLU does not tell where a pivot was 0. With perturbed entries it goes on, and
    # our own factorisation then names the row.
    nudges = 1e-14 * fixed_generator().standard_normal(matrix.nnz)
    for data in matrix.data, matrix.data * (1 + nudges):
        with contextlib.suppress(RuntimeError):
            arrays = data, matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
            search = partial(splu, sp.csc_array(arrays, matrix.shape), options={"Equil": False})
            lu = execution.abandonable(search)
            pivots, lu = (np.array(lu.perm_r), np.array(lu.perm_c)), None
            break
    if pivots is None:
        raise MemoryError("SuperLU could not find pivots for A")
    rows = np.argsort(pivots[0])[pivots[1]]
    permuted = frozen(csr[rows])
    pattern = permuted.astype(bool)
    graph = ordering.with_entries(pattern + pattern.T, diagonal, rows)
    order = Order(np.argsort(pivots[1]).astype(np.int32), np.arange(system.n + 1))
    tree = ordering.from_pivots(graph, order)
    # sides=2 and definite=False: an LU factorisation.
    scaled = Scaled(permuted, frozen(sp.csr_array(permuted.T)), left[rows], right, 2, False)
    return Inverse(system, factorise(system, tree, scaled, keep), rows)
