"""The distinct entries of f(T) for a sparse Toeplitz T, from the submatrix T[Delta_G, Delta_G].

This is the numerical step of Algorithm 2 of the paper (Hamadi, Mahdavi-Amiri and Schweitzer, 2024).
For p of degree k, each diagonal of p(T) falls into *runs* of equal b by b blocks, and one
*representative* stands for each run. Delta_G holds every index on which a representative depends,
so p at the submatrix has the same entries there.

They are computed either from a dense f of the submatrix, as in the paper, or by a three-term
recurrence from p_k, the Faber series of f on an ellipse around the spectrum. That ellipse is
center + capacity (w + q / w) for |w| = 1. For q = 1 it is an interval, and p_k a Chebyshev series.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import checked_function
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.toeplitz import constant_runs
from fastdiag.methods.toeplitz.cost_model import recurrence_work
from fastdiag.methods.toeplitz.layout import RunLayout, find
from fastdiag.quantities import Problem
from fastdiag.runtime import execution
from fastdiag_kernels.polynomial.columns import LANES, polynomial_entries

# The indptr, indices and data of the scaled submatrix, the ellipse's q, and the coefficients.
_Series = tuple[np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]


class Values(NamedTuple):
    """The representatives of the needed runs.

    Attributes
    ----------
    entries
        One row for each function, in the order of `positions`.
    error
        For each function, the largest error of an entry.
    """

    entries: np.ndarray
    error: np.ndarray


def positions(layout: RunLayout, b: int) -> tuple[np.ndarray, np.ndarray]:
    """The scalar rows and columns of the representatives in the submatrix, block by block."""
    a, c = np.divmod(np.arange(b * b), b)
    return np.add.outer(layout.rows * b, a).ravel(), np.add.outer(layout.cols * b, c).ravel()


def dense_submatrix(T: Runs, indices: np.ndarray) -> np.ndarray:
    """The principal submatrix of T on the sorted block `indices`, as an array."""
    rows, cols, data = _submatrix(T, indices)
    dense = np.zeros((len(indices) * T.block,) * 2, data.dtype)
    dense[rows, cols] = data
    return dense


def _submatrix(T: Runs, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, columns and values of the nonzero entries of T[indices, indices], row by row."""
    targets, inside = find(indices, np.add.outer(indices, T.pattern.offsets))
    # Entry (a, c) of the block on diagonal d, in block row `row` of the submatrix.
    row, a, d, c = np.nonzero(inside[:, None, :, None] & (T.values != 0).transpose(1, 0, 2))
    return row * T.block + a, targets[row, d] * T.block + c, T.values[d, a, c]


def by_dense_function(problem: Problem, T: Runs, layout: RunLayout, degree: int) -> Values:
    """The paper's values: entries of f at the dense submatrix, checked against p_k.

    The error of an entry is at most its distance from p_k's, plus the error of p_k.
    `checked_function` keeps that within twice the error of p_k, as in the paper's theorem.
    """
    matrix, (rows, cols) = dense_submatrix(T, layout.indices), positions(layout, T.block)
    columns, cols = np.unique(cols, return_inverse=True)
    shared = matrix, problem.matrix.hermitian, problem.approximation, degree, columns
    results = [checked_function(f, *shared, index) for index, f in enumerate(problem.functions)]
    return Values(
        np.array([values[rows, cols] for values, _ in results]),
        np.array([errors[rows, cols].max() for _, errors in results]),
    )


def by_recurrence(problem: Problem, T: Runs, layout: RunLayout, degree: int) -> Values:
    """Entries of p_k at the submatrix, which are those of p_k(T), so they have the error of p_k.

    The recurrence runs on (T - center) / capacity, and only on the columns that hold a
    representative. Threads take whole tiles of LANES such columns.
    """
    approximation, size = problem.approximation, len(layout.indices) * T.block
    enclosure = approximation.enclosure
    entry_rows, indices, data = _submatrix(_shifted(T, enclosure.center), layout.indices)
    coefficients = approximation.coefficients(min(degree, approximation.last_degree))
    indptr = entry_rows.searchsorted(np.arange(size + 1))
    shared = indptr, indices, data / enclosure.capacity, float(enclosure.q), coefficients

    rows, cols = positions(layout, T.block)
    order = cols.argsort(kind="stable")
    rows, cols = rows[order], cols[order]
    columns = np.flatnonzero(np.diff(cols, prepend=-1))  # where each distinct column starts
    tiles = np.append(columns[::LANES], len(cols))
    work = recurrence_work(problem, len(data) + size, len(columns), len(cols), degree)
    count = execution.chunk_count(work / 4)  # tiles are uneven, so threads pay off later (tuned)
    chunks = [tiles[[*ends]] for ends in execution.ranges(len(tiles) - 1, count)]
    tasks = [(rows[first:last], cols[first:last]) for first, last in chunks]
    runner = execution.Runner(problem.options, "columns", shared)
    sums = np.concatenate(list(runner.map(_chunk, tasks, len(tasks))), axis=1)
    entries = np.empty_like(sums)
    entries[:, order] = sums
    return Values(entries, approximation.error(degree))


def _chunk(shared: _Series, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    """The entries (rows, cols) of each function's series, for sorted `cols`."""
    indptr, indices, data, q, coefficients = shared
    sums = np.zeros((len(coefficients), len(rows)), np.result_type(data, coefficients))
    size = len(indptr) - 1
    scratch = np.empty((2, size * LANES), data.dtype), np.empty(size, np.int64), np.empty_like(rows)
    polynomial_entries(indptr, indices, data, q, coefficients, rows, cols, sums, *scratch)
    return sums


def _shifted(T: Runs, center: complex) -> Runs:
    """T - center I."""
    offsets = np.union1d(T.pattern.offsets, [0])
    blocks = np.zeros((len(offsets), T.block, T.block), np.result_type(T.values, center))
    blocks[offsets.searchsorted(T.pattern.offsets)] = T.values
    blocks[offsets.searchsorted(0)] -= center * np.identity(T.block)
    return constant_runs(T.pattern.n, offsets, blocks)
