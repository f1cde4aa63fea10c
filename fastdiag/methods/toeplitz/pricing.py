"""What Algorithm 2 will cost, from U_k and a few diagonals. The weights are empirical."""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.sampling import spread_out
from fastdiag.matrix.runs import Runs
from fastdiag.methods.toeplitz.layout import Reach
from fastdiag.problem import Problem

_SETUP = 5e6  # the NumPy calls of a run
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
    work = 0.0 if circulant and len(diagonals) == count else 40.0 * len(diagonals) * count
    if not circulant:
        sample = reach.run_counts(diagonals[spread_out(len(diagonals), _SAMPLED_DIAGONALS)])
        runs *= sample.mean()
        scattered = np.count_nonzero(np.diff(reach.offsets) > 1) / count
        work = 2 * work + 100 * min(runs, most_needed) * sample.max() * scattered**2
    needed = min(runs, most_needed)
    columns = 1 if circulant else min(needed, size)
    work += 200 * runs + 1500 * needed * b * b
    return Extent(
        size * b, columns * b, needed * b * b, work, 64 * count + (32 + 16 * b * b) * runs
    )


def recurrence_work(
    problem: Problem, nnz: float, columns: float, entries: float, degree: int
) -> float:
    """`nnz` counts the submatrix with one more entry a row, for the recurrence's third term."""
    width = 3 if problem.matrix.is_complex else 1
    return degree * width * (nnz * (2 * columns + 50) + 12 * entries * len(problem.functions))


def recurrence_price(problem: Problem, T: Runs, extent: Extent, degree: int) -> np.ndarray:
    nnz = extent.size * (T.nnz / T.size + 1)
    work = recurrence_work(problem, nnz, extent.columns, extent.entries, degree)
    candidates = extent.size * len(T.pattern.offsets) * T.block
    return np.array([work + 500 * candidates, 64 * candidates + 2048 * extent.size])


def dense_price(problem: Problem, size: float, products: int) -> np.ndarray:
    """Of each function at a dense matrix, and of this many products with it."""
    each = (6 if problem.matrix.hermitian else 60) * size**3 + 2e3 * size**2
    each += products * (size**3 + 1e5)
    count = len(problem.functions)
    work = count * each * (3 if problem.matrix.is_complex else 1)
    return np.array([work, 16 * (8 + 2 * count) * size**2])


def answer_price(problem: Problem, T: Runs, extent: Extent, diagonals: np.ndarray) -> np.ndarray:
    """Of the layout, and of turning the values of its runs into the answer."""
    count, width = len(problem.functions), 16 if problem.matrix.is_complex else 8
    stored = (float(T.pattern.n) - np.abs(diagonals)).sum() * T.block**2
    work, memory = {
        "diagonal": (10.0 * count * T.size, width * count * T.size),
        "entries": (1000.0 * len(problem.rows), 96 * len(problem.rows)),
        "funm": (20 * stored, (width + 4) * stored + 4 * T.size),
        "apply": (
            (width / 4 * stored / T.size + 60) * problem.vectors.size,
            3 * problem.vectors.nbytes,
        ),
    }.get(problem.quantity, (0, 0))
    memory += extent.memory + (64 + 48 * count) * extent.entries
    return np.array([_SETUP + extent.work + work, memory])
