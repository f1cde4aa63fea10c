"""Fill-reducing orderings, and the choice among them by the work of the factorisation.

A narrow band keeps its natural order. A grid takes geometric nested dissection (George, 1973), and
any other graph nested dissection along its distances from a few far-apart vertices. Approximate
minimum degree (Amestoy, Davis and Duff, 1996) is tried next, where the best order so far leaves
enough work to pay for it. Each raises `TooExpensive` once it sees that it cannot meet `max_work`.

The constants are tuned. They affect the cost and the choice of method, and no error bound.

Each ordering is returned as its assembly tree, whose nodes, the *fronts*, each eliminate a group of
rows in one dense matrix. `offsets` are the j - i of the nonzero diagonals of A.
"""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp

from fastdiag.core import LimitError, Staged
from fastdiag.core.csr import frozen
from fastdiag.factorization.lattices import Lattice, lattice_of
from fastdiag.factorization.symbolic import AssemblyTree, Order, TooExpensive
from fastdiag.pattern.pattern import Pattern
from fastdiag.runtime import cost, execution, spread_out
from fastdiag_kernels.frontal import dissection, minimum_degree

_GROWTH = 100  # the factor by which the work limit rises from one search to the next
_NARROW = 24  # the largest bandwidth at which no order beats the natural one by much
_CUT_SLACK = 3  # tuned: how much larger than the best separator an arbitrary cut may be
_LEAF = 24  # the most rows in a part that is not dissected further
_STEPS = 20_000_000  # steps of minimum degree between two checks of the work limit and of Ctrl-C


def least_work(pattern: Pattern) -> float:
    """A low guess at the work of analysis and factorisation, from n, nnz and the bandwidth."""
    per_row = 60 if _bandwidth(pattern.offsets) <= _NARROW else 200
    return cost(calls=300, scalar=per_row * pattern.n + 10 * pattern.nnz)


def analysed(graph: sp.csr_array, offsets: np.ndarray, max_work: float) -> AssemblyTree | None:
    """The assembly tree of least work, or None if every ordering gives up at `max_work`."""
    best = None
    for effort, make in _orders(graph, offsets):
        # Try a further ordering only if finding it costs under a third of the best work so far.
        if best is None or best.work > 3 * effort:
            with contextlib.suppress(TooExpensive):
                tree = make(max_work if best is None else min(best.work, max_work))
                best = tree if best is None or tree.work < best.work else best
    return best


class _Search:
    """The state of the search for a pattern's assembly tree, which all methods of a call share.

    `tree` is None until one is found. `exceeds` is work that the factorisation is taken to exceed.
    """

    def __init__(self, pattern: Pattern) -> None:
        self.tree: AssemblyTree | None = None
        self.exceeds = 0.0


def adopt(pattern: Pattern, tree: AssemblyTree) -> None:
    """Give a pattern the assembly tree of another pattern that contains it."""
    pattern.derived(_Search).tree = tree


def tree_of(pattern: Pattern, max_work: float, times: float = 1) -> Staged[AssemblyTree]:
    """The assembly tree, for a method that costs `times` factorisations. Raises `LimitError`.

    Before each search it yields a lower estimate of the method's work. A search gives up early if
    the work must be far beyond its limit. So the limit grows in stages, and a hopeless pattern
    costs little while another method may win.
    """
    search, least = pattern.derived(_Search), least_work(pattern)
    while search.tree is None:
        known = max(search.exceeds, least)
        if known >= max_work / times:
            raise LimitError(
                f"the factors of A need more than {times * known:.3g} operations, but max_work is "
                f"{max_work:.3g}. Raise it."
            )
        yield times * known
        if search.tree is None and not search.exceeds:
            search.exceeds = _separator_work(pattern)
        if search.tree is None and search.exceeds <= known:
            kept, temporary = 40.0 * pattern.n, 80.0 * pattern.n + 6.0 * pattern.nnz
            pattern.memory.require("ordering the rows of A", kept + temporary)
            allowed = min(_GROWTH * known, max_work / times)
            search.tree, search.exceeds = analysed(pattern.graph, pattern.offsets, allowed), allowed
            pattern.memory.held += kept if search.tree else 0
    return search.tree


def with_entries(graph: sp.csr_array, rows: np.ndarray, cols: np.ndarray) -> sp.csr_array:
    """A symmetric pattern with these entries and their transposes added."""
    places = np.append(rows, cols), np.append(cols, rows)
    added = sp.csr_array((np.ones(len(places[0]), bool), places), graph.shape)
    return frozen(sp.csr_array(graph.astype(bool) + added))


def from_pivots(graph: sp.csr_array, order: Order, max_work: float = np.inf) -> AssemblyTree:
    """The assembly tree for any order of elimination, after amalgamation and postordering.

    The groups of `order` may be single rows, and subtrees need not be contiguous.
    """
    return AssemblyTree(graph, order, max_work, len(order.rows)).merged()


def _bandwidth(offsets: np.ndarray) -> int:
    return int(max(offsets.max(initial=0), -offsets.min(initial=0)))


def _orders(
    graph: sp.csr_array, offsets: np.ndarray
) -> Iterator[tuple[float, Callable[[float], AssemblyTree]]]:
    """The orderings to try: the work to find each, and a function from a work limit to its tree."""
    n, bandwidth = graph.shape[0], _bandwidth(offsets)
    if bandwidth <= _NARROW:
        starts = np.append(np.arange(0, n, 8 if bandwidth < 12 else 16), n)
        yield 0, partial(AssemblyTree, graph, Order(np.arange(n, dtype=np.int32), starts))
    elif lattice := lattice_of(graph, offsets):
        yield 0, partial(_by_lattice, graph, lattice)
        if _is_diluted(graph, lattice):
            yield cost(scalar=100 * graph.nnz), partial(_by_degree, graph)
    else:
        yield 0, partial(_by_distances, graph)
        yield cost(scalar=100 * graph.nnz), partial(_by_degree, graph)


def _is_diluted(graph: sp.csr_array, lattice: Lattice) -> bool:
    """Whether the lattice lacks so many edges that it may fall apart."""
    return graph.nnz < (len(lattice.sides) + 2) * graph.shape[0]


def _cross_section_work(lattice: Lattice) -> float:
    """The work of a dense front on the smallest cross section of a lattice."""
    return cost(blas=float(lattice.sides.prod() / lattice.sides.max()) ** 3 / 6)


def _separator_work(pattern: Pattern) -> float:
    """A lower bound on the work for a full lattice, found with no ordering, and else 0."""
    narrow = _bandwidth(pattern.offsets) <= _NARROW
    lattice = None if narrow else lattice_of(pattern.graph, pattern.offsets)
    if lattice is None or _is_diluted(pattern.graph, lattice):
        return 0.0
    return _cross_section_work(lattice)


def _by_lattice(graph: sp.csr_array, lattice: Lattice, max_work: float) -> AssemblyTree:
    """The assembly tree of nested dissection along the planes of a grid."""
    n = graph.shape[0]
    if _cross_section_work(lattice) > max_work:
        raise TooExpensive
    return AssemblyTree(graph, _dissected(lattice.coordinates(), np.array([0, n])), max_work)


def _dense_rows(graph: sp.csr_array) -> np.ndarray:
    """A mask of the rows with over max(10 sqrt(n), 16) entries, which is the default of AMD.

    They are ordered last. There each adds one row of fill, but earlier it would join all others.
    """
    return np.diff(graph.indptr) > max(10 * np.sqrt(graph.shape[0]), 16)


def _with_last(order: Order, dense: np.ndarray) -> Order:
    """The order with the `dense` rows appended as one group."""
    rows = np.append(order.rows, np.flatnonzero(dense)).astype(np.int32)
    return Order(rows, np.unique(np.append(order.starts, [0, len(rows)])))


def _by_distances(graph: sp.csr_array, max_work: float) -> AssemblyTree:
    """The assembly tree of nested dissection along the level sets of breadth-first searches."""
    n, dense = graph.shape[0], _dense_rows(graph)
    distances = np.tile(np.where(dense, 0, -1).astype(np.int32), (dissection.LANDMARKS + 1, 1))
    rows, ends = np.empty(n, np.int32), np.empty(n, np.int64)
    coordinates = np.empty((n - dense.sum(), dissection.AXES), np.int32)
    count = dissection.landmarks(graph.indptr, graph.indices, distances, rows, ends, coordinates)
    if count <= 0:
        raise TooExpensive
    order = _dissected(coordinates, np.append(0, ends[:count]))
    return AssemblyTree(graph, _with_last(Order(rows[order.rows], order.starts), dense), max_work)


def _dissected(coordinates: np.ndarray, ends: np.ndarray) -> Order:
    """The nested dissection order of points, whose components are the ranges between `ends`.

    A large graph is cut in three rounds, so that the parts of one round go to separate threads in
    the next. The order does not depend on the threads.
    """
    n, top = len(coordinates), int(coordinates.max()) + 1
    rows, opens = np.arange(n, dtype=np.int32), np.zeros(n + 1, np.int8)
    opens[n] = dissection.PART
    cut = partial(dissection.dissect, coordinates, top, rows, opens)
    pieces = np.stack([ends[:-1], ends[1:]], axis=1)
    for leaf in [0.7 * n, 0.2 * n, _LEAF] if n > 2**15 else [_LEAF]:
        parts = np.split(pieces, np.flatnonzero(np.diff(pieces[:, 0] * 32 // n)) + 1)
        list(execution.on_threads(cut, [(part, int(leaf)) for part in parts]))
        starts = np.flatnonzero(opens)
        pieces = np.stack([starts[:-1], starts[1:]], axis=1)[opens[starts[:-1]] == dissection.PART]
    return Order(rows, starts)


def _is_expander(graph: sp.csr_array, max_work: float) -> bool:
    """Whether the graph seems to have no separator whose dense front is within `max_work`.

    Minimum degree takes long to find that out. Here the vertices of highest degree, as many as such
    a front could hold, are left out, and two breadth-first searches share the rest. Any separator
    between their halves must meet each edge of a matching across the cut. This is a heuristic,
    since another cut may be smaller.
    """
    n, degrees = graph.shape[0], np.diff(graph.indptr)
    # A dense front of order m takes m^3 / 6 multiply-adds, so `front` is the largest affordable m.
    if _CUT_SLACK * (front := (6 * max_work / cost(blas=1)) ** (1 / 3)) > n / 4:
        return False
    hub = max(np.partition(degrees, -int(front) - 1)[-int(front) - 1], 4 * graph.nnz / n)
    sides = np.where(degrees > hub, -1, 0).astype(np.int8)
    candidates = spread_out(n, 64)[sides[spread_out(n, 64)] == 0]
    seeds = candidates[np.argsort(-degrees[candidates], kind="stable")[:8]]
    return dissection.cut_matching(graph.indptr, graph.indices, seeds, sides) > _CUT_SLACK * front


def _by_degree(graph: sp.csr_array, max_work: float) -> AssemblyTree:
    """The assembly tree of the approximate minimum degree order."""
    if _is_expander(graph, max_work):
        raise TooExpensive
    dense = _dense_rows(graph)
    rows = np.flatnonzero(~dense)
    total, work = len(rows), 0.0
    state = minimum_degree.empty_graph(graph.nnz, ~dense)
    minimum_degree.begin(graph.indptr, graph.indices, state)
    while state.counters[minimum_degree.ELIMINATED] < total:
        # The search counts several times, so that it gives up long before it has cost as much.
        work += cost(blas=minimum_degree.advance(state, total, _STEPS), scalar=10 * _STEPS)
        unfinished = state.counters[minimum_degree.ELIMINATED] < total
        # A graph of minimum degree d fills in to a clique of at least that size.
        degree = float(state.counters[minimum_degree.MIN_DEGREE])
        if unfinished and work + cost(blas=degree**3 / 6) > max_work:
            raise TooExpensive
    minimum_degree.ranks(state)
    rows = rows[np.argsort(state.rank[rows], kind="stable")]
    order = Order(rows, np.append(state.rank[rows], total))
    return from_pivots(graph, _with_last(order, dense), max_work)
