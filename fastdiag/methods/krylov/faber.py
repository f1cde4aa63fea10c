"""p_k(A) times vectors by the three-term recurrence, with the polynomial's bound."""

import math
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from fastdiag.methods.krylov.columns import Block, Columns
from fastdiag.methods.offer import Offer, polynomial_offer
from fastdiag.methods.recurrence import engine
from fastdiag.methods.recurrence.engine import Recurrence
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.prices import price

_T = TypeVar("_T")
_CACHED = 2**15  # numbers in a block of short vectors


def step_work(problem: Problem, count: int) -> float:
    """The price of one step on this many vectors."""
    matrix, need, functions = problem.matrix, problem.need, len(problem.functions)
    parts = 1 + (np.iscomplexobj(need.vectors) and not matrix.is_complex)
    sums = (functions > 1) * functions * (need.vectors.size or len(need.rows))
    return engine.step_work(matrix, parts * count) + price(blas=parts * matrix.real_terms * sums)


def memory(problem: Problem, columns: Columns, at_once: int = 1) -> float:
    matrix = problem.matrix
    terms = engine.held_terms(len(problem.functions), 2**30)
    vectors = terms + (4 if columns.count == 2 else 30) * (columns.count > 1)
    return (
        columns.memory
        + engine.memory(matrix)
        + at_once * vectors * matrix.dtype.itemsize * matrix.n
    )


def offer(problem: Problem, columns: Columns) -> Offer:
    options, step, needed = (
        problem.options,
        step_work(problem, columns.count),
        memory(problem, columns),
    )
    setup = engine.setup_work(problem.matrix) + price(
        calls=min(8 * columns.count, 50 + columns.count)
    )
    whole = polynomial_offer(
        problem,
        lambda degree: (setup + (degree + 2) * step, needed),
        lambda degree: _compute(problem, columns, degree),
        remedy="ask for fewer columns or functions at a time",
    )
    affordable = int(options.max_work / step) - 2
    if whole.work <= options.max_work or options.degree is not None or affordable < 1:
        return whole

    def cut_short(budget: float) -> Outcome:
        cause = f"degree {whole.degree} is beyond max_work; raise it to {2 * whole.work:.1g}"
        return _compute(problem, columns, affordable).but(cause=cause)

    return Offer(affordable, whole.work, needed, whole.error_kind, cut_short, whole.remedy, True)


def each_block(
    problem: Problem, columns: Columns, width: int, product: Callable[..., _T], *shared: object
) -> Iterator[_T]:
    """``product(*shared, block)``. Threads take whole blocks if there are enough, and else rows."""
    count, most = math.ceil(columns.count / width), threads.count()
    roomy = memory(problem, columns, most) <= problem.options.max_memory
    by_blocks = problem.options.executor is not None or count >= 2 * most and roomy
    runner = execution.Runner(
        problem.options, "krylov", (product, shared, 1 if by_blocks else most)
    )
    tasks = ((block,) for block in columns.blocks(width))
    return runner.map(_on_block, tasks, count, None if by_blocks else 1)


def _on_block(job: tuple[Callable[..., _T], tuple, int], block: Block) -> _T:
    with threads.serial_blas(), threads.limit(job[2]):
        return job[0](*job[1], block)


def _compute(problem: Problem, columns: Columns, degree: int) -> Outcome:
    approximation, n = problem.approximation, problem.matrix.n
    taken = min(degree, approximation.last_degree)
    coefficients, error = approximation.coefficients(taken), approximation.error(degree)
    if len(coefficients) > 1:  # a series whose rest is far below its error ends early
        for j, last in enumerate(approximation.ends(degree, 1e-3 * error)):
            coefficients[j, last + 1 :] = 0
        error = 1.001 * error
    recurrence = Recurrence(columns.matrix, approximation.enclosure)
    shared = len(coefficients) == 1 and (
        columns.count > 2 and not recurrence.striped or n < engine.SHORT
    )
    width = 8 * int(np.clip(_CACHED / 8 / n, 1, 8)) if shared else 1
    pieces = each_block(problem, columns, width, _product, recurrence, coefficients)
    value, scale = columns.assemble(pieces)
    info = {"matvecs": taken * columns.count}
    return Outcome(value, error * problem.weight, scale, approximation.error_kind, degree, info)


def _product(recurrence: Recurrence, coefficients: np.ndarray, block: Block) -> np.ndarray:
    vectors = block.vectors(recurrence.n)
    if block.width > 1:
        return block.read(recurrence.block_series(vectors, coefficients[0]))[None]
    if len(coefficients) == 1:
        return block.read(recurrence.series(vectors[:, 0], coefficients[0])[:, None])[None]
    if block.picks is None:
        return recurrence.many_series(vectors[:, 0], coefficients)[:, :, None]
    return recurrence.many_series(vectors[:, 0], coefficients, block.picks[0])
