"""The work on a range of entries. It depends on its arguments alone, so any executor may run it."""

from typing import NamedTuple

import numpy as np

from fastdiag.approximation.dense import checked_function
from fastdiag.approximation.polynomial import Approximation
from fastdiag.core.limits import EPS
from fastdiag.matrix.base import Matrix
from fastdiag.methods.submatrix.groups import Sets, Tariff
from fastdiag.runtime import execution, threads
from fastdiag.scalar.function import Function


class Job(NamedTuple):
    """What all chunks share.

    Attributes
    ----------
    room
        The most rows of a submatrix that several entries share.
    doubt
        If not empty, the enclosure is not proven, and this is the message should it be wrong.
    """

    matrix: Matrix
    functions: tuple[Function, ...]
    approximation: Approximation
    sets: Sets
    tariff: Tariff
    room: int
    doubt: str

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(
            self.matrix.dtype, complex if self.approximation.is_complex else float
        )


class Piece(NamedTuple):
    values: np.ndarray  # one row for each function
    error: np.ndarray
    sizes: np.ndarray  # of the submatrix of each entry
    submatrices: int


def entries(job: Job, start: int, stop: int) -> Piece:
    values = np.empty((len(job.functions), stop - start), job.dtype)
    error, sizes, first, count = np.zeros(len(job.functions)), np.zeros(stop - start, int), start, 0
    with threads.serial_blas():
        while start < stop:
            execution.checkpoint()
            end, indices = job.sets.group(start, stop, job.tariff, job.room)
            errors = _fill(job, indices, slice(start, end), values[:, start - first : end - first])
            sizes[start - first : end - first] = len(indices)
            error, start, count = np.maximum(error, errors), end, count + 1
    return Piece(values, error, sizes, count)


def _fill(job: Job, indices: np.ndarray, group: slice, values: np.ndarray) -> np.ndarray:
    """Write the values of one group, and return its largest error for each function."""
    matrix = job.matrix.principal(indices).toarray()
    if job.doubt:
        _check_enclosure(job, matrix)
    rows = indices.searchsorted(job.sets.rows[group])
    columns, cols = np.unique(indices.searchsorted(job.sets.cols[group]), return_inverse=True)
    errors = np.empty(len(values))
    for index, function in enumerate(job.functions):
        shared = job.matrix.hermitian, job.approximation, job.sets.degree, columns
        block, bounds = checked_function(function, matrix, *shared, index)
        values[index], errors[index] = block[rows, cols], bounds[rows, cols].max()
    return errors


def _check_enclosure(job: Job, matrix: np.ndarray) -> None:
    """The eigenvalues of a principal submatrix lie between the extreme ones of A."""
    eigenvalues, (low, high) = np.linalg.eigvalsh(matrix), job.approximation.enclosure.ends
    noise = 8 * len(matrix) * EPS * max(abs(low), abs(high))
    if eigenvalues[0] < low - noise or eigenvalues[-1] > high + noise:
        raise ValueError(job.doubt)
