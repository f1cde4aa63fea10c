"""Which runs each quantity needs, and its value and error once they are known."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastdiag.approximation.series import EPS
from fastdiag.matrix.quasi_toeplitz import QuasiToeplitz
from fastdiag.matrix.runs import Runs
from fastdiag.methods.offer import magnitudes
from fastdiag.methods.toeplitz.layout import Reach
from fastdiag.problem import Problem


def wanted_blocks(problem: Problem, b: int) -> tuple[np.ndarray, np.ndarray] | None:
    """For entries: their blocks, and the diagonal blocks of their rows, which set the scale."""
    if problem.quantity != "entries":
        return None
    rows, cols = problem.rows // b, problem.cols // b
    return np.concatenate([rows, rows]), np.concatenate([cols, rows])


def wanted_diagonals(problem: Problem, reach: Reach, b: int) -> np.ndarray:
    if problem.quantity in ("trace", "diagonal"):
        return np.zeros(1, np.int64)
    blocks = wanted_blocks(problem, b)
    return reach.offsets if blocks is None else reach.holding(blocks[1] - blocks[0])


def measure(
    problem: Problem, matrices: Sequence[Runs], error: np.ndarray, truncation: np.ndarray | None
) -> tuple[Any, np.ndarray, np.ndarray]:
    """The value, the error and the scale of the answer.

    `error` holds for each entry of the matrices. Its part `truncation`, if that is known, holds
    for the norm of the whole matrix.
    """
    F = matrices[0]
    if problem.quantity == "trace":
        return _traces(matrices, error)
    if problem.quantity == "apply":
        return _product(problem, F, error, truncation)
    if problem.quantity == "entries":
        entries = F.entries(problem.rows, problem.cols)[None]
        scale = np.maximum(magnitudes(entries), np.abs(F.entries(problem.rows, problem.rows)).max())
        return entries, error, scale
    if problem.quantity == "diagonal":
        return _diagonals(matrices, error)
    cap = problem.options.max_memory
    value = F.tocsr(cap) if problem.quantity == "funm" else QuasiToeplitz(F, cap)
    return [value], error, magnitudes(F.values[None])


def _traces(matrices: Sequence[Runs], error: np.ndarray) -> tuple:
    with np.errstate(over="ignore", invalid="ignore"):  # an overflow is reported from the scale
        terms = np.array([F.trace_terms() for F in matrices])
        sizes = np.abs(terms).sum(axis=1)
        error = matrices[0].size * error + 3 * EPS * sizes
    if not np.isfinite(sizes).all():
        return sizes, error, sizes
    traces = np.array([complex(math.fsum(row.real), math.fsum(row.imag)) for row in terms])
    return traces if np.iscomplexobj(terms) else traces.real, error, np.abs(traces)


def _diagonals(matrices: Sequence[Runs], error: np.ndarray) -> tuple:
    runs, lengths = matrices[0].pattern.diagonal(0)
    distinct = np.array([F.values[runs].diagonal(axis1=1, axis2=2) for F in matrices])
    diagonals = np.repeat(distinct, lengths, axis=1).reshape(len(matrices), -1)
    return diagonals, error, magnitudes(distinct)


def _product(problem: Problem, F: Runs, error: np.ndarray, truncation: np.ndarray | None) -> tuple:
    sizes, terms = np.abs(problem.vectors), min(len(F.pattern.offsets) * F.block, F.size)
    largest, total = sizes.max(), sizes.sum(axis=0).max()
    row_sum = np.maximum.reduceat(np.abs(F.values).sum(axis=2).max(axis=1), F.pattern.pointers[:-1])
    rounding = (terms + 2) * EPS * row_sum.sum() * largest
    # The entries of a row come from different columns of the submatrix, so their errors add up.
    if truncation is None:
        error = error * min(2 * terms * largest, total)  # half of it for the diagonals left out
    else:
        error = truncation * problem.weight + (error - truncation) * min(terms * largest, total)
    product = F.multiply(problem.vectors)[None]
    return product, error + rounding, magnitudes(product)
