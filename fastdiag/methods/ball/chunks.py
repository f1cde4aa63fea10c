"""What one thread or worker does with its clusters of rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates.weights import Weights
from fastdiag.runtime import execution
from fastdiag.runtime.lanes import aligned_zeros
from fastdiag_kernels.graph.neighbourhoods import Ball, Graph
from fastdiag_kernels.polynomial import ball as kernel

_FIRST_ROOM = 2048  # rows of a ball; it grows when one does not fit


class Job(NamedTuple):
    """What all chunks share. `batch` clusters run between two looks at Ctrl-C."""

    graph: Graph
    recall: np.ndarray
    weights: Weights
    lanes: tuple[int, ...]
    batch: int


class _Workspace:
    def __init__(self, job: Job) -> None:
        self.job, self.room = job, _FIRST_ROOM // 4
        self.place = np.zeros(len(job.graph.indptr) - 1, np.int32)
        self.enlarge()

    def enlarge(self) -> None:
        graph, n = self.job.graph, len(self.place)
        self.room *= 4
        # The search asks for room for a whole row before it knows which entries are new.
        rows, entries = min(self.room, 2 * n + 2), min(8 * self.room, len(graph.data))
        self.ball = Ball(
            self.place,
            rows=np.empty(rows, np.int64),
            main=np.empty(rows, graph.data.dtype),
            ends=np.empty(rows, np.int64),
            columns=np.empty(entries, np.int32),
            entries=np.empty(entries, graph.data.dtype),
            shells=np.empty(len(self.job.recall) + 2, np.int64),
        )
        self.work = aligned_zeros(2 * min(rows, n + 1) * len(self.job.lanes), graph.data.dtype)

    def batches(self, order: np.ndarray) -> Iterator[tuple[int, int, tuple]]:
        """Yield ranges of clusters, with the kernels' first arguments. Set `done` after each."""
        job, size, first = self.job, len(self.job.lanes), 0
        while first * size < len(order):
            execution.checkpoint()
            rows = order[first * size : (first + job.batch) * size]
            arguments = job.graph, rows, job.recall, job.weights.table, self.ball, self.work
            yield first, first - (-len(rows) // size), (*arguments, job.lanes)
            if not self.done:
                self.enlarge()
            first += self.done

    def sums(self, count: int) -> np.ndarray:
        shape = self.job.weights.table.shape[1], count, len(self.job.lanes)
        return np.zeros(shape, self.work.dtype)

    done = 0


def diagonal(job: Job, order: np.ndarray) -> np.ndarray:
    if not job.weights.quadratic:
        return entries(job, order, np.arange(len(order)), order)
    space, pieces = _Workspace(job), []
    for first, last, arguments in space.batches(order):
        sums = space.sums(last - first)
        space.done = kernel.inner_products(*arguments, sums)
        pieces.append(sums[:, : space.done].reshape(len(sums), -1))
    return job.weights.values(np.hstack(pieces)[:, : len(order)])


def trace(job: Job, order: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.array([values.sum() for values in diagonal(job, order)])


def entries(job: Job, order: np.ndarray, places: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The entries in the rows ``order[places]``, for sorted places, and in these columns."""
    space, size, pieces = _Workspace(job), len(job.lanes), []
    for first, last, arguments in space.batches(order):
        ends = np.searchsorted(places, size * np.arange(first, last + 1))
        sums, targets = space.sums(ends[-1] - ends[0]), columns[ends[0] : ends[-1]]
        space.done = kernel.combinations(*arguments, False, targets, ends - ends[0], sums)
        lanes = places[ends[0] : ends[space.done]] % size
        pieces.append(sums[:, np.arange(len(lanes)), lanes])
    return job.weights.values(np.hstack(pieces))


def funm(job: Job, order: np.ndarray, negligible: float) -> sp.csr_array:
    """These rows of p(A), without the entries whose magnitude is at most `negligible`."""
    space, size, pieces = _Workspace(job), len(job.lanes), []
    for first, last, arguments in space.batches(order):
        targets, ends = (
            np.empty(len(space.ball.rows), np.int64),
            np.zeros(last - first + 1, np.int64),
        )
        sums = space.sums(len(targets))
        space.done = kernel.combinations(*arguments, True, targets, ends, sums)
        (values,) = job.weights.values(sums[:, : ends[space.done]])
        target, lane = np.nonzero(~(np.abs(values) <= negligible))
        cluster = first + np.searchsorted(ends[: space.done + 1], target, "right") - 1
        pieces.append((values[target, lane], cluster * size + lane, targets[target]))
    data, *places = (np.concatenate(part) for part in zip(*pieces, strict=True))
    rows, columns = (place.astype(np.int32) for place in places)
    return sp.csr_array((data, (rows, columns)), shape=(len(order), len(space.place)))
