"""p_k(A) times vectors by the three-term recurrence, with the polynomial's bound."""

import math
from typing import NamedTuple

import numpy as np

from fastdiag.methods.krylov import tiling
from fastdiag.methods.krylov.columns import Block, Columns
from fastdiag.methods.offer import Offer, polynomial_offer
from fastdiag.quantities.outcome import Outcome
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution, threads
from fastdiag.runtime.prices import price
from fastdiag_kernels.recurrence import Steps, advance_fours, advance_one

_WORTH_SPLITTING = 5e5  # entries times columns, in one step that threads share
_CACHED = 2**15  # numbers in a block of short vectors
_CACHE_BYTES = 2**20  # that one core can count on


class _Job(NamedTuple):
    csr: tuple[np.ndarray, np.ndarray, np.ndarray]
    steps: Steps
    constant: complex
    dtype: np.dtype
    bandwidth: int
    split_rows: bool


def step_work(problem: Problem, count: int) -> float:
    """The price of one step on this many vectors."""
    matrix = problem.matrix
    passes = 1 if count == 1 else 2 * math.ceil(count / 4)
    if matrix.nnz * count < _WORTH_SPLITTING:
        passes *= 2
    return price(calls=10, streamed=passes * matrix.real_terms * (8 * matrix.nnz + 20 * matrix.n))


def offer(problem: Problem, columns: Columns) -> Offer:
    matrix, options = problem.matrix, problem.options
    width = 1 if columns.count == 1 else 4 * int(np.clip(_CACHED / 4 / matrix.n, 1, 16))
    step = step_work(problem, columns.count)
    memory = columns.memory + 4.0 * columns.dtype.itemsize * matrix.n * width
    if not matrix.stored:
        memory += 20.0 * matrix.nnz
    whole = polynomial_offer(
        problem,
        lambda degree: (price(calls=150) + (degree + 2) * step, memory),
        lambda degree: _compute(problem, columns, width, degree),
        remedy="ask for fewer columns at a time",
    )
    affordable = int(options.max_work / step) - 2
    if whole.work <= options.max_work or options.degree is not None or affordable < 1:
        return whole

    def cut_short(budget: float) -> Outcome:
        cause = f"degree {whole.degree} is beyond max_work; raise it to {2 * whole.work:.1g}"
        return _compute(problem, columns, width, affordable).but(cause=cause)

    return Offer(affordable, whole.work, memory, whole.error_kind, cut_short, whole.remedy, True)


def _compute(problem: Problem, columns: Columns, width: int, degree: int) -> Outcome:
    approximation, csr = problem.approximation, columns.matrix.csr
    enclosure, taken = approximation.enclosure, min(degree, approximation.last_degree)
    coefficients = approximation.coefficients(taken)[0]
    weights = enclosure.recall(taken)
    center = csr.dtype.type(enclosure.center)
    steps = Steps(center, 1 / float(enclosure.radius), weights, coefficients[1:])
    split = problem.options.executor is None and csr.nnz * width >= _WORTH_SPLITTING
    bandwidth = int(np.abs(problem.matrix.offsets).max(initial=0))
    arrays = csr.indptr, csr.indices, csr.data
    job = _Job(arrays, steps, coefficients[0], columns.dtype, bandwidth, split)
    blocks, count = ((block,) for block in columns.blocks(width)), math.ceil(columns.count / width)
    runner = execution.Runner(problem.options, "krylov", job)
    value, scale = columns.assemble(runner.map(_product, blocks, count, 1 if split else None))
    error = approximation.error(degree) * problem.weight
    info = {"matvecs": taken * columns.count}
    return Outcome(value, error, scale, approximation.error_kind, degree, info)


def _product(job: _Job, block: Block) -> np.ndarray:
    """Each row is computed on its own, so the bits do not depend on how the rows are tiled."""
    n, data, groups = len(job.csr[0]) - 1, job.csr[2], math.ceil(block.width / 4)
    advance, shape = (advance_one, (n,)) if block.width == 1 else (advance_fours, (n, groups, 4))
    terms = np.zeros((2, *shape), job.dtype)
    block.fill(terms[0].reshape(n, -1))
    with np.errstate(over="ignore"):  # the caller reports an overflow
        total = job.constant * terms[0]
    row_bytes = (terms.nbytes + total.nbytes + 1.5 * data.nbytes) / n
    parts = threads.count() if job.split_rows else 1
    for tiles in tiling.rounds(
        n, len(job.steps.weights), job.bandwidth, int(_CACHE_BYTES / row_bytes), parts
    ):
        tasks = [(job.csr, job.steps, terms, total, some) for some in tiles]
        list(execution.on_threads(advance, tasks))
        execution.checkpoint()
    return block.read(total.reshape(n, -1))
