"""The method `sweep`: entries of a polynomial p(A), for a matrix with few nonzero diagonals.

p = sum_s c_s F_s(B) is the truncated Faber series of f on an ellipse around the spectrum (on an
interval, the Chebyshev series), and B = (A - center) / capacity is A normalised to that ellipse.
Row i of F_s(B) follows from the three-term recurrence

    v_0 = e_i^T,    v_s = v_s-1 B + gamma_s v_s-2.

The offsets u at which v_s[i + u] can be nonzero are the same for all i, and each is a *slot* of
step s. So one schedule serves all rows, a *tile* of consecutive rows at a time in SIMD. *Pruning*
leaves out slots that are provably negligible. B is stored by *bands*, its diagonals modulo n. A
*chunk* of rows is one task for a thread, and its *halo* is the further columns that it reads on
each side.

This module estimates the cost, budgets the error and cuts the chunks. `problem.need` is what is
wanted of p(A): its trace, its diagonal, listed entries, or the whole matrix.
"""

import functools

import numpy as np

from fastdiag.candidates import Candidate, polynomial_candidate
from fastdiag.candidates import weights as weighting
from fastdiag.core import Staged, Unsuitable
from fastdiag.matrix.bands import Layout, wrapped
from fastdiag.matrix.periods import period
from fastdiag.methods.sweep import chunks, pruning, supports
from fastdiag.methods.sweep.chunks import Job, Rows
from fastdiag.methods.sweep.source import Source
from fastdiag.quantities import Kind, Outcome, Problem
from fastdiag.runtime import cost, execution, threads
from fastdiag.runtime.lanes import MAX_LANES

# All of these are tuned. The error bounds hold whatever their values.
_CACHED_OFFSETS = 400  # with more in a step, a tile's vectors fall out of the L1 cache
_WORTH_TUNING = 2e9  # operations that pay for a pilot run, and for the pass over A that prunes
_WORTH_COMPILING = 4e8  # operations that pay for compiling a loop unrolled over the bands
_MAX_PADDING = 40  # numbers in the bands, for each entry and each row of A
_PRUNING_SHARE = 0.25  # of the truncation error, that pruning and float32 may add to it
_PILOT_ROWS = 512  # the fewest rows of a pilot run
_CHUNK_ROWS = 2**16  # the most rows of a chunk, unless its halo asks for more
_HALO_RETURN = 1000  # a chunk with this many times the work of its halo need not grow


def estimate(problem: Problem) -> Staged[Candidate]:
    """Yield lower bounds on the work of the sweep, and return its candidate.

    The candidate holds the predicted cost and a function that runs the method. A large job may
    begin with a *pilot* run on a few rows, which measures the scale to which rtol refers.
    """
    matrix = problem.matrix
    band_entries = len(matrix.offsets) * matrix.n
    if band_entries > _MAX_PADDING * (matrix.nnz + matrix.n) and not problem.options.is_forced:
        raise Unsuitable("the nonzero diagonals of A are nearly all zeros")
    yield _setup_work(band_entries, steps=1)
    yield from problem.fit()
    # `factor` bounds the ratio of the method's error to that of p.
    sweep, factor = _Sweep(problem), 1 + _PRUNING_SHARE
    large = sweep.costs(problem.degree(factor))[0] >= _WORTH_TUNING and matrix.n >= 64 * _PILOT_ROWS
    pilot = sweep.pilot if large and weighting.takes_pilot(problem) else None
    remedy = weighting.MEMORY_REMEDY
    return polynomial_candidate(problem, sweep.costs, sweep.compute, factor, remedy, pilot)


def _setup_work(band_entries: float, steps: int = 0) -> float:
    """The work of filling so many entries of the bands, and of scheduling so many steps."""
    return cost(bands=band_entries, calls=350 * steps)


class _Sweep:
    """The sweep for one problem. ``costs(degree)`` is its work and its memory."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.n = problem, problem.matrix.n
        enclosure = problem.approximation.enclosure
        self.layout = Layout.of(problem.matrix, enclosure.center, enclosure.capacity)
        self.costs = functools.cache(functools.partial(_costs, problem, self.layout))

    def job(self, degree: int, budget: np.ndarray | None = None) -> tuple[Job, np.ndarray]:
        """The job, and the error that pruning and float32 add to an entry, within `budget`."""
        weights, work = weighting.Weights.of(self.problem, degree), self.costs(degree)[0]
        compiles, prunes = work >= _WORTH_COMPILING, work >= _WORTH_TUNING
        schedule, error = pruning.schedule(
            self.problem, self.layout, weights, degree, budget, compiles, prunes
        )
        return Job(self.layout, schedule, weights), error

    def pilot(self) -> np.ndarray:
        """Estimate the scale of the result from a few consecutive rows inside the matrix."""
        problem, start = self.problem, int(0.38 * self.n)
        rows = Rows(start, start + max(_PILOT_ROWS, self.n // 400), problem.matrix.csr)
        job, _ = self.job(problem.degree(1 + _PRUNING_SHARE))
        return weighting.scale_from(problem, chunks.diagonal(job, rows))

    def budget(self, degree: int) -> np.ndarray | None:
        """For each function, the error that pruning and float32 may add to an entry, or None.

        It is a share of the truncation error, or `problem.allowance` if p itself is wanted to
        within that error. For a diagonal of known scale it may be all that the polynomial leaves of
        the tolerance. A fixed degree allows none, and a small job gains nothing by it, unless it
        computes all entries.
        """
        problem, approximation = self.problem, self.problem.approximation
        worthwhile = problem.need.kind is Kind.WHOLE or self.costs(degree)[0] >= _WORTH_COMPILING
        if not worthwhile or problem.options.degree is not None:
            return None
        slack = 0.0 if problem.allowance is None else problem.allowance
        if problem.known_scale is not None and problem.need.kind is Kind.DIAGONAL:
            slack = 0.99 * problem.tolerance - approximation.error(degree)
        share = _PRUNING_SHARE if problem.allowance is None else 0.0
        return np.maximum(share * approximation.truncation(degree), slack)

    def compute(self, degree: int) -> Outcome:
        """Run the sweep at this degree."""
        problem = self.problem
        job, error = self.job(degree, self.budget(degree))
        error, schedule = error + problem.approximation.error(degree), job.schedule
        copies = _copies(problem, self.layout, max(schedule.halo))
        source = Source(problem, job, degree, self._cut(job, degree, copies), error, copies)
        value, error, scale = problem.need.ask(source)
        info = {"submatrix_size": schedule.cells // 2, "operations_per_row": schedule.work}
        return Outcome(value, error, problem.approximation.error_kind, degree, info, scale=scale)

    def _cut(self, job: Job, degree: int, copies: range) -> list[tuple[int, int]]:
        """The start and the stop of each chunk of rows, leaving out the periods at `copies`.

        A chunk stays in cache if it can, but is large enough for its work to outweigh that of
        filling its halo. Its size is a multiple of the widest tile.
        """
        rows = self.n - len(copies) * copies.step
        size = min(rows / execution.chunk_count(self.costs(degree)[0]), _CHUNK_ROWS)
        halo = sum(job.schedule.halo)
        halo_work = _setup_work(len(self.layout.shifts) * halo)
        worth_its_halo = min(2 * halo, _HALO_RETURN * halo_work / (job.schedule.work + 1))
        size = max(size, min(worth_its_halo, self.n / 16))
        size = int(-(-size // MAX_LANES)) * MAX_LANES
        if copies:
            spans = (0, copies[0]), (copies[-1] + copies.step, self.n)
            return [
                (a, min(a + size, end)) for first, end in spans for a in range(first, end, size)
            ]
        starts = list(range(0, self.n, size))
        if len(starts) > 8 and size > _CHUNK_ROWS / 2:  # short last chunks end the threads together
            starts[-2:] = range(starts[-2], self.n, size // 3 // MAX_LANES * MAX_LANES)
        return list(zip(starts, [*starts[1:], self.n], strict=True))


def _copies(problem: Problem, layout: Layout, halo: int) -> range:
    """The starts of the periods in which the diagonal of p(A) equals that of the period before.

    Where the rows of A repeat periodically, so does that diagonal. A diagonal entry reads the
    columns within `halo`, whose entries lie in rows at most one bandwidth further away. All of
    those rows must repeat.
    """
    if not problem.need.on_diagonal:
        return range(0)
    return problem.matrix.derived(period).copies(halo + int(np.abs(layout.shifts).max()))


def _costs(problem: Problem, layout: Layout, degree: int) -> tuple[float, float]:
    """Estimates of the work and of the bytes of the sweep. The factors in them are tuned."""
    n, bands, itemsize = layout.n, len(layout.shifts), problem.matrix.dtype.itemsize
    steps = weighting.step_count(problem, degree)
    sizes = supports.support_sizes(layout, weighting.recurrence_coefficients(problem, steps))
    # The number of diagonals of p(A). If B has no main diagonal, the last two steps share them.
    reach = min(sizes[-1] if layout.has_main else sizes[-2:].sum(), n)
    halo = min(2 * steps * float(np.abs(layout.shifts).max()), n)
    copies, active = _copies(problem, layout, int(halo / 2)), _active_slots(problem, sizes)
    rows = _row_count(problem) - len(copies) * copies.step
    # Multiply-adds for each row: the terms of the bands, the slots, and the weights.
    per_row = bands * np.minimum(active[:-1], active[1:]).sum() + 2 * active.sum()
    per_row *= (1.5 if active.max() > _CACHED_OFFSETS else 1) * problem.matrix.real_terms
    per_row += 4 * steps * len(problem.functions)
    terms = bands * sizes[:-1].sum() + sizes.sum()
    outputs = problem.need.size(reach) * len(problem.functions)
    # The scalar work is that of writing the outputs, and of scheduling each slot.
    work = cost(sweep=rows * per_row, scalar=3 * outputs + 35 * (bands + 8) * sizes.sum())
    # The columns that are copied into bands: those of the rows, and a halo for each chunk.
    columns = (2 * rows if copies else n) + min(4 if copies else 16, n / 1000) * halo
    work += _setup_work(bands * columns, steps)
    # Bytes: each thread holds a chunk's bands, and two SIMD vectors for each diagonal of p(A). The
    # schedule has tables for each term and each slot. An output has a value and an int32 column.
    window = bands * itemsize * (halo + min(max(_CHUNK_ROWS, 2 * halo), n))
    memory = threads.count() * (window + 2 * reach * 8 * MAX_LANES) + 32 * terms
    output_bytes = outputs * (weighting.value_dtype(problem).itemsize + 4)
    memory += (8 * bands + 64) * sizes.sum() + output_bytes
    return work, memory


def _active_slots(problem: Problem, sizes: np.ndarray) -> np.ndarray:
    """An estimate of how many of the `sizes` slots of each step the result needs."""
    if problem.need.kind is Kind.WHOLE:
        return sizes
    # `paired` means the diagonal or trace for a Hermitian A, from inner products of the v_s. Those
    # take all slots, except that a trace leaves out most negative offsets, by symmetry.
    if problem.paired:
        return sizes * (0.7 if problem.need.kind is Kind.TRACE else 1)
    # A slot must be reachable from step 0, and lead to a wanted diagonal in the remaining steps.
    wanted = len(np.unique(wrapped(problem.need.offsets, problem.matrix.n)))
    return np.minimum(sizes, np.sqrt(wanted + 1) * sizes[::-1] + wanted)


def _row_count(problem: Problem) -> int:
    """About how many rows are computed. They come in tiles, which are taken to have 16."""
    n = problem.matrix.n
    return min(16 * len(problem.need.rows), n + 16) if problem.need.kind is Kind.ENTRIES else n + 16
