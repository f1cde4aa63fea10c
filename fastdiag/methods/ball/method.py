"""Price the ball, group the rows into clusters, and put their results together."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates import Candidate, polynomial_candidate
from fastdiag.candidates import weights as weighing
from fastdiag.core import Staged, cached_property
from fastdiag.core.csr import from_arrays, frozen
from fastdiag.matrix.base import Matrix
from fastdiag.methods.ball import chunks
from fastdiag.pattern.pattern import clustered_rows
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.runtime import cost, execution, spread_out, threads
from fastdiag_kernels.graph import neighbourhoods as kernel

_CLUSTER_BYTES = 128  # one number for each row of a cluster
_ENTRIES_PER_CHUNK, _CACHED_ENTRIES = 2**19, 2**18
_CACHED_ROWS = 2000  # with more, a cluster's vectors fall out of the second cache

_BATCH_WORK = 5e8
_WORTH_A_PILOT = 1.5e8
_PILOT_CLUSTERS = 4
_NEGLIGIBLE = 0.25  # of the truncation error: the entries that funm leaves out


def estimate(problem: Problem) -> Staged[Candidate]:
    matrix, kind = problem.matrix, problem.need.kind
    visits = 0.1 if kind is Kind.ENTRIES and matrix.stored else 3
    yield _work(searched=visits * matrix.nnz) + matrix.pattern.graph_work
    yield from problem.fit()
    ball, factor = _Ball(problem), 1 + _NEGLIGIBLE if kind is Kind.WHOLE else 1.0
    large = ball.costs(problem.degree())[0] >= _WORTH_A_PILOT and ball.count >= 12 * _PILOT_CLUSTERS
    pilot = ball.pilot if large and weighing.takes_pilot(problem) else None
    return polynomial_candidate(
        problem, ball.costs, ball.compute, factor, weighing.LESS_OF_IT, pilot
    )


def _work(searched: float, terms: float = 0, outputs: float = 0) -> float:
    """The cost of the entries that a search visits, the terms on all lanes, and the outputs."""
    return cost(calls=1000, search=searched, scalar=5 * outputs, ball=terms)


def _are_few(rows: int, n: int) -> bool:
    """Whether so few rows share nothing that is worth a pass over A to cluster them."""
    return 100 * rows < n


def _is_scattered(matrix: Matrix) -> bool:
    """Whether neighbours lie so far apart in memory that renumbering pays."""
    return matrix.nnz > _CACHED_ENTRIES and 20 * len(matrix.offsets) > matrix.n


def _transposed(matrix: Matrix) -> sp.csr_array:
    """A^T, with stored zeros that make its pattern symmetric."""
    if matrix.hermitian:
        return frozen(matrix.csr.conj()) if matrix.is_complex else matrix.csr
    coo = matrix.csr.tocoo()
    places = np.append(coo.col, coo.row), np.append(coo.row, coo.col)
    return frozen(sp.csr_array((np.append(coo.data, 0 * coo.data), places), coo.shape))


def _renumbered(matrix: Matrix) -> sp.csr_array:
    """`_transposed` with its rows and columns in the order of the clusters, and unsorted."""
    old = _transposed(matrix)
    order = matrix.pattern.derived(clustered_rows, _CLUSTER_BYTES // matrix.dtype.itemsize)
    numbers, indptr = np.empty(len(order), old.indices.dtype), np.zeros_like(old.indptr)
    numbers[order] = np.arange(len(order))
    np.cumsum(np.diff(old.indptr)[order], out=indptr[1:])
    new = indptr, np.empty_like(old.indices), np.empty_like(old.data)
    pieces = execution.ranges(len(order), old.nnz // _ENTRIES_PER_CHUNK)
    tasks = [((old.indptr, old.indices, old.data), order, numbers, new, *rows) for rows in pieces]
    list(execution.on_threads(kernel.renumber, tasks))
    return frozen(from_arrays(*new[::-1]))


class _Ball:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.matrix.n
        self.lanes = (0,) * (_CLUSTER_BYTES // problem.matrix.dtype.itemsize)
        self.rows = problem.need.lines[0] if problem.need.kind is Kind.ENTRIES else None
        self.count = -(-(self.n if self.rows is None else len(self.rows)) // len(self.lanes))
        self.costs = functools.cache(
            functools.partial(_costs, problem, self.count, len(self.lanes))
        )

    @cached_property
    def order(self) -> np.ndarray:
        """The rows that are asked for, cluster by cluster."""
        if self.rows is not None and _are_few(len(self.rows), self.n):
            return self.rows
        order = self.problem.matrix.pattern.derived(clustered_rows, len(self.lanes))
        return order if self.rows is None else order[np.isin(order, self.rows)]

    @cached_property
    def view(self) -> tuple[sp.csr_array, np.ndarray]:
        """A^T, for columns of f(A^T) are rows of f(A), and `order` in the numbering of that."""
        matrix = self.problem.matrix
        if _is_scattered(matrix) and self.problem.need.on_diagonal:
            return matrix.derived(_renumbered), np.arange(self.n)
        return matrix.derived(_transposed), self.order

    def job(self, degree: int) -> chunks.Job:
        problem, csr, enclosure = self.problem, self.view[0], self.problem.approximation.enclosure
        center = csr.dtype.type(enclosure.center)
        return chunks.Job(
            kernel.Graph(csr.indptr, csr.indices, csr.data, center, 1 / enclosure.capacity),
            weighing.recurrence_coefficients(problem, weighing.step_count(problem, degree)),
            weighing.weights(problem, degree),
            self.lanes,
            batch=int(min(_BATCH_WORK * self.count / self.costs(degree)[0], 256)) + 1,
        )

    def pilot(self) -> np.ndarray:
        """The scale as a few clusters suggest it."""
        firsts = len(self.lanes) * spread_out(self.count - 1, _PILOT_CLUSTERS)
        rows = self.view[1][(firsts[:, None] + np.arange(len(self.lanes))).ravel()]
        return weighing.scale_from(
            self.problem, chunks.diagonal(self.job(self.problem.degree()), rows)
        )

    def compute(self, degree: int) -> Outcome:
        problem, size = self.problem, len(self.lanes)
        pieces = execution.ranges(self.count, execution.chunk_count(self.costs(degree)[0]))
        cuts = [slice(size * start, size * stop) for start, stop in pieces]
        runner = execution.Runner(problem.options, "clusters", self.job(degree))

        def run(function: Callable, extra: Callable[[slice], tuple] = lambda _: ()) -> Iterator:
            tasks = ((self.view[1][cut], *extra(cut)) for cut in cuts)
            return runner.map(function, tasks, len(cuts))

        value, error = problem.need.ask(_Source(problem, degree, self.order, run))
        return Outcome(
            value, error, problem.approximation.error_kind, degree, {"clusters": self.count}
        )


class _Source(NamedTuple):
    """The value and the error of each need. `run` maps a function over the chunks."""

    problem: Problem
    degree: int
    order: np.ndarray
    run: Callable[..., Iterator]

    @property
    def error(self) -> np.ndarray:
        return self.problem.approximation.error(self.degree)

    def trace(self) -> tuple:
        value, rounding = weighing.summed(self.problem, self.degree, self.run(chunks.trace))
        return value, len(self.order) * self.error + rounding

    def diagonal(self) -> tuple:
        problem, order, start = self.problem, self.order, 0
        value = np.empty((len(problem.functions), len(order)), weighing.value_dtype(problem))
        for part in self.run(chunks.diagonal):
            value[:, order[start : start + part.shape[1]]] = part
            start += part.shape[1]
        return value, self.error

    def entries(self) -> tuple:
        need, order, ranks = self.problem.need, self.order, np.argsort(self.order)
        places, columns = ranks[np.searchsorted(order, need.rows, sorter=ranks)], need.cols
        by_place = np.argsort(places, kind="stable")
        places, columns = places[by_place], columns[by_place]

        def own(cut: slice) -> tuple:
            part = slice(*np.searchsorted(places, [cut.start, cut.stop]))
            return places[part] - cut.start, columns[part]

        shape = len(self.problem.functions), len(places)
        values = np.empty(shape, weighing.value_dtype(self.problem))
        values[:, by_place] = np.hstack(list(self.run(chunks.entries, own)))
        return values, self.error

    def whole(self) -> tuple:
        options, truncation = self.problem.options, self.problem.approximation.truncation
        negligible = _NEGLIGIBLE * truncation(self.degree) * (options.degree is None)
        pieces, size = [], 0
        for piece in self.run(chunks.funm, lambda _: (negligible[0],)):
            size += 2 * (piece.data.nbytes + piece.indices.nbytes)  # the price was only a guess
            self.problem.matrix.memory.require("putting f(A) together", size, weighing.LESS_OF_IT)
            pieces.append(piece)
        stacked = sp.csr_array(sp.vstack(pieces, format="csr"))
        pieces.clear()
        return [stacked[np.argsort(self.order)]], self.error + negligible


def _costs(problem: Problem, clusters: int, size: int, degree: int) -> tuple[float, float]:
    """The work and the memory of so many clusters of this size."""
    matrix, kind, steps = problem.matrix, problem.need.kind, weighing.step_count(problem, degree)
    growth, radii = matrix.pattern.growth, np.arange(1.0, steps + 1)
    if problem.paired:
        radii = np.minimum(radii, degree // 2)
    elif kind is not Kind.WHOLE:
        radii = np.minimum(radii, steps - radii + (steps / 4 if kind is Kind.ENTRIES else 0))
    rows, entries = growth.within(radii, size)
    if kind is Kind.ENTRIES:  # scattered rows share little
        rows, entries = np.minimum(size * growth.within(radii), [[matrix.n], [matrix.nnz]])
    terms = (entries + 4 * rows).sum() * (1.6 if rows.max() > _CACHED_ROWS else 1)
    prepared = not (matrix.hermitian and _are_few(clusters * size, matrix.n))
    searched = clusters * (entries.max() + 4 * rows.max()) + (3 if prepared else 0.1) * matrix.nnz
    placed = float(matrix.n) if prepared else 0.0
    copies = (int(matrix.is_complex) if matrix.hermitian else 6) + _is_scattered(matrix)
    memory = copies * matrix.nbytes + (32 + 16 * len(problem.functions)) * matrix.n
    memory += threads.count() * (4 * matrix.n + 4 * (300 * rows.max() + 20 * entries.max()))
    if kind is Kind.WHOLE:
        outputs = matrix.n * growth.within(radii[-1:])[0, 0]
        placed += 4 * outputs + clusters * size * rows.max()
        memory += 2.5 * outputs * (weighing.value_dtype(problem).itemsize + 4)
    return _work(searched, clusters * terms, placed), memory
