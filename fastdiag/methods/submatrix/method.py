"""Price the submatrices of the entries asked for, and run them in chunks."""

import functools
from typing import NamedTuple

import numpy as np

from fastdiag.candidates import Candidate, polynomial_candidate
from fastdiag.candidates.weights import alarm_of
from fastdiag.core import Staged, require_work
from fastdiag.methods.submatrix import chunks
from fastdiag.methods.submatrix.groups import Sets, Tariff
from fastdiag.pattern.partition import layers
from fastdiag.quantities import Outcome, Problem
from fastdiag.runtime import cost, execution, spread_out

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


def estimate(problem: Problem) -> Staged[Candidate]:
    memory, count, what = problem.matrix.memory, int(problem.need.size()), "the submatrix"
    yield cost(calls=_SETUP_CALLS + count)
    memory.require(
        f"listing {count} entries", answer := count * (_ENTRY_BYTES + 16 * len(problem.functions))
    )
    yield from problem.fit()
    degree, spare = problem.degree(_FACTOR), memory.left - answer
    tariff, size = Tariff.of(problem, degree), _least_size(problem, degree)
    yield (least := max(count / size, 1) * tariff.work(size))
    if least > problem.options.max_work:  # the sets alone could take minutes
        memory.require(what, answer + tariff.memory(size), _remedy(size, tariff, spare))
        require_work(what, least, problem.options.max_work)
    layout = _lay_out(problem, degree, spare)
    costs = layout.work, answer + tariff.memory(max(layout.largest, layout.room))
    compute = functools.partial(_compute, problem, layout, spare)
    candidate = polynomial_candidate(problem, lambda _: costs, compute, _FACTOR)
    return candidate._replace(remedy=_remedy(layout.largest, tariff, spare))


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


def _lay_out(problem: Problem, degree: int, spare: float) -> _Layout:
    tariff, largest = Tariff.of(problem, degree), 0
    fitting = tariff.size_within(spare)
    # The sets grow with the degree, so a hopeless one shows at a fraction of it, and of the cost.
    for halvings in range((degree // _QUICK_DEGREE).bit_length(), -1, -1):
        places, sets = _nonempty_sets(problem, degree >> halvings)
        for size in sets.sizes():
            largest = max(largest, size)
            if largest > fitting:
                return _Layout(sets, places, tariff, largest, 0, 1, tariff.work(largest))
    # With a fixed degree each entry has its own submatrix, so that its value is the paper's.
    room = 0 if problem.options.degree is not None else min(3 * largest + 64, sets.n, fitting)
    groups, work = _sampled(sets, tariff, room)
    return _Layout(sets, places, tariff, largest, room, groups, cost(calls=_SETUP_CALLS) + work)


def _nonempty_sets(problem: Problem, degree: int) -> tuple[np.ndarray, Sets]:
    need, sets = problem.need, problem.matrix.pattern.derived(layers)
    if need.on_diagonal:
        places = rows = cols = np.arange(need.n)
    else:
        places = np.flatnonzero(np.isin(need.cols - need.rows, sets.reach(degree)[0]))
        places = places[np.lexsort((need.cols[places], need.rows[places]))]
        rows, cols = need.rows[places], need.cols[places]
    return places, Sets(sets, need.n, degree, rows, cols)


def _sampled(sets: Sets, tariff: Tariff, room: int) -> tuple[int, float]:
    """The number of groups and their work, judged by a few."""
    count, shares, works, end = len(sets.rows), [], [], 0
    for start in [0, *spread_out(count, _SAMPLED_GROUPS)] if count else []:
        if start >= end:
            end, indices = sets.group(int(start), count, tariff, room)
            shares.append(1 / (end - start))
            works.append(tariff.work(len(indices)) / (end - start) + cost(calls=1))
    if not shares:
        return 0, 0.0
    return round(count * float(np.mean(shares))), count * float(np.mean(works))


def _compute(problem: Problem, layout: _Layout, spare: float, degree: int) -> Outcome:
    shared = problem.matrix, problem.functions, problem.approximation, layout.sets, layout.tariff
    job, count = chunks.Job(*shared, layout.room, alarm_of(problem)), int(problem.need.size())
    tasks = execution.ranges(
        len(layout.places), min(execution.chunk_count(layout.work), layout.groups)
    )
    most_threads = int(
        np.clip(spare / layout.tariff.memory(max(layout.largest, layout.room, 1)), 1, 1e3)
    )
    runner = execution.Runner(problem.options, "submatrices", job)
    pieces = runner.map(chunks.entries, tasks, len(tasks), most_threads)
    # An entry with an empty set is 0 in the polynomial, and so within its error of 0.
    values, sizes = np.zeros((len(problem.functions), count), job.dtype), np.zeros(count, int)
    error, submatrices = problem.approximation.error(degree), 0
    for (start, stop), piece in zip(tasks, pieces, strict=True):
        values[:, layout.places[start:stop]], sizes[layout.places[start:stop]] = (
            piece.values,
            piece.sizes,
        )
        error, submatrices = np.maximum(error, piece.error), submatrices + piece.submatrices
    if problem.paired and not job.approximation.is_complex:
        values = np.ascontiguousarray(values.real)
    info = {
        "submatrix_size": int(sizes[: getattr(problem.need, "asked", None)].max()),
        "submatrices": submatrices,
    }
    return Outcome(values, error, job.approximation.error_kind, degree, info)
