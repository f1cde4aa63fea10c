"""Orders of elimination, from the cheapest to find, until a better one would not pay for itself."""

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
from fastdiag.runtime import execution, spread_out
from fastdiag.runtime.costs import cost
from fastdiag_kernels.frontal import dissection, minimum_degree

_GROWTH = 100  # of the allowance from one search to the next
_NARROW = 24  # a band that no other order would beat by much
_CUT_SLACK = 3  # tuned: how much larger than the best separator an arbitrary cut may be
_LEAF = 24  # rows that are not worth a further cut
_STEPS = 20_000_000  # of minimum degree, between two looks at the budget and at Ctrl-C


def least_work(pattern: Pattern) -> float:
    """A guess at an analysis with its factorisation, from the counts alone, and on the low side."""
    rows = 60 if _bandwidth(pattern.offsets) <= _NARROW else 200
    return cost(calls=300, scalar=rows * pattern.n + 10 * pattern.nnz)


def analysed(graph: sp.csr_array, offsets: np.ndarray, most_work: float) -> AssemblyTree | None:
    """The tree with the least work, or None if the search shows that none is within `most_work`."""
    best = None
    for effort, make in _orders(graph, offsets):
        if best is None or best.work > 3 * effort:
            with contextlib.suppress(TooExpensive):
                tree = make(most_work if best is None else min(best.work, most_work))
                best = tree if best is None or tree.work < best.work else best
    return best


class _Search:
    """The tree of a pattern once it is found, and the work that any tree is known to exceed."""

    def __init__(self, pattern: Pattern) -> None:
        self.tree: AssemblyTree | None = None
        self.exceeds = 0.0


def adopt(pattern: Pattern, tree: AssemblyTree) -> None:
    """Give a pattern the tree of another that holds it."""
    pattern.derived(_Search).tree = tree


def tree_of(pattern: Pattern, max_work: float, times: float = 1) -> Staged[AssemblyTree]:
    """The tree, for a method that takes so many `times` its work. Raises `LimitError`.

    A search for an order gives up early if the work must be far beyond what it is allowed. So that
    allowance grows in stages, and a hopeless pattern costs little while another method may win.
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
    """A symmetric pattern that also has these."""
    places = np.append(rows, cols), np.append(cols, rows)
    added = sp.csr_array((np.ones(len(places[0]), bool), places), graph.shape)
    return frozen(sp.csr_array(graph.astype(bool) + added))


def from_pivots(graph: sp.csr_array, order: Order, most_work: float = np.inf) -> AssemblyTree:
    """The tree for an order whose groups may be single rows, and in no particular sequence."""
    return AssemblyTree(graph, order, most_work, len(order.rows)).merged()


def _bandwidth(offsets: np.ndarray) -> int:
    return int(np.abs(offsets).max(initial=0))


def _orders(
    graph: sp.csr_array, offsets: np.ndarray
) -> Iterator[tuple[float, Callable[[float], AssemblyTree]]]:
    """What each takes to find."""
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
    """A lower bound on the work for a lattice that takes no ordering to find, and else 0."""
    narrow = _bandwidth(pattern.offsets) <= _NARROW
    lattice = None if narrow else lattice_of(pattern.graph, pattern.offsets)
    return (
        _cross_section_work(lattice) if lattice and not _is_diluted(pattern.graph, lattice) else 0.0
    )


def _by_lattice(graph: sp.csr_array, lattice: Lattice, most_work: float) -> AssemblyTree:
    n = graph.shape[0]
    if _cross_section_work(lattice) > most_work:
        raise TooExpensive
    return AssemblyTree(graph, _dissected(lattice.coordinates(), np.array([0, n])), most_work)


def _dense_rows(graph: sp.csr_array) -> np.ndarray:
    """They go last. Each adds one row of fill there, but would join all others if it came early."""
    return np.diff(graph.indptr) > max(10 * np.sqrt(graph.shape[0]), 16)


def _with_last(order: Order, dense: np.ndarray) -> Order:
    rows = np.append(order.rows, np.flatnonzero(dense)).astype(np.int32)
    return Order(rows, np.unique(np.append(order.starts, [0, len(rows)])))


def _by_distances(graph: sp.csr_array, most_work: float) -> AssemblyTree:
    n, dense = graph.shape[0], _dense_rows(graph)
    distances = np.tile(dense.astype(np.int32) - 1, (dissection.LANDMARKS + 1, 1))
    rows, ends = np.empty(n, np.int32), np.empty(n, np.int64)
    coordinates = np.empty((n - dense.sum(), dissection.AXES), np.int32)
    count = dissection.landmarks(graph.indptr, graph.indices, distances, rows, ends, coordinates)
    if count <= 0:
        raise TooExpensive
    order = _dissected(coordinates, np.append(0, ends[:count]))
    return AssemblyTree(graph, _with_last(Order(rows[order.rows], order.starts), dense), most_work)


def _dissected(coordinates: np.ndarray, ends: np.ndarray) -> Order:
    """The first cuts take one thread, and the parts then take one each."""
    n, top = len(coordinates), int(coordinates.max()) + 1
    rows, opens = np.arange(n, dtype=np.int32), np.zeros(n + 1, np.int8)
    cut, opens[n] = partial(dissection.dissect, coordinates, top, rows, opens), 1
    pieces = np.stack([ends[:-1], ends[1:]], axis=1)
    for leaf in [0.7 * n, 0.2 * n, _LEAF] if n > 2**15 else [_LEAF]:
        parts = np.split(pieces, np.flatnonzero(np.diff(pieces[:, 0] * 32 // n)) + 1)
        list(execution.on_threads(cut, [(part, int(leaf)) for part in parts]))
        starts = np.flatnonzero(opens)
        pieces = np.stack([starts[:-1], starts[1:]], axis=1)[opens[starts[:-1]] == 1]
    return Order(rows, starts)


def _is_expander(graph: sp.csr_array, most_work: float) -> bool:
    """Whether the graph seems to have no separator whose dense front is within `most_work`.

    Minimum degree takes long to find that out. Here the hubs that such a front could hold are left
    out, and two searches share the rest. Any separator between their halves must meet each edge of
    a matching across the cut. This is a heuristic, since another cut may be smaller.
    """
    n, degrees = graph.shape[0], np.diff(graph.indptr)
    if _CUT_SLACK * (front := (6 * most_work / cost(blas=1)) ** (1 / 3)) > n / 4:
        return False
    hub = max(np.partition(degrees, -int(front) - 1)[-int(front) - 1], 4 * graph.nnz / n)
    sides = np.where(degrees > hub, -1, 0).astype(np.int8)
    candidates = spread_out(n, 64)[sides[spread_out(n, 64)] == 0]
    seeds = candidates[np.argsort(-degrees[candidates], kind="stable")[:8]]
    return dissection.cut_matching(graph.indptr, graph.indices, seeds, sides) > _CUT_SLACK * front


def _by_degree(graph: sp.csr_array, most_work: float) -> AssemblyTree:
    n, dense = graph.shape[0], _dense_rows(graph)
    total, work = n - int(dense.sum()), 0.0
    if _is_expander(graph, most_work):
        raise TooExpensive
    quotient = minimum_degree.Quotient._make(
        [
            np.array([0, 0, 0, 2]),
            np.empty(graph.nnz + graph.nnz // 4 + 3 * n, np.int32),
            np.full(n + 1, -1, np.int32),
            *np.zeros((2, n), np.int64),
            *np.zeros((2, n), np.int32),
            (~dense).astype(np.int32),
            *np.zeros((3, n), np.int32),
            np.full(n, -1, np.int32),
            np.arange(n, dtype=np.int32),
            np.zeros(n, np.int32),
        ]
    )
    minimum_degree.begin(graph.indptr, graph.indices, quotient)
    while quotient.counters[1] < total:
        # The search counts several times, so that it gives up long before it has cost as much.
        work += cost(blas=minimum_degree.advance(quotient, total, _STEPS), scalar=10 * _STEPS)
        left = total - quotient.counters[1]
        if left and work + cost(blas=float(quotient.counters[2]) ** 3 / 6) > most_work:
            raise TooExpensive
    minimum_degree.ranks(quotient)
    rows = np.flatnonzero(~dense)
    rows = rows[np.argsort(quotient.rank[rows], kind="stable")]
    order = Order(rows, np.append(quotient.rank[rows], total))
    return from_pivots(graph, _with_last(order, dense), most_work)
