"""The values of the runs, from the submatrix on Delta_G."""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import checked_function
from fastdiag.matrix.runs import Runs
from fastdiag.matrix.toeplitz import constant_runs
from fastdiag.methods.toeplitz.cost_model import recurrence_work
from fastdiag.methods.toeplitz.layout import Layout, find
from fastdiag.quantities.problem import Problem
from fastdiag.runtime import execution
from fastdiag_kernels.polynomial.columns import LANES, polynomial_entries


class Values(NamedTuple):
    """The needed entries for each function, ordered as `places` are, and the largest errors."""

    entries: np.ndarray
    error: np.ndarray


def places(layout: Layout, b: int) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of the submatrix that hold the needed blocks, run by run."""
    a, c = np.divmod(np.arange(b * b), b)
    return np.add.outer(layout.rows * b, a).ravel(), np.add.outer(layout.cols * b, c).ravel()


def dense_submatrix(T: Runs, indices: np.ndarray) -> np.ndarray:
    rows, cols, data = _submatrix(T, indices)
    dense = np.zeros((len(indices) * T.block,) * 2, data.dtype)
    dense[rows, cols] = data
    return dense


def _submatrix(T: Runs, indices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The rows, the columns and the values of its nonzero entries, row by row."""
    targets, inside = find(indices, np.add.outer(indices, T.pattern.offsets))
    row, a, d, c = np.nonzero(inside[:, None, :, None] & (T.values != 0).transpose(1, 0, 2))
    return row * T.block + a, targets[row, d] * T.block + c, T.values[d, a, c]


def by_dense_function(problem: Problem, T: Runs, layout: Layout, degree: int) -> Values:
    """The paper's values: entries of f at the submatrix."""
    matrix, (rows, cols) = dense_submatrix(T, layout.indices), places(layout, T.block)
    columns, cols = np.unique(cols, return_inverse=True)
    shared = matrix, problem.matrix.hermitian, problem.approximation, degree, columns
    results = [checked_function(f, *shared, index) for index, f in enumerate(problem.functions)]
    return Values(
        np.array([values[rows, cols] for values, _ in results]),
        np.array([errors[rows, cols].max() for _, errors in results]),
    )


def by_recurrence(problem: Problem, T: Runs, layout: Layout, degree: int) -> Values:
    """Entries of p_k at the submatrix, which are those of p_k(T)."""
    approximation, size = problem.approximation, len(layout.indices) * T.block
    enclosure = approximation.enclosure
    owners, indices, data = _submatrix(_shifted(T, enclosure.center), layout.indices)
    coefficients = approximation.coefficients(min(degree, approximation.last_degree))
    indptr = owners.searchsorted(np.arange(size + 1))
    shared = indptr, indices, data / enclosure.capacity, float(enclosure.q), coefficients

    rows, cols = places(layout, T.block)
    order = cols.argsort(kind="stable")
    rows, cols = rows[order], cols[order]
    columns = np.flatnonzero(np.diff(cols, prepend=-1))
    tiles = np.append(columns[::LANES], len(cols))
    work = recurrence_work(problem, len(data) + size, len(columns), len(cols), degree)
    chunks = [tiles[[*ends]] for ends in execution.ranges(len(tiles) - 1, _chunk_count(work))]
    tasks = [(rows[first:last], cols[first:last]) for first, last in chunks]
    runner = execution.Runner(problem.options, "columns", shared)
    sums = np.concatenate(list(runner.map(_chunk, tasks, len(tasks))), axis=1)
    entries = np.empty_like(sums)
    entries[:, order] = sums
    return Values(entries, approximation.error(degree))


def _chunk_count(work: float) -> int:
    return execution.chunk_count(work / 4)  # a tile is uneven work, so a thread pays off later


def _chunk(shared: tuple, rows: np.ndarray, cols: np.ndarray) -> np.ndarray:
    indptr, indices, data, q, coefficients = shared
    sums = np.zeros((len(coefficients), len(rows)), np.result_type(data, coefficients))
    size = len(indptr) - 1
    scratch = np.empty((2, size * LANES), data.dtype), np.empty(size, np.int64), np.empty_like(rows)
    polynomial_entries(indptr, indices, data, q, coefficients, rows, cols, sums, *scratch)
    return sums


def _shifted(T: Runs, center: complex) -> Runs:
    offsets = np.union1d(T.pattern.offsets, [0])
    blocks = np.zeros((len(offsets), T.block, T.block), np.result_type(T.values, center))
    blocks[offsets.searchsorted(T.pattern.offsets)] = T.values
    blocks[offsets.searchsorted(0)] -= center * np.identity(T.block)
    return constant_runs(T.pattern.n, offsets, blocks)
