"""Ever more careful ways to factorise a `System`, and the words for one that has no factors."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from fastdiag.core.errors import LimitError
from fastdiag.core.limits import require_memory, require_work
from fastdiag.core.options import Options
from fastdiag.factorization import ordering
from fastdiag.factorization.errors import Singular
from fastdiag.factorization.inverse import Inverse
from fastdiag.factorization.system import System
from fastdiag.factorization.tree import Order, Tree
from fastdiag.factorization.triangles import Breakdown, Scaled, Triangles, memory
from fastdiag.matrix.base import frozen
from fastdiag.runtime import execution

_T = TypeVar("_T")
_SUPERLU = 120  # its time over that of a Cholesky factorisation, as measured on a cube


def not_definite(reason: str, row: int) -> ValueError:
    return ValueError(
        f"A is not positive definite, as logdet and f = log require: {reason} in row {row}. "
        "fd.slogdet serves an indefinite A, and fd.logdet(A, pseudo=True) a singular one"
    )


def singular(system: System, row: int, definite: bool = False) -> ValueError:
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
    return ValueError(
        f"A is {'not positive definite: it is ' * definite}singular up to rounding, as row {row} "
        'shows. f = "pinv" and fd.logdet(A, pseudo=True) leave out the null space of a Hermitian '
        "A: they find that of a graph Laplacian, and take any other as null=V"
    )


def triangles(tree: Tree, scaled: Scaled, keep: bool, max_memory: float) -> Triangles:
    needed = memory(tree, scaled.sides * scaled.rows.dtype.itemsize, keep)
    require_memory("the factor of A", needed, max_memory)
    return Triangles(tree, scaled, keep)


def indefinite_row(system: System, tree: Tree) -> int:
    """Where Cholesky's factorisation of a Hermitian matrix breaks down."""
    if system.sign > 0:
        try:
            Triangles(tree, _scaled(system, 1, True), False)
        except Breakdown as breakdown:
            return breakdown.row
    return int(system.diagonal.real.argmin())


def best(
    system: System,
    tree: Tree,
    use: Callable[[Inverse], tuple[_T, float]],
    options: Options,
    definite: bool = False,
    keep: bool = True,
) -> _T:
    """What `use` makes of the first factors that suffice, or else of the best.

    `use` also returns by how much they miss, which is 0 if they suffice. With `definite`, nothing
    but Cholesky's factors of a positive definite matrix will do.
    """
    found: list[tuple[float, int, _T]] = []
    row = -1
    if definite and system.sign <= 0:
        row = int(system.diagonal.real.argmin())
        raise not_definite(f"its diagonal holds {system.diagonal[row].real:g}", row)
    for make in _ways(system, tree, keep, options):
        calm = broken = False
        try:
            inverse = make()
            calm = inverse.triangles.calm
            result, miss = use(inverse)
            if not miss:
                return result
            found.append((miss, len(found), result))
        except Breakdown as breakdown:
            row, broken = breakdown.row, True
        except Singular as finding:
            row = finding.row
        except LimitError as limit:
            if found:
                break
            if row < 0:
                raise
            raise LimitError(
                f'A has no good pivot in row {row}. If it is singular, f = "pinv" with null=V may '
                f"serve. If not, {limit}"
            ) from None
        if broken and definite:  # out here, since a chained exception would keep the fronts alive
            raise not_definite("its factorisation meets a pivot that is not positive", row)
        if calm:
            break
    if not found:
        raise singular(system, row, definite)
    return min(found)[2]


def _scaled(system: System, sides: int, definite: bool) -> Scaled:
    scales = system.unit_scales() if definite else system.balanced_scales
    return Scaled(system.csr, system.transposed, *scales, sides, definite)


def _ways(system: System, tree: Tree, keep: bool, caps: Options) -> Iterator[Callable[[], Inverse]]:
    def plain(sides: int, definite: bool = False) -> Callable[[], Inverse]:
        scaled = _scaled(system, sides, definite)
        return lambda: Inverse(system, triangles(tree, scaled, keep, caps.max_memory))

    if system.sign:
        yield plain(1, True)
    if system.symmetric and system.pole.imag:
        yield plain(1)
    yield plain(2)
    yield lambda: _with_free_pivots(system, tree, keep, caps)


def _with_free_pivots(system: System, tree: Tree, keep: bool, caps: Options) -> Inverse:
    """SuperLU finds an order in which pivots from inside the fronts are as good as any."""
    from scipy.sparse.csgraph import maximum_bipartite_matching
    from scipy.sparse.linalg import splu

    csr, (left, right) = system.csr, system.balanced_scales
    scaled_csr = sp.csr_array(sp.diags_array(left) @ csr @ sp.diags_array(right))
    partners = maximum_bipartite_matching(scaled_csr, "column")
    if partners.min() < 0:
        raise Breakdown(int(partners.argmin()))
    what = "a search for pivots across fronts"
    require_memory(what, 10.0 * csr.dtype.itemsize * tree.size, caps.max_memory)
    require_work(what, _SUPERLU * system.matrix.real_terms * tree.work, caps.max_work)
    # The diagonal counts as part of the pattern, so that the tree holds that of the inverse.
    listed, every = scaled_csr.tocoo(), np.arange(system.n)
    places = np.append(listed.row, every), np.append(listed.col, every)
    matrix = sp.csc_array((np.append(listed.data, 0 * every), places), csr.shape)
    pivots = None
    # SuperLU does not tell where a pivot was 0. After a nudge it goes on, and our own pass tells.
    nudges = 1e-14 * np.random.default_rng(0).standard_normal(matrix.nnz)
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
    moved = frozen(csr[rows])
    pattern = moved.astype(bool)
    graph = ordering.with_entries(pattern + pattern.T, every, rows)
    order = Order(np.argsort(pivots[1]).astype(np.int32), np.arange(system.n + 1))
    tree = ordering.from_pivots(graph, order)
    scaled = Scaled(moved, frozen(sp.csr_array(moved.T)), left[rows], right, 2, False)
    return Inverse(system, triangles(tree, scaled, keep, caps.max_memory), rows)
