"""The method `submatrix`: entries of f(A) from dense functions of small principal submatrices.

This is section 4 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024). The *delta set* D of an
entry (i, j) holds all indices on walks of at most k steps from i to j, each step an offset of a
nonzero diagonal of A. It is empty unless j - i is in U_k, the sums of at most k such offsets. A
polynomial p of degree k has the same entry (i, j) at A and at A[D, D]. So the entries of f(A) and
f(A[D, D]) differ by at most twice the bound on ||f(A) - p(A)||, which holds for the submatrix too.

This module estimates the cost, and runs the method in chunks of entries. A *group* of nearby
entries shares the submatrix on the union of their sets. `problem.need` says which entries are
wanted.
"""

import functools
from typing import NamedTuple

import numpy as np

from fastdiag.candidates import Candidate, polynomial_candidate
from fastdiag.candidates.weights import alarm_of
from fastdiag.core import Staged, require_work
from fastdiag.methods.submatrix import chunks
from fastdiag.methods.submatrix.groups import DeltaSets, DenseCost
from fastdiag.pattern.partition import layers
from fastdiag.quantities import Outcome, Problem
from fastdiag.runtime import cost, execution, spread_out

_FACTOR = 2  # from the paper's theorem: the polynomial errs once at A, and once at the submatrix
# The others are tuned.
_SETUP_CALLS = 5000  # Python calls for the delta sets, the estimate and a first submatrix
_ENTRY_BYTES = 64  # of the index arrays that sort the entries
_SAMPLED_GROUPS = 6  # the groups from which the work is extrapolated
_QUICK_DEGREE = 64  # below it the delta sets cost little, whatever the pattern


class _Plan(NamedTuple):
    """The submatrices at one degree, and their cost.

    Attributes
    ----------
    sets, positions
        The entries whose delta set is not empty, and their positions in the result.
    costs
        The cost of one submatrix.
    largest
        The size of the largest delta set, or of the first that does not fit into memory.
    max_rows
        The most rows of a submatrix that several entries share; 0 if none is shared.
    groups, work
        Estimates of the number of submatrices, and of the total work.
    """

    sets: DeltaSets
    positions: np.ndarray
    costs: DenseCost
    largest: int
    max_rows: int
    groups: int
    work: float


def estimate(problem: Problem) -> Staged[Candidate]:
    """Yield lower bounds on the work of the submatrix method, and return its candidate."""
    memory, count, what = problem.matrix.memory, int(problem.need.size()), "the submatrix"
    yield cost(calls=_SETUP_CALLS + count)
    result_bytes = count * (_ENTRY_BYTES + 16 * len(problem.functions))
    memory.require(f"listing {count} entries", result_bytes)
    yield from problem.fit()
    degree, free_bytes = problem.degree(_FACTOR), memory.left - result_bytes
    costs, size = DenseCost.of(problem, degree), _least_size(problem, degree)
    yield (least_work := max(count / size, 1) * costs.work(size))
    if least_work > problem.options.max_work:  # the sets alone could take minutes
        memory.require(what, result_bytes + costs.memory(size), _remedy(size, costs, free_bytes))
        require_work(what, least_work, problem.options.max_work)
    plan = _plan(problem, degree, free_bytes)
    totals = plan.work, result_bytes + costs.memory(max(plan.largest, plan.max_rows))
    compute = functools.partial(_compute, problem, plan, free_bytes)
    candidate = polynomial_candidate(problem, lambda _: totals, compute, _FACTOR)
    return candidate._replace(remedy=_remedy(plan.largest, costs, free_bytes))


def _remedy(size: int, costs: DenseCost, free_bytes: float) -> str:
    """The advice for a submatrix of `size` rows that does not fit into memory."""
    return (
        f"loosen rtol or lower the degree: the submatrix has at least {size} rows, "
        f"and {costs.size_within(free_bytes)} would fit"
    )


def _least_size(problem: Problem, degree: int) -> int:
    """A low estimate of the rows of a submatrix, without building a delta set.

    Each pair of offsets d and -d gives walks out and back, which visit degree // 2 further rows.
    """
    offsets = problem.matrix.offsets
    problem.matrix.memory.require("pairing the diagonals of A", 24.0 * len(offsets))
    pairs = np.count_nonzero(np.isin(offsets[offsets > 0], -offsets))
    return min(1 + int(pairs) * (degree // 2), problem.matrix.n)


def _plan(problem: Problem, degree: int, free_bytes: float) -> _Plan:
    """Find the delta sets and estimate their cost. Stops at the first set that does not fit."""
    costs, largest = DenseCost.of(problem, degree), 0
    fitting = costs.size_within(free_bytes)
    # The sets grow with the degree, so a hopeless one shows at a fraction of it, and of the cost.
    for halvings in range((degree // _QUICK_DEGREE).bit_length(), -1, -1):
        positions, sets = _nonempty_sets(problem, degree >> halvings)
        for size in sets.sizes():
            largest = max(largest, size)
            if largest > fitting:
                return _Plan(sets, positions, costs, largest, 0, 1, costs.work(largest))
    # With a fixed degree each entry has its own submatrix, so that its value is the paper's.
    max_rows = min(3 * largest + 64, sets.n, fitting) if problem.options.degree is None else 0
    groups, work = _extrapolated(sets, costs, max_rows)
    return _Plan(sets, positions, costs, largest, max_rows, groups, cost(calls=_SETUP_CALLS) + work)


def _nonempty_sets(problem: Problem, degree: int) -> tuple[np.ndarray, DeltaSets]:
    """The positions and the delta sets of the entries with an offset in U_k, sorted by row."""
    need, pattern_layers = problem.need, problem.matrix.pattern.derived(layers)
    if need.on_diagonal:
        positions = rows = cols = np.arange(need.n)
    else:
        positions = np.flatnonzero(np.isin(need.cols - need.rows, pattern_layers.reach(degree)[0]))
        positions = positions[np.lexsort((need.cols[positions], need.rows[positions]))]
        rows, cols = need.rows[positions], need.cols[positions]
    return positions, DeltaSets(pattern_layers, need.n, degree, rows, cols)


def _extrapolated(sets: DeltaSets, costs: DenseCost, max_rows: int) -> tuple[int, float]:
    """The number of groups and their total work, extrapolated from a few groups."""
    count, shares, works, end = len(sets.rows), [], [], 0
    for start in [0, *spread_out(count, _SAMPLED_GROUPS)] if count else []:
        if start >= end:
            end, indices = sets.group(int(start), count, costs, max_rows)
            shares.append(1 / (end - start))
            works.append(costs.work(len(indices)) / (end - start) + cost(calls=1))
    if not shares:
        return 0, 0.0
    return round(count * float(np.mean(shares))), count * float(np.mean(works))


def _compute(problem: Problem, plan: _Plan, free_bytes: float, degree: int) -> Outcome:
    """Evaluate the submatrices, on no more threads than `free_bytes` can hold at once."""
    common = problem.matrix, problem.functions, problem.approximation, plan.sets, plan.costs
    job, count = chunks.Job(*common, plan.max_rows, alarm_of(problem)), int(problem.need.size())
    chunk_count = min(execution.chunk_count(plan.work), plan.groups)
    tasks = execution.ranges(len(plan.positions), chunk_count)
    thread_bytes = plan.costs.memory(max(plan.largest, plan.max_rows, 1))
    max_threads = int(np.clip(free_bytes / thread_bytes, 1, 1e3))
    runner = execution.Runner(problem.options, "submatrices", job)
    pieces = runner.map(chunks.entries, tasks, len(tasks), max_threads)
    # An entry with an empty set is 0 in the polynomial, and so within its error of 0.
    values, sizes = np.zeros((len(problem.functions), count), job.dtype), np.zeros(count, int)
    error, submatrices = problem.approximation.error(degree), 0
    for (start, stop), piece in zip(tasks, pieces, strict=True):
        positions = plan.positions[start:stop]
        values[:, positions], sizes[positions] = piece.values, piece.sizes
        error, submatrices = np.maximum(error, piece.error), submatrices + piece.submatrices
    # `paired` means the diagonal for a Hermitian A, which is real if f is.
    if problem.paired and not job.approximation.is_complex:
        values = np.ascontiguousarray(values.real)
    # Report only on the entries that the caller asked for, which come first in the list.
    largest = int(sizes[: getattr(problem.need, "asked", None)].max())
    info = {"submatrix_size": largest, "submatrices": submatrices}
    return Outcome(values, error, job.approximation.error_kind, degree, info)
