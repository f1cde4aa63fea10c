"""What Algorithm 2 will cost, from U_k and a few diagonals."""

from typing import NamedTuple

import numpy as np

from fastdiag.matrix.runs import Runs
from fastdiag.methods.toeplitz.layout import Reach
from fastdiag.quantities import Kind, Problem
from fastdiag.runtime.costs import cost
from fastdiag.runtime.execution import spread_out

_SAMPLED_DIAGONALS = 16


class Extent(NamedTuple):
    """A forecast of a layout. Sizes count rows and numbers, not blocks."""

    size: float  # of the submatrix
    columns: float  # of the submatrix that hold a representative
    entries: float  # of the needed runs
    work: float  # of the layout itself
    memory: float


def forecast(
    reach: Reach, diagonals: np.ndarray, b: int, circulant: bool, most_needed: float = np.inf
) -> Extent:
    count, runs = len(reach.offsets), float(len(diagonals))
    # Delta_G is U_k about each edge, cut off at that edge. A ring's U_k lists each offset twice.
    size = min(count / 2 + 1 if circulant else count, reach.n)
    work = 0.0 if circulant and len(diagonals) == count else 2.0 * len(diagonals) * count
    if not circulant:
        sample = reach.run_counts(diagonals[spread_out(len(diagonals), _SAMPLED_DIAGONALS)])
        runs *= sample.mean()
        scattered = np.count_nonzero(np.diff(reach.offsets) > 1) / count
        work = 2 * work + 5 * min(runs, most_needed) * sample.max() * scattered**2
    needed = min(runs, most_needed)
    columns = 1 if circulant else min(needed, size)
    work += 10 * runs + 75 * needed * b * b
    return Extent(
        size * b,
        columns * b,
        needed * b * b,
        cost(scalar=work),
        64 * count + (32 + 16 * b * b) * runs,
    )


def recurrence_work(
    problem: Problem, nnz: float, columns: float, entries: float, degree: int
) -> float:
    """`nnz` counts the submatrix with one more entry a row, for the recurrence's third term."""
    terms = nnz * columns + 6 * entries * len(problem.functions)
    return degree * problem.matrix.real_terms * cost(toeplitz=terms, scalar=2.5 * nnz)


def recurrence_costs(problem: Problem, T: Runs, extent: Extent, degree: int) -> np.ndarray:
    nnz = extent.size * (T.nnz / T.size + 1)
    work = recurrence_work(problem, nnz, extent.columns, extent.entries, degree)
    candidates = extent.size * len(T.pattern.offsets) * T.block
    return np.array([work + cost(scalar=25 * candidates), 64 * candidates + 2048 * extent.size])


def dense_costs(problem: Problem, size: float, products: int) -> np.ndarray:
    """Of each function at a dense matrix, and of this many products with it."""
    each = cost(
        blas=((6 if problem.matrix.hermitian else 60) + products) * size**3,
        scalar=100 * size**2,
        calls=5 * products,
    )
    count = len(problem.functions)
    work = count * each * problem.matrix.real_terms
    return np.array([work, 16 * (8 + 2 * count) * size**2])


def answer_costs(problem: Problem, T: Runs, extent: Extent, diagonals: np.ndarray) -> np.ndarray:
    """Of the layout, and of turning the values of its runs into the answer."""
    count, width = len(problem.functions), 16 if problem.matrix.is_complex else 8
    stored = (float(T.pattern.n) - np.abs(diagonals)).sum() * T.block**2
    need, listed = problem.need, len(problem.need.rows)
    outputs = count * need.size(stored / T.size)
    streamed = 20 * outputs + (width / 4 * stored / T.size + 40) * need.vectors.size
    memory = outputs * width + 96 * listed + 3 * need.vectors.nbytes
    memory += extent.memory + (64 + 48 * count) * extent.entries
    if need.kind is Kind.WHOLE:
        memory += 4 * (outputs + T.size)
    return np.array([extent.work + cost(calls=250, streamed=streamed, scalar=50 * listed), memory])
