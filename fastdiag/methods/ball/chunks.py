"""The method `ball` on one chunk of rows of p(A), which any thread or worker process may run.

The polynomial p = sum_s c_s F_s(B) is a Faber (on an interval, Chebyshev) series of f, in the
normalised B = (A - center) / capacity. The kernels run v_s = B v_s-1 + gamma_s v_s-2 from
v_0 = e_i, so that v_s = F_s(B) e_i. They need only a *ball*, the rows near i in the graph of A. A
*cluster* of nearby rows i shares a ball, with one row in each SIMD lane.

`order` lists the chunk's rows, cluster by cluster. A *target* is a column of p(A) that is computed
for all rows of a cluster.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates.weights import Weights
from fastdiag.runtime import execution
from fastdiag.runtime.lanes import aligned_zeros
from fastdiag_kernels.graph.neighbourhoods import Ball, Graph
from fastdiag_kernels.polynomial import ball as kernel

_INITIAL_ROWS = 2048  # tuned: the rows that a workspace holds until a ball does not fit


class Job(NamedTuple):
    """What all chunks share.

    Attributes
    ----------
    graph
        The transpose of B, since the kernels compute columns.
    gammas
        The recurrence coefficient gamma_s of each step.
    weights
        The factors of the v_s in p. If `quadratic`, they are those of <v_s, v_s> and <v_s, v_s-1>,
        which give the diagonal for a Hermitian A in half the steps.
    lanes
        One item for each row of a cluster.
    batch
        The clusters of one kernel call, between two checks for Ctrl-C.
    """

    graph: Graph
    gammas: np.ndarray
    weights: Weights
    lanes: tuple[int, ...]
    batch: int


class _Workspace:
    """The arrays for one ball and its vectors, which grow when a ball does not fit."""

    def __init__(self, job: Job) -> None:
        self.job, self.finished = job, 0
        self.numbers = np.zeros(len(job.graph.indptr) - 1, np.int32)
        self._allocate(_INITIAL_ROWS)

    def _allocate(self, max_rows: int) -> None:
        """Make the arrays for `max_rows` rows, with 8 entries for each on average."""
        graph, n = self.job.graph, len(self.numbers)
        self.max_rows = max_rows
        # The search asks for space for a whole row before it knows which entries are new.
        rows, entries = min(max_rows, 2 * n + 2), min(8 * max_rows, len(graph.data))
        self.ball = Ball(
            self.numbers,
            rows=np.empty(rows, np.int64),
            main=np.empty(rows, graph.data.dtype),
            ends=np.empty(rows, np.int64),
            columns=np.empty(entries, np.int32),
            entries=np.empty(entries, graph.data.dtype),
            shells=np.empty(len(self.job.gammas) + 2, np.int64),
        )
        self.work = aligned_zeros(2 * min(rows, n + 1) * len(self.job.lanes), graph.data.dtype)

    def batches(self, order: np.ndarray) -> Iterator[tuple[int, int, tuple]]:
        """Yield the first and the end cluster of each batch, and the kernels' leading arguments.

        The caller sets `finished` to the kernel's result, and the next batch starts after that many
        clusters. If none was finished, the arrays are enlarged first.
        """
        job, size, first = self.job, len(self.job.lanes), 0
        while first * size < len(order):
            execution.checkpoint()
            rows = order[first * size : (first + job.batch) * size]
            arguments = job.graph, rows, job.gammas, job.weights.table, self.ball, self.work
            yield first, first - (-len(rows) // size), (*arguments, job.lanes)
            if not self.finished:
                self._allocate(4 * self.max_rows)
            first += self.finished

    def zero_sums(self, count: int) -> np.ndarray:
        """Zeros for a kernel's output ``[row of the weights, cluster or target, lane]``."""
        shape = self.job.weights.table.shape[1], count, len(self.job.lanes)
        return np.zeros(shape, self.work.dtype)


def diagonal(job: Job, order: np.ndarray) -> np.ndarray:
    """For each function, the diagonal of p(A) in the rows `order`."""
    if not job.weights.quadratic:
        return entries(job, order, np.arange(len(order)), order)
    space, pieces = _Workspace(job), []
    for first, last, arguments in space.batches(order):
        sums = space.zero_sums(last - first)
        space.finished = kernel.inner_products(*arguments, sums)
        pieces.append(sums[:, : space.finished].reshape(len(sums), -1))
    return job.weights.values(np.hstack(pieces)[:, : len(order)])


def trace(job: Job, order: np.ndarray) -> np.ndarray:
    """For each function, the sum of the diagonal of p(A) over the rows `order`."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array([values.sum() for values in diagonal(job, order)])


def entries(job: Job, order: np.ndarray, positions: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each function, the entries ``(order[positions], columns)``; `positions` is sorted."""
    space, size, pieces = _Workspace(job), len(job.lanes), []
    for first, last, arguments in space.batches(order):
        ends = np.searchsorted(positions, size * np.arange(first, last + 1))
        sums, targets = space.zero_sums(ends[-1] - ends[0]), columns[ends[0] : ends[-1]]
        # False: the kernel reads the targets that are listed here.
        space.finished = kernel.combinations(*arguments, False, targets, ends - ends[0], sums)
        lanes = positions[ends[0] : ends[space.finished]] % size
        pieces.append(sums[:, np.arange(len(lanes)), lanes])
    return job.weights.values(np.hstack(pieces))


def funm(job: Job, order: np.ndarray, negligible: float) -> sp.csr_array:
    """The rows `order` of p(A), without the entries of magnitude at most `negligible`."""
    space, size, pieces = _Workspace(job), len(job.lanes), []
    for first, last, arguments in space.batches(order):
        targets = np.empty(len(space.ball.rows), np.int64)
        ends = np.zeros(last - first + 1, np.int64)
        sums = space.zero_sums(len(targets))
        # True: all rows of each ball are targets, and the kernel fills `targets` and `ends`.
        space.finished = kernel.combinations(*arguments, True, targets, ends, sums)
        (values,) = job.weights.values(sums[:, : ends[space.finished]])
        target, lane = np.nonzero(~(np.abs(values) <= negligible))  # keeps NaN
        cluster = first + np.searchsorted(ends[: space.finished + 1], target, "right") - 1
        pieces.append((values[target, lane], cluster * size + lane, targets[target]))
    data, *coordinates = (np.concatenate(part) for part in zip(*pieces, strict=True))
    rows, columns = (indices.astype(np.int32) for indices in coordinates)
    return sp.csr_array((data, (rows, columns)), shape=(len(order), len(space.numbers)))
