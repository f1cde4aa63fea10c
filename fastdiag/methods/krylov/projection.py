"""Lanczos or Arnoldi on each vector in turn: their price, their caps and their common outcome."""

import bisect
import contextlib
from typing import NamedTuple

import numpy as np

from fastdiag.approximation import bounds, ritz
from fastdiag.approximation.polynomial import Approximation
from fastdiag.approximation.series import expand
from fastdiag.core.errors import FLAT, Unsuitable
from fastdiag.matrix.base import Matrix
from fastdiag.methods.krylov import arnoldi, iteration, lanczos
from fastdiag.methods.krylov.columns import Block, Columns
from fastdiag.methods.offer import Offer
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.prices import price
from fastdiag.scalar.function import Function

# Beyond these, f of the projected matrix takes minutes.
_MOST_STEPS = {True: 10000, False: 1000}
_FEWEST_STEPS = 8
_GUESSED_STEPS = {False: 60, True: 200}  # without a singular point, and with one


class _Column(NamedTuple):
    piece: np.ndarray
    truncation: float
    rounding: float
    steps: int
    matvecs: int
    proven: bool = True


def offer(problem: Problem, columns: Columns, approximation: Approximation | None) -> Offer:
    matrix, fixed = problem.matrix, problem.options.degree
    steps = _GUESSED_STEPS[bool(problem.functions[0].singular_points())]
    if approximation is not None and approximation.resolved:
        steps = problem.degree() + 4
    elif approximation is not None:  # f has a kink
        steps = max(steps, problem.degree() // 4)
    steps = min(steps, _MOST_STEPS[matrix.hermitian], matrix.n * (3 if matrix.hermitian else 1))
    least = _FEWEST_STEPS
    if fixed is not None:
        least = steps = fixed + 1 if matrix.hermitian else min(fixed + 1, matrix.n)
    return Offer(
        steps - 1,
        columns.count * _work(matrix, steps),
        columns.memory + _memory(matrix, columns, least),
        "estimate",
        lambda budget: _solve(problem, columns, _interval(problem, approximation), budget),
        anytime=fixed is None and columns.count * _work(matrix, 1) <= problem.options.max_work,
    )


def most_work(problem: Problem, columns: Columns) -> float:
    """That of as many steps as are ever taken."""
    matrix = problem.matrix
    return columns.count * _work(matrix, min(_MOST_STEPS[matrix.hermitian], matrix.n))


def _work(matrix: Matrix, steps: int) -> float:
    """For one vector, with all looks at the iterate."""
    k, weight = float(steps), matrix.real_terms
    if matrix.hermitian:
        return 2 * k * weight * ritz.step_work(matrix) + price(calls=50 * k**0.5, scalar=200 * k**2)
    return weight * (
        k * ritz.step_work(matrix)
        + price(streamed=20 * matrix.n * k**2, calls=150 * k, blas=1000 * k**3)
    )


def _memory(matrix: Matrix, columns: Columns, steps: int) -> float:
    """For one vector. Arnoldi's basis is copied as it grows."""
    vectors, squares = (8, 24) if matrix.hermitian else (2 * steps + 6, 256)
    return float(columns.dtype.itemsize * matrix.n * vectors + squares * steps**2)


def _interval(problem: Problem, approximation: Approximation | None) -> tuple[float, float]:
    """Bounds on the spectrum. An end at which f is not finite says nothing, and is infinite."""
    ends = np.array(problem.options.spectrum or (-np.inf, np.inf))
    if not problem.matrix.hermitian:
        return ends[0], ends[1]
    known = [] if approximation is None else [approximation.enclosure.ends]
    if problem.matrix.has_entries:
        known.append(bounds.gershgorin(problem.matrix.surrogate))
    for low, high in known:
        ends = np.array([max(ends[0], low), min(ends[1], high)])
    usable = np.isfinite(ends)
    usable[usable] = np.isfinite(problem.functions[0](ends[usable]))
    return tuple(np.where(usable, ends, [-np.inf, np.inf]))


def proof(problem: Problem) -> iteration.Proof | None:
    """The tightest proven interval of a Hermitian A with entries, if f is smooth on it."""
    function = problem.functions[0]
    if not problem.matrix.hermitian or not problem.matrix.has_entries:
        return None
    *_, interval = problem.proven_intervals()
    if function.monotone:
        return iteration.Proof(interval, 0) if interval.singularity(function) is None else None
    with contextlib.suppress(Unsuitable):
        if (series := expand(function, interval)).resolved:
            return iteration.Proof(interval, len(series.coefficients))
    return None


def _solve(
    problem: Problem, columns: Columns, interval: tuple[float, float], budget: float
) -> Outcome:
    options, matrix = problem.options, columns.matrix
    most, cause = _most_steps(problem, columns, budget)
    task = new_task(problem, matrix, problem.functions[0], most)
    task = task._replace(interval=interval, promise=options.spectrum, proof=problem.shared(proof))
    if not matrix.hermitian and matrix.has_entries:
        task = task._replace(reach=bounds.reach(problem.matrix.surrogate))
    if options.degree is not None:
        return run(problem, columns, task._replace(relative=0.0, absolute=0.0), cause)[0]
    outcome, could_improve = run(problem, columns, task, cause)
    if problem.accepts(outcome) or not could_improve:
        return outcome
    # The entries asked for are small beside the rest of their columns.
    found = problem.reduced(outcome)
    absolute = float(problem.tolerance(np.maximum(found.scale - found.error, 0))[0])
    spent = columns.count * _work(matrix, (outcome.degree or 0) + 1)
    most, cause = _most_steps(problem, columns, budget - spent)
    task = task._replace(most=most, relative=1e-300, absolute=absolute)
    again = run(problem, columns, task, cause)[0]
    best = again if again.error[0] <= outcome.error[0] else outcome.but(cause=cause)
    return best.but(info={"matvecs": outcome.info["matvecs"] + again.info["matvecs"]})


def new_task(problem: Problem, matrix: Matrix, function: Function, most: int) -> iteration.Task:
    """The largest entry of a vector is at least its norm over the root of n."""
    options = problem.options
    goal = max(options.rtol / np.sqrt(matrix.n), 1e-300), options.atol / problem.quantity.gain
    return iteration.Task(matrix, function, (-np.inf, np.inf), None, most, *goal)


def _most_steps(problem: Problem, columns: Columns, budget: float) -> tuple[int, str]:
    """The cap on the steps for each vector, and what to say if it is reached."""
    matrix, options = problem.matrix, problem.options
    if options.degree is not None:
        return options.degree + 1, ""
    counts = range(1, _MOST_STEPS[matrix.hermitian] + 1)
    by_work = bisect.bisect(counts, budget / columns.count, key=lambda k: _work(matrix, k))
    by_memory = bisect.bisect(
        counts, options.max_memory - columns.memory, key=lambda k: _memory(matrix, columns, k)
    )
    most = max(min(by_work, by_memory), 1)
    if most == counts[-1]:
        return most, f"{most} steps are too few, as f(A) is ill conditioned; loosen rtol"
    cap = "max_work" if by_work <= by_memory else "max_memory"
    return most, f"{cap} allows only {most} steps; raise it"


def run(
    problem: Problem, columns: Columns, task: iteration.Task, cause: str
) -> tuple[Outcome, bool]:
    """The outcome, and whether a stricter goal would lower its error."""
    room = (problem.options.max_memory - columns.memory) // _memory(task.matrix, columns, task.most)
    # A caller's operator need not be safe on two threads.
    at_once = int(np.clip(room, 1, columns.count)) if task.matrix.has_entries else 1
    runner = execution.Runner(problem.options, "krylov", (task, columns.dtype))
    blocks = ((block,) for block in columns.blocks(1))
    results = list(runner.map(_column, blocks, columns.count, at_once))
    value, scale = columns.assemble(one.piece[None] for one in results)
    worst = max(results, key=lambda one: one.truncation + one.rounding)
    error, degree = worst.truncation + worst.rounding, max(one.steps for one in results) - 1
    info = {"matvecs": sum(one.matvecs for one in results)}
    unfinished = worst.truncation > worst.rounding
    capped = unfinished and worst.matvecs >= task.most * (1 + task.matrix.hermitian) - 1
    kind = "bound" if all(one.proven for one in results) else "estimate"
    cause = FLAT if np.isinf(worst.rounding) and not worst.truncation else cause * capped
    outcome = Outcome(value, np.array([error]), scale, kind, degree, info, cause)
    return outcome, unfinished and not capped


def _column(shared: tuple[iteration.Task, np.dtype], block: Block) -> _Column:
    task, dtype = shared
    vector = block.vectors(task.matrix.n)[:, 0].astype(dtype)
    with threads.serial_blas():  # an executor's worker has its own setting
        size = iteration.norm(vector)
        if size == np.inf:
            raise ValueError("the norm of b overflows double precision")
        if not size:
            return _Column(block.read(vector[:, None]), 0.0, 0.0, 0, 0)
        method = lanczos if task.matrix.hermitian else arnoldi
        task = task._replace(absolute=task.absolute / size)
        with np.errstate(over="ignore", invalid="ignore"):  # the caller reports an overflow
            total, iterate, matvecs = method.product(task, vector / size)
            piece = block.read(size * total[:, None])
    errors = size * float(iterate.truncation), size * float(iterate.rounding)
    return _Column(piece, *errors, len(iterate.coordinates), matvecs, iterate.proven)
