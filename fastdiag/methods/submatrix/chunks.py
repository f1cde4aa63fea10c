"""Entries of f(A) from dense functions of principal submatrices, for one range of entries.

Entry (i, j) is read from f(A[D, D]), where D contains its *delta set*: the indices on walks of at
most k steps from i to j. That is exact for polynomials of degree k. A *group* of consecutive
entries shares one D. The *enclosure* is the region, taken to hold the spectrum of A, on which a
polynomial approximates f.

The work depends on its arguments alone, so any executor may run it.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation import Approximation
from fastdiag.approximation.dense import checked_function
from fastdiag.core import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.methods.submatrix.groups import DeltaSets, DenseCost
from fastdiag.runtime import execution, threads
from fastdiag.scalar.function import Function


class Job(NamedTuple):
    """What all chunks share.

    Attributes
    ----------
    max_rows
        The most rows of a submatrix that several entries share.
    alarm
        Empty if the enclosure is proven. Otherwise each submatrix is checked against it, and this
        is the message for an eigenvalue outside.
    """

    matrix: Matrix
    functions: tuple[Function, ...]
    approximation: Approximation
    sets: DeltaSets
    costs: DenseCost
    max_rows: int
    alarm: str

    @property
    def dtype(self) -> np.dtype:
        """The type of the entries of f(A)."""
        coefficient_type = complex if self.approximation.is_complex else float
        return np.result_type(self.matrix.dtype, coefficient_type)


class Piece(NamedTuple):
    """The result for a range of entries.

    Attributes
    ----------
    values, error
        For each function, the entries and the largest of their errors.
    sizes
        For each entry, the number of rows of its submatrix.
    submatrices
        How many submatrices were evaluated.
    """

    values: np.ndarray
    error: np.ndarray
    sizes: np.ndarray
    submatrices: int


def entries(job: Job, start: int, stop: int) -> Piece:
    """Compute the entries `start` to `stop` of ``job.sets``, group by group."""
    values = np.empty((len(job.functions), stop - start), job.dtype)
    error, sizes, first, count = np.zeros(len(job.functions)), np.zeros(stop - start, int), start, 0
    with threads.serial_blas():
        while start < stop:
            execution.checkpoint()
            end, indices = job.sets.group(start, stop, job.costs, job.max_rows)
            errors = _fill(job, indices, slice(start, end), values[:, start - first : end - first])
            sizes[start - first : end - first] = len(indices)
            error, start, count = np.maximum(error, errors), end, count + 1
    return Piece(values, error, sizes, count)


def _fill(job: Job, indices: np.ndarray, group: slice, values: np.ndarray) -> np.ndarray:
    """Write a group's `values` from f(A[indices, indices]); return each function's worst error."""
    matrix = job.matrix.principal(indices).toarray()
    if job.alarm:
        _check_enclosure(job, matrix)
    rows = indices.searchsorted(job.sets.rows[group])
    columns, cols = np.unique(indices.searchsorted(job.sets.cols[group]), return_inverse=True)
    errors = np.empty(len(values))
    for index, function in enumerate(job.functions):
        arguments = job.matrix.hermitian, job.approximation, job.sets.degree, columns
        block, bounds = checked_function(function, matrix, *arguments, index)
        values[index], errors[index] = block[rows, cols], bounds[rows, cols].max()
    return errors


def _check_enclosure(job: Job, matrix: np.ndarray) -> None:
    """Raise if a principal submatrix has an eigenvalue outside the interval, beyond rounding.

    By Cauchy's interlacing theorem, the Hermitian A then has one outside as well. The computed
    eigenvalues of a submatrix with m rows are allowed an error of 8 m eps max(|low|, |high|).
    """
    eigenvalues, (low, high) = np.linalg.eigvalsh(matrix), job.approximation.enclosure.ends
    rounding = 8 * len(matrix) * EPS * max(abs(low), abs(high))
    if eigenvalues[0] < low - rounding or eigenvalues[-1] > high + rounding:
        raise ValueError(job.alarm)
