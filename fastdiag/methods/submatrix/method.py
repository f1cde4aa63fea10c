"""Price the submatrices of the entries asked for, and run them in chunks."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from fastdiag.core.limits import require_memory, require_work
from fastdiag.methods.offer import Offer, Outbid, polynomial_offer
from fastdiag.methods.submatrix import chunks
from fastdiag.methods.submatrix.groups import Sets, Tariff
from fastdiag.methods.weights import alarm_of
from fastdiag.pattern.layers import Layers
from fastdiag.quantities.diagonal import Diagonal
from fastdiag.quantities.entries import Entries
from fastdiag.quantities.outcome import Outcome, magnitudes
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution
from fastdiag.runtime.execution import spread_out
from fastdiag.runtime.prices import price

_FACTOR = 2  # the theorem's: the polynomial errs at A, and at the submatrix
_SETUP_CALLS = 5000  # the sets, the pricing and a first submatrix
_ENTRY_BYTES = 64  # of the index arrays that sort the entries
_SAMPLED_GROUPS = 6
_QUICK_DEGREE = 64  # below it the sets cost little, whatever the pattern


class _Layout(NamedTuple):
    """The entries whose set is not empty at one degree; `places` are theirs in the answer."""

    sets: Sets
    places: np.ndarray
    tariff: Tariff
    largest: int
    room: int
    groups: int
    work: float


def offer(problem: Problem, ceiling: float) -> Offer:
    problem.require(Entries, Diagonal)
    problem.require_no_peaks()
    matrix = problem.matrix
    count = len(problem.need.rows) or matrix.n
    if price(calls=_SETUP_CALLS + count) > ceiling:
        raise Outbid
    layers = Layers(matrix.offsets, matrix.n)
    answer_bytes = count * (_ENTRY_BYTES + 16 * len(problem.functions))
    require_memory(
        f"method 'submatrix' on {count} entries", answer_bytes, problem.options.max_memory
    )
    spare, degree = problem.options.max_memory - answer_bytes, problem.degree(factor=_FACTOR)
    tariff, size = Tariff.of(problem, degree), _least_size(problem, degree)
    if (least := max(count / size, 1) * tariff.work(size)) > ceiling:
        raise Outbid
    if least > problem.options.max_work:  # the sets alone could take minutes
        needed = answer_bytes + tariff.memory(size)
        remedy = _remedy(size, tariff, spare)
        require_memory("method 'submatrix'", needed, problem.options.max_memory, remedy)
        require_work("method 'submatrix'", least, problem.options.max_work)

    @functools.lru_cache(maxsize=1)
    def layout(degree: int) -> _Layout:
        return _lay_out(problem, layers, degree, spare)

    def cost(degree: int) -> tuple[float, float]:
        one = layout(degree)
        return one.work, answer_bytes + one.tariff.memory(max(one.largest, one.room))

    def compute(degree: int) -> Outcome:
        return _compute(problem, layout(degree), count, spare)

    offered = polynomial_offer(problem, cost, compute, _FACTOR)
    planned = layout(offered.degree or 0)
    return dataclasses.replace(offered, remedy=_remedy(planned.largest, planned.tariff, spare))


def _remedy(size: int, tariff: Tariff, spare: float) -> str:
    return (
        f"loosen rtol or lower the degree: the submatrix has at least {size} rows, "
        f"and {tariff.size_within(spare)} would fit"
    )


def _least_size(problem: Problem, degree: int) -> int:
    """A low guess that needs no sets: each step out and back adds a row for each offset."""
    offsets = problem.matrix.offsets
    pairs = np.count_nonzero(np.isin(offsets[offsets > 0], -offsets))
    return min(1 + int(pairs) * (degree // 2), problem.matrix.n)


def _lay_out(problem: Problem, layers: Layers, degree: int, spare: float) -> _Layout:
    tariff, largest = Tariff.of(problem, degree), 0
    fitting = tariff.size_within(spare)
    # The sets grow with the degree, so a hopeless one shows at a fraction of it, and of the cost.
    for halvings in range((degree // _QUICK_DEGREE).bit_length(), -1, -1):
        places, sets = _nonempty_sets(problem, layers, degree >> halvings)
        for size in sets.sizes():
            largest = max(largest, size)
            if largest > fitting:
                return _Layout(sets, places, tariff, largest, 0, 1, tariff.work(largest))
    # With a fixed degree each entry has its own submatrix, so that its value is the paper's.
    room = 0 if problem.options.degree is not None else min(3 * largest + 64, sets.n, fitting)
    groups, work = _sampled(sets, tariff, room)
    if problem.need.listed:
        work += _scale_work(problem, sets, len(_rows_for_scale(problem)))
    return _Layout(sets, places, tariff, largest, room, groups, price(calls=_SETUP_CALLS) + work)


def _nonempty_sets(problem: Problem, layers: Layers, degree: int) -> tuple[np.ndarray, Sets]:
    if problem.need.on_diagonal:
        places = rows = cols = np.arange(problem.matrix.n)
    else:
        places = np.flatnonzero(
            np.isin(problem.need.cols - problem.need.rows, layers.reach(degree)[0])
        )
        places = places[np.lexsort((problem.need.cols[places], problem.need.rows[places]))]
        rows, cols = problem.need.rows[places], problem.need.cols[places]
    return places, Sets(layers, problem.matrix.n, degree, rows, cols)


def _sampled(sets: Sets, tariff: Tariff, room: int) -> tuple[int, float]:
    """The number of groups and their work, judged by a few."""
    count, shares, works, end = len(sets.rows), [], [], 0
    for start in [0, *spread_out(count, _SAMPLED_GROUPS)] if count else []:
        if start >= end:
            end, indices = sets.group(int(start), count, tariff, room)
            shares.append(1 / (end - start))
            works.append(tariff.work(len(indices)) / (end - start) + price(calls=1))
    if not shares:
        return 0, 0.0
    return round(count * float(np.mean(shares))), count * float(np.mean(works))


def _rows_for_scale(problem: Problem) -> np.ndarray:
    """The rows asked for whose diagonal entry is not asked for itself."""
    return np.setdiff1d(
        problem.need.rows, problem.need.rows[problem.need.rows == problem.need.cols]
    )


def _scale_work(problem: Problem, sets: Sets, rows: int) -> float:
    size = min(len(sets.layers.deltas([0], sets.degree)[0]), sets.n)
    product = 10 * chunks.ROWS_PER_SCALE * size * (problem.matrix.nnz / sets.n + 5)
    steps = min(sets.degree, problem.approximation.last_degree)
    return rows * price(calls=100 + 2.5 * steps, streamed=steps * product)


def _compute(problem: Problem, layout: _Layout, count: int, spare: float) -> Outcome:
    shared = problem.matrix, problem.functions, problem.approximation, layout.sets, layout.tariff
    job, near = chunks.Job(*shared, layout.room, alarm_of(problem)), len(layout.places)
    tasks = execution.ranges(near, min(execution.chunk_count(layout.work), layout.groups))
    most_threads = int(min(spare / layout.tariff.memory(max(layout.largest, layout.room, 1)), 1e3))
    runner = execution.Runner(problem.options, "submatrix", job)
    pieces = runner.map(chunks.entries, tasks, len(tasks), max(most_threads, 1))
    # An entry with an empty set is 0 in the polynomial, and so within its error of 0.
    values = np.zeros((len(problem.functions), count), job.dtype)
    error, size, submatrices = problem.approximation.error(job.sets.degree), 0, 0
    for (start, stop), piece in zip(tasks, pieces, strict=True):
        values[:, layout.places[start:stop]] = piece.values
        error = np.maximum(error, piece.error)
        size, submatrices = max(size, *piece.sizes), submatrices + len(piece.sizes)
    scale = magnitudes(values)
    if problem.need.listed:
        scale = np.maximum(scale, _diagonal_scale(problem, job))
    elif job.matrix.hermitian and not job.approximation.is_complex:
        values = np.ascontiguousarray(values.real)
    info = {"submatrix_size": size, "submatrices": submatrices}
    return Outcome(values, error, scale, job.approximation.error_kind, job.sets.degree, info)


def _diagonal_scale(problem: Problem, job: chunks.Job) -> np.ndarray:
    rows = _rows_for_scale(problem)
    job = job._replace(sets=dataclasses.replace(job.sets, rows=rows, cols=rows))
    work = _scale_work(problem, job.sets, len(rows))
    pieces = min(execution.chunk_count(work), len(rows) // chunks.ROWS_PER_SCALE)
    tasks = execution.ranges(len(rows), pieces)
    runner = execution.Runner(problem.options, "scale", job)
    largest = runner.map(chunks.largest_diagonal_entry, tasks, len(tasks))
    return functools.reduce(np.maximum, largest, np.zeros(len(problem.functions)))
