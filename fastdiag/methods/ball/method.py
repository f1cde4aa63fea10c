"""Price the ball, group the rows into clusters, and put their results together."""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.core.lazy import cached_property
from fastdiag.core.limits import require_memory
from fastdiag.matrix.clusters import Clusters
from fastdiag.methods import weights as weighing
from fastdiag.methods.ball import chunks
from fastdiag.methods.offer import Offer, Outbid, polynomial_offer
from fastdiag.methods.weights import LESS_OF_IT
from fastdiag.pattern.growth import Growth
from fastdiag.quantities.diagonal import Diagonal, Trace
from fastdiag.quantities.entries import Entries, Whole
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.execution import spread_out
from fastdiag.runtime.prices import price
from fastdiag_kernels import neighbourhoods as kernel

_CACHED_ROWS = 2000  # with more, a cluster's vectors fall out of the second cache

_BATCH_WORK = 5e8
_WORTH_A_PILOT = 1.5e8
_PILOT_CLUSTERS = 4
_NEGLIGIBLE = 0.25  # of the truncation error: the entries that funm leaves out


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require(Trace, Diagonal, Entries, Whole)
    matrix = problem.matrix
    visits = 0.1 if problem.need.listed and matrix.stored else 3
    if _work(searched=visits * matrix.nnz) > ceiling:
        raise Outbid
    ball = _Ball(problem)
    factor = 1 + _NEGLIGIBLE * (problem.need.everything)
    return polynomial_offer(problem, ball.price, ball.compute, factor, LESS_OF_IT, ball.pilot)


def _work(searched: float, terms: float = 0, outputs: float = 0) -> float:
    """Of entries that a search visits, terms on all lanes, and numbers that are put in place."""
    return price(calls=1000, scalar=3 * searched + 5 * outputs, vector=15 * terms)


class _Ball:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.matrix.n
        self.clusters = problem.matrix.shared(Clusters)
        self.lanes = (0,) * self.clusters.size
        self.rows = problem.need.lines[0] if problem.need.listed else None
        self.count = -(-(self.n if self.rows is None else len(self.rows)) // len(self.lanes))
        growth = problem.matrix.shared(Growth)
        self.price = functools.cache(functools.partial(_price, problem, growth, self.count))

    @cached_property
    def order(self) -> np.ndarray:
        """The rows that are asked for, cluster by cluster."""
        if self.rows is not None and 100 * len(self.rows) < self.n:
            return self.rows  # so few share nothing that is worth a pass over A
        order = self.clusters.order
        return order if self.rows is None else order[np.isin(order, self.rows)]

    @cached_property
    def view(self) -> tuple[sp.csr_array, np.ndarray]:
        """A^T, for columns of f(A^T) are rows of f(A), and `order` in the numbering of that."""
        if self.clusters.scattered and self.problem.need.on_diagonal:
            return self.clusters.renumbered, np.arange(self.n)
        return self.clusters.transposed, self.order

    def job(self, degree: int) -> chunks.Job:
        problem, csr, enclosure = self.problem, self.view[0], self.problem.approximation.enclosure
        center = csr.dtype.type(enclosure.center)
        return chunks.Job(
            kernel.Graph(csr.indptr, csr.indices, csr.data, center, 1 / enclosure.radius),
            weighing.recall(problem, weighing.step_count(problem, degree)),
            weighing.weights(problem, degree),
            self.lanes,
            batch=int(min(_BATCH_WORK * self.count / self.price(degree)[0], 256)) + 1,
        )

    def pilot(self, degree: int) -> np.ndarray | None:
        """The scale as a few clusters suggest it."""
        large = self.price(degree)[0] >= _WORTH_A_PILOT and self.count >= 12 * _PILOT_CLUSTERS
        if not large or not self.problem.need.on_diagonal:
            return None
        firsts = len(self.lanes) * spread_out(self.count - 1, _PILOT_CLUSTERS)
        rows = self.view[1][(firsts[:, None] + np.arange(len(self.lanes))).ravel()]
        return weighing.scale_from(self.problem, chunks.diagonal(self.job(degree), rows))

    def compute(self, degree: int) -> Outcome:
        problem, size, job, order = self.problem, len(self.lanes), self.job(degree), self.order
        work = self.price(degree)[0]
        pieces = execution.ranges(self.count, execution.chunk_count(work))
        cuts = [slice(size * start, size * stop) for start, stop in pieces]
        runner = execution.Runner(problem.options, "ball", job)

        def run(function: Callable, extra: Callable[[slice], tuple] = lambda _: ()) -> Iterator:
            return runner.map(
                function, ((self.view[1][cut], *extra(cut)) for cut in cuts), len(cuts)
            )

        value, error, scale = problem.need.ask(_Source(problem, degree, order, run))
        info = {"clusters": self.count}
        return Outcome(value, error, scale, problem.approximation.error_kind, degree, info)


class _Source(NamedTuple):
    """The value, the error and the scale of each need. `run` maps a function over the chunks."""

    problem: Problem
    degree: int
    order: np.ndarray
    run: Callable[..., Iterator]

    @property
    def error(self) -> np.ndarray:
        return self.problem.approximation.error(self.degree)

    def trace(self) -> tuple:
        value, rounding = weighing.summed(self.problem, self.degree, self.run(chunks.trace))
        return value, len(self.order) * self.error + rounding, np.abs(value)

    def diagonal(self) -> tuple:
        problem, order, start = self.problem, self.order, 0
        value = np.empty((len(problem.functions), len(order)), weighing.value_dtype(problem))
        for part in self.run(chunks.diagonal):
            value[:, order[start : start + part.shape[1]]] = part
            start += part.shape[1]
        return value, self.error, magnitudes(value)

    def entries(self) -> tuple:
        need, order, ranks = self.problem.need, self.order, np.argsort(self.order)
        asked = ranks[np.searchsorted(order, need.rows, sorter=ranks)]
        places, columns = np.append(asked, np.arange(len(order))), np.append(need.cols, order)
        by_place = np.argsort(places, kind="stable")
        places, columns = places[by_place], columns[by_place]

        def own(cut: slice) -> tuple:
            part = slice(*np.searchsorted(places, [cut.start, cut.stop]))
            return places[part] - cut.start, columns[part]

        shape = len(self.problem.functions), len(places)
        values = np.empty(shape, weighing.value_dtype(self.problem))
        values[:, by_place] = np.hstack(list(self.run(chunks.entries, own)))
        return values[:, : len(asked)], self.error, magnitudes(values)

    def whole(self) -> tuple:
        options, truncation = self.problem.options, self.problem.approximation.truncation
        negligible = _NEGLIGIBLE * truncation(self.degree) * (options.degree is None)
        pieces, size = [], 0
        for piece in self.run(chunks.funm, lambda _: (negligible[0],)):
            size += 2 * (piece.data.nbytes + piece.indices.nbytes)  # the price was only a guess
            require_memory("putting f(A) together", size, options.max_memory, LESS_OF_IT)
            pieces.append(piece)
        stacked = sp.csr_array(sp.vstack(pieces, format="csr"))
        pieces.clear()
        value = stacked[np.argsort(self.order)]
        return [value], self.error + negligible, magnitudes(value.data[None])


def _price(problem: Problem, growth: Growth, clusters: int, degree: int) -> tuple[float, float]:
    matrix, steps = problem.matrix, weighing.step_count(problem, degree)
    size, radii = matrix.shared(Clusters).size, np.arange(1.0, steps + 1)
    if not problem.need.everything and not problem.paired:
        radii = np.minimum(radii, steps - radii + (steps / 4 if problem.need.listed else 0))
    elif problem.paired:
        radii = np.minimum(radii, degree // 2)
    rows, entries = growth.within(radii, size)
    if problem.need.listed:  # scattered rows share little
        apart = size * growth.within(radii)
        rows, entries = np.minimum(apart, [[matrix.n], [matrix.nnz]])
    terms = (entries + 4 * rows).sum() * (1 + 0.6 * (rows.max() > _CACHED_ROWS))
    searched = clusters * (entries.max() + 4 * rows.max()) + 3 * matrix.nnz
    placed = float(matrix.n)
    copies = (not matrix.hermitian) * 6 + (matrix.hermitian and matrix.is_complex)
    copies += matrix.shared(Clusters).scattered
    memory = copies * matrix.nnz * (matrix.dtype.itemsize + 4) + 32 * matrix.n
    memory += threads.count() * (4 * matrix.n + 4 * (300 * rows.max() + 20 * entries.max()))
    if problem.need.everything:
        outputs = matrix.n * growth.within(radii[-1:])[0, 0]
        placed += 4 * outputs + clusters * size * rows.max()
        memory += 2.5 * outputs * (weighing.value_dtype(problem).itemsize + 4)
    return _work(searched, clusters * terms, placed), memory + 16 * matrix.n * len(
        problem.functions
    )
