"""Run the sweep's chunks, and put their results together."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates import weights as weighing
from fastdiag.candidates.weights import LESS_OF_IT
from fastdiag.methods.sweep import chunks
from fastdiag.methods.sweep.chunks import Job, Rows
from fastdiag.quantities.outcome import magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution


class Source(NamedTuple):
    """The value, the error and the scale of each need. `error` is that of one entry.

    The `cuts` leave out the periods of the diagonal that start at `copies`, each like the last.
    """

    problem: Problem
    job: Job
    degree: int
    cuts: list[tuple[int, int]]
    error: np.ndarray
    copies: range

    def _run(self, function: Callable, tasks: list[tuple]) -> Iterator:
        """Each task is a range of rows, and further arguments."""
        runner, csr = (
            execution.Runner(self.problem.options, "rows", self.job),
            self.problem.matrix.csr,
        )

        def prepared(start: int, stop: int, *rest: np.ndarray) -> tuple:
            rows = Rows(start, stop, csr)
            return rows if runner.local else rows.packed(self.job), *rest

        return runner.map(function, (prepared(*task) for task in tasks), len(tasks))

    def trace(self) -> tuple:
        copies = self.copies
        # The rows of the period before the copies count once more for each of them.
        again = copies.start - copies.step, copies.start, len(copies)
        sums = self._run(chunks.trace, [(*cut, again) for cut in self.cuts])
        value, rounding = weighing.summed(self.problem, self.degree, sums)
        return value, self.job.layout.n * self.error + rounding, np.abs(value)

    def diagonal(self) -> tuple:
        problem = self.problem
        value = np.empty((len(problem.functions), self.job.layout.n), weighing.value_dtype(problem))
        scale = np.zeros(len(value))
        for part, (start, stop) in zip(
            self._run(chunks.diagonal, self.cuts), self.cuts, strict=True
        ):
            value[:, start:stop], scale = part, np.maximum(scale, magnitudes(part))
        for start in (copies := self.copies):
            value[:, start : start + copies.step] = value[:, start - copies.step : start]
        return value, self.error, scale

    def entries(self) -> tuple:
        problem, order = self.problem, slice(None)
        i, j = problem.need.rows, problem.need.cols
        if (i[1:] < i[:-1]).any():
            order = np.argsort(i, kind="stable")  # type: ignore[assignment]
            i, j = i[order], j[order]
        spans = [(a, b) for a, b in np.searchsorted(i, self.cuts) if a < b]
        tasks = [(int(i[a]), int(i[b - 1]) + 1, i[a:b], j[a:b]) for a, b in spans]
        value = np.empty((len(problem.functions), len(i)), weighing.value_dtype(problem))
        for part, (a, b) in zip(self._run(chunks.entries, tasks), spans, strict=True):
            value[:, slice(a, b) if isinstance(order, slice) else order[a:b]] = part
        return value, self.error, None

    def whole(self) -> tuple:
        """Each chunk writes into its own slab of the output, and the gaps are then closed."""
        n, width = self.job.layout.n, len(self.job.schedule.wanted)
        size = n * width * (weighing.value_dtype(self.problem).itemsize + 4)
        self.problem.matrix.memory.require("f(A)", size, LESS_OF_IT)
        indices = np.empty(n * width, np.int32 if n * width < 2**31 else np.int64)
        data = np.empty(n * width, weighing.value_dtype(self.problem))
        indptr, used, scale = np.zeros(n + 1, indices.dtype), 0, np.zeros(1)
        room = width if self.problem.options.executor is None else 0
        tasks = [
            (a, b, indices[a * room : b * room], data[a * room : b * room]) for a, b in self.cuts
        ]
        for part, (start, stop) in zip(self._run(chunks.funm, tasks), self.cuts, strict=True):
            lengths, columns, values, largest = part
            indptr[start + 1 : stop + 1] = used + np.cumsum(lengths)
            indices[used : used + len(values)], data[used : used + len(values)] = columns, values
            used, scale = used + len(values), np.maximum(scale, largest)
        return (
            [sp.csr_array((data[:used], indices[:used], indptr), shape=(n, n))],
            self.error,
            scale,
        )
