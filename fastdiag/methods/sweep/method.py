"""Price the sweep, and cut the rows into chunks."""

import functools

import numpy as np

from fastdiag.candidates import Candidate, polynomial_candidate
from fastdiag.candidates import weights as weighing
from fastdiag.core import Staged, Unsuitable
from fastdiag.matrix.bands import Layout, wrapped
from fastdiag.matrix.periods import period
from fastdiag.methods.sweep import chunks, pruning, supports
from fastdiag.methods.sweep.chunks import Job, Rows
from fastdiag.methods.sweep.source import Source
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.runtime import cost, execution, threads
from fastdiag.runtime.lanes import MOST_LANES

_CACHED_OFFSETS = 400  # with more, a tile's vectors fall out of the first cache

_WORTH_TUNING = 2e9  # operations that pay for a pilot, and for a look at the sizes of the bands
_WORTH_COMPILING = 4e8
_MOST_ZEROS = 40  # for each entry
_SHARE = 0.25  # of the truncation error, that leaving out slots may add to it
_PILOT_ROWS = 512
_CHUNK_ROWS = 2**16
_HALO_RETURN = 1000  # a chunk with this many times the work of its halo need not grow


def estimate(problem: Problem) -> Staged[Candidate]:
    matrix = problem.matrix
    numbers = len(matrix.offsets) * matrix.n
    if numbers > _MOST_ZEROS * (matrix.nnz + matrix.n) and not problem.options.is_forced:
        raise Unsuitable("the nonzero diagonals of A are nearly all zeros")
    yield _setup_work(numbers, steps=1)
    yield from problem.fit()
    sweep = _Sweep(problem)
    large = (
        sweep.costs(problem.degree(1 + _SHARE))[0] >= _WORTH_TUNING and matrix.n >= 64 * _PILOT_ROWS
    )
    pilot = sweep.pilot if large and weighing.takes_pilot(problem) else None
    return polynomial_candidate(
        problem, sweep.costs, sweep.compute, 1 + _SHARE, weighing.LESS_OF_IT, pilot
    )


def _setup_work(band_entries: float, steps: int = 0) -> float:
    return cost(bands=band_entries, calls=350 * steps)


class _Sweep:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.matrix.n
        enclosure = problem.approximation.enclosure
        self.layout = Layout.of(problem.matrix, enclosure.center, enclosure.capacity)
        self.costs = functools.cache(functools.partial(_costs, problem, self.layout))

    def job(self, degree: int, budget: np.ndarray | None = None) -> tuple[Job, np.ndarray]:
        """The job, and the error of each entry that leaving out slots adds, within `budget`."""
        weights, work = weighing.weights(self.problem, degree), self.costs(degree)[0]
        worth = work >= _WORTH_COMPILING, work >= _WORTH_TUNING
        schedule, error = pruning.schedule(
            self.problem, self.layout, weights, degree, budget, *worth
        )
        return Job(self.layout, schedule, weights), error

    def pilot(self) -> np.ndarray:
        """The scale as a few rows in the middle suggest it."""
        problem, start = self.problem, int(0.38 * self.n)
        rows = Rows(start, start + max(_PILOT_ROWS, self.n // 400), problem.matrix.csr)
        return weighing.scale_from(
            problem, chunks.diagonal(self.job(problem.degree(1 + _SHARE))[0], rows)
        )

    def budget(self, degree: int) -> np.ndarray | None:
        """The error for fewer slots and digits: a share of the truncation, or what is to spare."""
        problem, approximation = self.problem, self.problem.approximation
        worthwhile = problem.need.kind is Kind.WHOLE or self.costs(degree)[0] >= _WORTH_COMPILING
        if not worthwhile or problem.options.degree is not None:
            return None
        spare = 0.0 if problem.spare is None else problem.spare
        if problem.known_scale is not None and problem.need.kind is Kind.DIAGONAL:
            spare = 0.99 * problem.tolerance - approximation.error(degree)
        return np.maximum(
            _SHARE * approximation.truncation(degree) * (problem.spare is None), spare
        )

    def compute(self, degree: int) -> Outcome:
        problem = self.problem
        job, error = self.job(degree, self.budget(degree))
        error, schedule = error + problem.approximation.error(degree), job.schedule
        copies = _copies(problem, self.layout, max(schedule.halo))
        source = Source(problem, job, degree, self._cut(job, degree, copies), error, copies)
        value, error, scale = problem.need.ask(source)
        info = {"submatrix_size": schedule.cells // 2, "operations_per_row": schedule.work}
        return Outcome(value, error, problem.approximation.error_kind, degree, info, scale=scale)

    def _cut(self, job: Job, degree: int, copies: range) -> list[tuple[int, int]]:
        """Chunks that stay in cache if they can, and whose work outweighs their halo."""
        rows = self.n - len(copies) * copies.step
        size = min(rows / execution.chunk_count(self.costs(degree)[0]), _CHUNK_ROWS)
        halo = sum(job.schedule.halo)
        halo_work = _setup_work(len(self.layout.shifts) * halo)
        worth_its_halo = min(2 * halo, _HALO_RETURN * halo_work / (job.schedule.work + 1))
        size = max(size, min(worth_its_halo, self.n / 16))
        size = int(-(-size // MOST_LANES)) * MOST_LANES
        if copies:
            spans = (0, copies[0]), (copies[-1] + copies.step, self.n)
            return [
                (a, min(a + size, end)) for first, end in spans for a in range(first, end, size)
            ]
        starts = list(range(0, self.n, size))
        if len(starts) > 8 and size > _CHUNK_ROWS / 2:  # short last chunks end the threads together
            starts[-2:] = range(starts[-2], self.n, size // 3 // MOST_LANES * MOST_LANES)
        return list(zip(starts, [*starts[1:], self.n], strict=True))


def _copies(problem: Problem, layout: Layout, halo: int) -> range:
    """The starts of the periods of the diagonal that repeat the one before, for this halo."""
    if not problem.need.on_diagonal:
        return range(0)
    return problem.matrix.derived(period).within(halo + int(np.abs(layout.shifts).max()))


def _costs(problem: Problem, layout: Layout, degree: int) -> tuple[float, float]:
    n, bands, itemsize = layout.n, len(layout.shifts), problem.matrix.dtype.itemsize
    steps = weighing.step_count(problem, degree)
    sizes = supports.support_sizes(layout, weighing.recurrence_coefficients(problem, steps))
    reach = min(sizes[-1] if layout.main else sizes[-2:].sum(), n)
    halo = min(2 * steps * float(np.abs(layout.shifts).max()), n)
    copies, active = _copies(problem, layout, int(halo / 2)), _active(problem, sizes)
    rows = _row_count(problem) - len(copies) * copies.step
    per_row = bands * np.minimum(active[:-1], active[1:]).sum() + 2 * active.sum()
    per_row *= (1.5 if active.max() > _CACHED_OFFSETS else 1) * problem.matrix.real_terms
    per_row += 4 * steps * len(problem.functions)
    pairs = bands * sizes[:-1].sum() + sizes.sum()
    outputs = problem.need.size(reach) * len(problem.functions)
    work = cost(sweep=rows * per_row, scalar=3 * outputs + 35 * (bands + 8) * sizes.sum())
    work += _setup_work(
        bands * ((2 * rows if copies else n) + min(4 if copies else 16, n / 1000) * halo), steps
    )
    window = bands * itemsize * (halo + min(max(_CHUNK_ROWS, 2 * halo), n))
    memory = threads.count() * (window + 2 * reach * 8 * MOST_LANES) + 32 * pairs
    memory += (8 * bands + 64) * sizes.sum() + outputs * (
        weighing.value_dtype(problem).itemsize + 4
    )
    return work, memory


def _active(problem: Problem, sizes: np.ndarray) -> np.ndarray:
    """About how many offsets of each step the answer needs."""
    if problem.need.kind is Kind.WHOLE:
        return sizes
    if problem.paired:
        return sizes * (0.7 if problem.need.kind is Kind.TRACE else 1)
    wanted = len(np.unique(wrapped(problem.need.offsets, problem.matrix.n)))
    return np.minimum(sizes, np.sqrt(wanted + 1) * sizes[::-1] + wanted)


def _row_count(problem: Problem) -> int:
    n = problem.matrix.n
    return min(16 * len(problem.need.rows), n + 16) if problem.need.kind is Kind.ENTRIES else n + 16
