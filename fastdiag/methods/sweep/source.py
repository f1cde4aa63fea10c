"""Run the chunks of the sweep, and assemble the trace, the diagonal or entries of p(A).

p is the polynomial that approximates f. The sweep computes each row of p(A) by the three-term
recurrence of the Chebyshev or Faber polynomials, and a *chunk* of consecutive rows is one task for
a thread or a worker process. The *scale* of a result is its largest magnitude, to which rtol
refers.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse as sp

from fastdiag.candidates import weights as weighting
from fastdiag.methods.sweep import chunks
from fastdiag.methods.sweep.chunks import Job, Rows
from fastdiag.quantities import Problem, magnitudes
from fastdiag.runtime import execution

_T = TypeVar("_T")


class Source(NamedTuple):
    """One method for each kind of result, for `Need.ask`. Each returns value, error and scale.

    Attributes
    ----------
    cuts
        The start and the stop of the rows of each chunk.
    error
        For each function, the error of one entry.
    copies
        The starts of the periods of the diagonal that equal the period before. `cuts` omits them.
    """

    problem: Problem
    job: Job
    degree: int
    cuts: list[tuple[int, int]]
    error: np.ndarray
    copies: range

    def _run(self, function: Callable[..., _T], tasks: list[tuple]) -> Iterator[_T]:
        """Map `function` over tasks, each the start and stop of some rows and further arguments."""
        runner = execution.Runner(self.problem.options, "rows", self.job)

        def prepared(start: int, stop: int, *rest: object) -> tuple:
            rows = Rows(start, stop, self.problem.matrix.csr)
            return rows if runner.local else rows.packed(self.job), *rest

        return runner.map(function, (prepared(*task) for task in tasks), len(tasks))

    def trace(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The trace errs by at most n times the error of an entry, plus that of the summation."""
        sums = self._run(chunks.trace, [(*cut, self.copies) for cut in self.cuts])
        value, rounding = weighting.summed_trace(self.problem, self.degree, sums)
        return value, self.job.layout.n * self.error + rounding, np.abs(value)

    def diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        problem = self.problem
        value = np.empty(
            (len(problem.functions), self.job.layout.n), weighting.value_dtype(problem)
        )
        scale = np.zeros(len(value))
        parts = self._run(chunks.diagonal, self.cuts)
        for part, (start, stop) in zip(parts, self.cuts, strict=True):
            value[:, start:stop], scale = part, np.maximum(scale, magnitudes(part))
        for start in (copies := self.copies):
            value[:, start : start + copies.step] = value[:, start - copies.step : start]
        return value, self.error, scale

    def entries(self) -> tuple[np.ndarray, np.ndarray, None]:
        """The listed entries. Chunks take them in the order of their rows; no scale is measured."""
        problem, order = self.problem, None
        i, j = problem.need.rows, problem.need.cols
        if (i[1:] < i[:-1]).any():
            order = np.argsort(i, kind="stable")
            i, j = i[order], j[order]
        spans = [(a, b) for a, b in np.searchsorted(i, self.cuts) if a < b]
        tasks = [(int(i[a]), int(i[b - 1]) + 1, i[a:b], j[a:b]) for a, b in spans]
        value = np.empty((len(problem.functions), len(i)), weighting.value_dtype(problem))
        for part, (a, b) in zip(self._run(chunks.entries, tasks), spans, strict=True):
            value[:, slice(a, b) if order is None else order[a:b]] = part
        return value, self.error, None

    def whole(self) -> tuple[list[sp.csr_array], np.ndarray, np.ndarray]:
        """All of p(A). Each chunk writes into its slab of the output, and the gaps are closed."""
        n, width = self.job.layout.n, len(self.job.schedule.offsets)
        size = n * width * (weighting.value_dtype(self.problem).itemsize + 4)
        self.problem.matrix.memory.require("f(A)", size, weighting.MEMORY_REMEDY)
        indices = np.empty(n * width, np.int32 if n * width < 2**31 else np.int64)
        data = np.empty(n * width, weighting.value_dtype(self.problem))
        indptr, used, scale = np.zeros(n + 1, indices.dtype), 0, np.zeros(1)
        # An executor's workers may not share this memory, so they get empty slabs.
        stride = width if self.problem.options.executor is None else 0
        slabs = {(a, b): slice(a * stride, b * stride) for a, b in self.cuts}
        tasks = [(*cut, indices[slab], data[slab]) for cut, slab in slabs.items()]
        for part, (start, stop) in zip(self._run(chunks.funm, tasks), self.cuts, strict=True):
            lengths, columns, values, largest = part
            indptr[start + 1 : stop + 1] = used + np.cumsum(lengths)
            indices[used : used + len(values)], data[used : used + len(values)] = columns, values
            used, scale = used + len(values), np.maximum(scale, largest)
        value = sp.csr_array((data[:used], indices[:used], indptr), shape=(n, n))
        return [value], self.error, scale
