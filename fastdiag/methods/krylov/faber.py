"""p_k(A) times vectors by the three-term recurrence, with the polynomial's bound.

On an interval this is the Chebyshev method, as for a propagator (Tal-Ezer and Kosloff, 1984).
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from fastdiag.candidates import Budget, Candidate, polynomial_candidate
from fastdiag.candidates.columns import Block, Columns
from fastdiag.candidates.polynomial import is_unlikely
from fastdiag.core import Staged, Unsuitable, safety
from fastdiag.quantities import Kind, Outcome, Problem, magnitudes
from fastdiag.recurrence import engine
from fastdiag.recurrence.engine import Recurrence
from fastdiag.runtime import cost, execution, threads

_T = TypeVar("_T")
_CACHED = 2**15  # numbers in a block of short vectors
_LONG = 2**14  # rows, from which on the bound on rounding is far above the truth
_WIDENING = np.array([-0.003, 0.007])  # of the radius; it moves the centre too


def step_work(problem: Problem, count: int) -> float:
    """The cost of one step on this many vectors."""
    matrix, need, functions = problem.matrix, problem.need, len(problem.functions)
    parts = 2 if np.iscomplexobj(need.vectors) and not matrix.is_complex else 1
    sums = functions * need.size() if functions > 1 else 0
    return engine.step_work(matrix, parts * count) + cost(blas=parts * matrix.real_terms * sums)


def memory(problem: Problem, columns: Columns) -> tuple[float, float]:
    """The bytes on one thread, and those that each further thread adds."""
    matrix, blocks = problem.matrix, {1: 0, 2: 4}.get(columns.count, 30)
    vectors = engine.held_terms(len(problem.functions), 2**30) + blocks
    each = vectors * matrix.dtype.itemsize * matrix.n
    return columns.memory + engine.memory(matrix) + each, each


def estimate(problem: Problem) -> Staged[Candidate]:
    columns, options = Columns(problem), problem.options
    step = step_work(problem, columns.count)
    setup = engine.setup_work(problem.matrix) + cost(
        calls=min(8 * columns.count, 50 + columns.count)
    )
    yield setup + 4 * step
    # Without a proof, Lanczos and Arnoldi give a closer estimate than a series does.
    problem = problem.with_polynomials((yield from problem.fit(proven=True)))
    if problem.approximation.error_kind != "bound":
        raise Unsuitable("f is not smooth on the enclosure of the spectrum")
    needed, compute = memory(problem, columns)[0], functools.partial(_compute, problem, columns)
    remedy = "ask for fewer columns or functions at a time"
    whole = polynomial_candidate(
        problem, lambda degree: (setup + (degree + 2) * step, needed), compute, remedy=remedy
    )
    affordable = int(options.max_work / step) - 2
    if whole.work > options.max_work and options.degree is None and affordable > 0:
        cause = f"degree {whole.degree} is beyond max_work; raise it to {2 * whole.work:.1g}"
        return whole._replace(run=lambda _: [compute(affordable).but(cause=cause)], anytime=True)
    if whole.error is None or not _can_compare(problem):
        return whole
    run = functools.partial(_with_comparison, problem, whole)
    error = np.clip(problem.tolerance, whole.error / problem.matrix.n**0.5, whole.error)
    return whole._replace(run=run, error=error, unlikely=is_unlikely(problem, error))


def _can_compare(problem: Problem) -> bool:
    matrix = problem.matrix
    exact = matrix.hermitian and not matrix.defect and matrix.n >= _LONG
    exponentials = all(function.rate is not None for function in problem.functions)
    return exact and exponentials and problem.need.kind is Kind.PRODUCTS


def _with_comparison(problem: Problem, whole: Candidate, budget: Budget) -> Iterator[Outcome]:
    """After the bound, an estimate for a long vector.

    The bound lets the rounding errors of all rows gather in one. The whole series on another
    interval shares no rounding with the first, so their difference shows what is really there.
    """
    for first in whole.run(budget):
        yield first
    enclosure, last = problem.approximation.enclosure, problem.approximation.last_degree
    spectrum = tuple(enclosure.ends + enclosure.capacity * _WIDENING)
    wider = problem.about(problem.matrix, spectrum=spectrum, degree=last + last // 50 + 2)
    fits = whole.memory + 2 * first.nbytes <= problem.matrix.memory.left
    if fits and not first.overflows and 2 * whole.work <= budget.max_work:
        other = _compute(wider, Columns(wider), wider.degree())
        # For an eigenvector all rows err alike, and may agree by chance. Its bound is added.
        alike = problem.approximation.error(last) * problem.need.weight(np.inf)
        error = safety.TWO_POLYNOMIALS * magnitudes(other.value - first.value) + alike
        info = {"matvecs": first.info["matvecs"] + other.info["matvecs"]}
        yield first.but(error=error, error_kind="estimate", info=info)


def each_block(
    problem: Problem, columns: Columns, width: int, product: Callable[..., _T], *shared: object
) -> Iterator[_T]:
    """``product(*shared, block)``. Threads take whole blocks if there are enough, and else rows."""
    count, most = math.ceil(columns.count / width), threads.count()
    roomy = problem.matrix.tasks_at_once(*memory(problem, columns)) == most
    by_blocks = problem.options.executor is not None or count >= 2 * most and roomy
    job = product, shared, 1 if by_blocks else most
    tasks = ((block,) for block in columns.blocks(width))
    runner = execution.Runner(problem.options, "products", job)
    return runner.map(_on_block, tasks, count, None if by_blocks else 1)


def _on_block(job: tuple[Callable[..., _T], tuple, int], block: Block) -> _T:
    with threads.serial_blas(), threads.limit(job[2]):
        return job[0](*job[1], block)


def _compute(problem: Problem, columns: Columns, degree: int) -> Outcome:
    approximation, n = problem.approximation, problem.matrix.n
    taken = min(degree, approximation.last_degree)
    coefficients, error = approximation.coefficients(taken), approximation.error(degree)
    if len(coefficients) > 1:  # a series whose rest is far below its error ends early
        spare = 1e-3 * approximation.expected_error(degree)
        coefficients[np.arange(taken + 1) > approximation.ends(degree, spare)[:, None]] = 0
        error = error + spare
    recurrence = Recurrence(columns.matrix, approximation.enclosure)
    together = columns.count > 2 and not recurrence.striped or n < engine.SHORT
    width = 8 * int(np.clip(_CACHED / 8 / n, 1, 8)) if together and len(coefficients) == 1 else 1
    value = columns.assemble(
        each_block(problem, columns, width, _product, recurrence, coefficients)
    )
    info = {"matvecs": taken * columns.count}
    return Outcome(value, error * problem.weight, approximation.error_kind, degree, info)


def _product(recurrence: Recurrence, coefficients: np.ndarray, block: Block) -> np.ndarray:
    vectors = block.vectors(recurrence.n)
    if block.width > 1:
        return block.read(recurrence.block_series(vectors, coefficients[0]))[None]
    if len(coefficients) == 1:
        return block.read(recurrence.series(vectors[:, 0], coefficients[0])[:, None])[None]
    if block.picks is None:
        return recurrence.many_series(vectors[:, 0], coefficients)[:, :, None]
    return recurrence.many_series(vectors[:, 0], coefficients, block.picks[0])
