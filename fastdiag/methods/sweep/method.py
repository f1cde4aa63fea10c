"""Price the sweep, cut the rows into chunks, and put their results together."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from fastdiag import execution, threads
from fastdiag.limits import require_memory
from fastdiag.matrix.bands import Layout, wrapped
from fastdiag.methods import weights as weighing
from fastdiag.methods.lanes import MOST_LANES
from fastdiag.methods.offer import Offer, Outbid, Outcome, magnitudes, polynomial_offer
from fastdiag.methods.sweep import chunks, flow, pruning
from fastdiag.methods.sweep.chunks import Job, Rows
from fastdiag.methods.weights import LESS_OF_IT
from fastdiag.problem import Problem

# Empirical prices, in operations.
_PER_STEP = 7e6
_PER_SCHEDULED_PAIR = 700
_PER_BAND_ENTRY = 35
_PER_OUTPUT = 60
_CACHED_OFFSETS = 400  # with more, a tile's vectors fall out of the first cache

_WORTH_TUNING = 2e9  # operations that pay for a pilot, and for a look at the sizes of the bands
_MOST_ZEROS = 40  # for each entry
_SHARE = 0.25  # of the truncation error, that leaving out slots may add to it
_PILOT_ROWS = 512
_CHUNK_ROWS = 2**16
_HALO_RETURN = 1000  # a chunk with this many times the work of its halo need not grow


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require("trace", "diagonal", "entries", "funm")
    matrix = problem.matrix
    entries = len(matrix.offsets) * matrix.n
    # Bands that are nearly all zeros lose to the ball, which serves whatever the sweep does.
    hollow = entries > _MOST_ZEROS * (matrix.nnz + matrix.n) and problem.options.method == "auto"
    if hollow or _PER_BAND_ENTRY * entries + _PER_STEP > ceiling:
        raise Outbid
    sweep = _Sweep(problem)
    factor = 1 + _SHARE
    return polynomial_offer(problem, sweep.price, sweep.compute, factor, LESS_OF_IT, sweep.pilot)


class _Sweep:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.matrix.n
        enclosure = problem.approximation.enclosure
        self.layout = Layout.of(problem.matrix, enclosure.center, enclosure.radius)
        self.price = functools.cache(functools.partial(_price, problem, self.layout))
        self.allowed = np.zeros(1)  # an error of each entry that is known to meet the tolerance

    def job(self, degree: int, budget: np.ndarray | None = None) -> tuple[Job, np.ndarray]:
        """With the error of each entry that leaving out slots has added, within `budget`."""
        weights = weighing.weights(self.problem, degree)
        schedule, error = pruning.schedule(self.problem, self.layout, weights, degree, budget)
        return Job(self.layout, schedule, weights), error

    def pilot(self, degree: int) -> np.ndarray | None:
        """The scale as a few rows in the middle suggest it."""
        problem = self.problem
        large = self.price(degree)[0] >= _WORTH_TUNING and self.n >= 64 * _PILOT_ROWS
        if not large or problem.quantity not in ("trace", "diagonal"):
            return None
        start = int(0.38 * self.n)
        rows = Rows(start, start + max(_PILOT_ROWS, self.n // 400), problem.matrix.csr)
        scale = weighing.scale_from(problem, chunks.diagonal(self.job(degree)[0], rows))
        if problem.quantity == "diagonal":  # these rows are among all, so the scale is no less
            self.allowed = problem.tolerance(0.9 * scale - problem.approximation.error(degree))
        return scale

    def budget(self, degree: int) -> np.ndarray | None:
        """For leaving out slots: a share of the truncation, or what the tolerance has to spare."""
        problem, approximation = self.problem, self.problem.approximation
        worthwhile = problem.quantity == "funm" or self.price(degree)[0] >= _WORTH_TUNING
        if not worthwhile or problem.options.degree is not None:
            return None
        spare = self.allowed - approximation.error(degree)
        return np.maximum(_SHARE * approximation.truncation(degree), spare)

    def compute(self, degree: int) -> Outcome:
        problem = self.problem
        job, error = self.job(degree, self.budget(degree))
        error = error + problem.approximation.error(degree)
        value: Any
        if problem.quantity == "trace":
            sums = self._run(job, chunks.trace, self._cut(job, degree))
            value, rounding = weighing.summed(problem, degree, sums)
            error, scale = self.n * error + rounding, np.abs(value)
        else:
            gather = {"diagonal": self._diagonal, "entries": self._entries, "funm": self._funm}
            value, scale = gather[problem.quantity](job, self._cut(job, degree))
        schedule = job.schedule
        info = {"submatrix_size": schedule.cells // 2, "operations_per_row": schedule.work}
        return Outcome(value, error, scale, problem.approximation.error_kind, degree, info)

    def _cut(self, job: Job, degree: int) -> list[tuple[int, int]]:
        """Chunks that stay in cache if they can, and whose work outweighs their halo."""
        size = min(self.n / execution.chunk_count(self.price(degree)[0]), _CHUNK_ROWS)
        halo = sum(job.schedule.halo)
        halo_work = _PER_BAND_ENTRY * len(self.layout.shifts) * halo
        worth_its_halo = min(2 * halo, _HALO_RETURN * halo_work / (job.schedule.work + 1))
        size = max(size, min(worth_its_halo, self.n / 16))
        size = int(-(-size // MOST_LANES)) * MOST_LANES
        starts = list(range(0, self.n, size))
        if len(starts) > 8 and size > _CHUNK_ROWS / 2:  # short last chunks end the threads together
            starts[-2:] = range(starts[-2], self.n, size // 3 // MOST_LANES * MOST_LANES)
        return list(zip(starts, [*starts[1:], self.n], strict=True))

    def _run(self, job: Job, function: Callable, tasks: list[tuple]) -> Iterator[Any]:
        """Each task is a range of rows, and further arguments."""
        runner, csr = execution.Runner(self.problem.options, "sweep", job), self.problem.matrix.csr

        def prepared(start: int, stop: int, *rest: Any) -> tuple:
            rows = Rows(start, stop, csr)
            return rows if runner.local else rows.packed(job), *rest

        return runner.map(function, (prepared(*task) for task in tasks), len(tasks))

    def _diagonal(self, job: Job, cuts: list[tuple[int, int]]) -> tuple[Any, np.ndarray]:
        problem = self.problem
        value = np.empty((len(problem.functions), self.n), weighing.value_dtype(problem))
        scale = np.zeros(len(value))
        for part, (start, stop) in zip(self._run(job, chunks.diagonal, cuts), cuts, strict=True):
            value[:, start:stop], scale = part, np.maximum(scale, magnitudes(part))
        return value, scale

    def _entries(self, job: Job, cuts: list[tuple[int, int]]) -> tuple[Any, np.ndarray]:
        order = np.argsort(self.problem.rows, kind="stable")
        i, j = self.problem.rows[order], self.problem.cols[order]
        spans = [(a, b) for a, b in np.searchsorted(i, cuts) if a < b]
        tasks = [(int(i[a]), int(i[b - 1]) + 1, i[a:b], j[a:b]) for a, b in spans]
        both = np.hstack(list(self._run(job, chunks.entries, tasks)))
        value = np.empty_like(both[:1])
        value[0, order] = both[0]
        return value, magnitudes(both[None])

    def _funm(self, job: Job, cuts: list[tuple[int, int]]) -> tuple[Any, np.ndarray]:
        """Each chunk writes into its own slab of the output, and the gaps are then closed."""
        n, width = self.n, len(job.schedule.wanted)
        size = n * width * (weighing.value_dtype(self.problem).itemsize + 4)
        require_memory("f(A)", size, self.problem.options.max_memory, LESS_OF_IT)
        indices = np.empty(n * width, np.int32 if n * width < 2**31 else np.int64)
        data = np.empty(n * width, weighing.value_dtype(self.problem))
        indptr, used, scale = np.zeros(n + 1, indices.dtype), 0, np.zeros(1)
        room = width if self.problem.options.executor is None else 0
        tasks = [(a, b, indices[a * room : b * room], data[a * room : b * room]) for a, b in cuts]
        for part, (start, stop) in zip(self._run(job, chunks.funm, tasks), cuts, strict=True):
            lengths, columns, values, largest = part
            indptr[start + 1 : stop + 1] = used + np.cumsum(lengths)
            indices[used : used + len(values)], data[used : used + len(values)] = columns, values
            used, scale = used + len(values), np.maximum(scale, largest)
        return [sp.csr_array((data[:used], indices[:used], indptr), shape=(n, n))], scale


def _price(problem: Problem, layout: Layout, degree: int) -> tuple[float, float]:
    n, bands, itemsize = layout.n, len(layout.shifts), problem.matrix.dtype.itemsize
    steps = weighing.step_count(problem, degree)
    sizes = flow.support_sizes(layout, weighing.recall(problem, steps))
    reach = min(sizes[-1] if layout.main else sizes[-2:].sum(), n)
    active, rows = _active(problem, sizes), _row_count(problem)
    per_row = bands * np.minimum(active[:-1], active[1:]).sum() + 2 * active.sum()
    per_row *= (1.5 if active.max() > _CACHED_OFFSETS else 1) * (1 + 2 * problem.matrix.is_complex)
    per_row += 4 * steps * len(problem.functions)
    halo = min(2 * steps * float(np.abs(layout.shifts).max()), n)
    pairs = bands * sizes[:-1].sum() + sizes.sum()
    outputs = {"funm": n * reach, "diagonal": n * len(problem.functions)}.get(problem.quantity, 0)
    work = rows * per_row + _PER_OUTPUT * outputs + _PER_STEP * steps
    work += _PER_BAND_ENTRY * bands * (n + min(16, n / 1000) * halo)
    work += _PER_SCHEDULED_PAIR * (bands + 8) * sizes.sum()
    window = bands * itemsize * (halo + min(max(_CHUNK_ROWS, 2 * halo), n))
    memory = threads.count() * (window + 2 * reach * 8 * MOST_LANES) + 32 * pairs
    memory += (8 * bands + 64) * sizes.sum() + outputs * (
        weighing.value_dtype(problem).itemsize + 4
    )
    return work, memory


def _active(problem: Problem, sizes: np.ndarray) -> np.ndarray:
    """About how many offsets of each step the answer needs."""
    if problem.quantity == "funm":
        return sizes
    if weighing.is_quadratic(problem):
        return sizes * (0.7 if problem.quantity == "trace" else 1)
    wanted = len(np.unique(wrapped(problem.cols - problem.rows, problem.matrix.n)))
    return np.minimum(sizes, np.sqrt(wanted + 1) * sizes[::-1] + wanted)


def _row_count(problem: Problem) -> int:
    n = problem.matrix.n
    return min(16 * len(problem.rows), n + 16) if problem.quantity == "entries" else n + 16
