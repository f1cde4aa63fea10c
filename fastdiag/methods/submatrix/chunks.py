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

ROWS_PER_SCALE = 8  # that share one sparse submatrix in `largest_diagonal_entry`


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
    sizes: list[int]  # of the submatrices


def entries(job: Job, start: int, stop: int) -> Piece:
    values = np.empty((len(job.functions), stop - start), job.dtype)
    error, sizes, first = np.zeros(len(job.functions)), [], start
    with threads.serial_blas():
        while start < stop:
            execution.checkpoint()
            end, indices = job.sets.group(start, stop, job.tariff, job.room)
            errors = _fill(job, indices, slice(start, end), values[:, start - first : end - first])
            error, start = np.maximum(error, errors), end
            sizes.append(len(indices))
    return Piece(values, error, sizes)


def _fill(job: Job, indices: np.ndarray, group: slice, values: np.ndarray) -> np.ndarray:
    """Write the values of one group, and return its largest error for each function."""
    matrix = job.matrix.principal(indices).toarray()
    if job.doubt:
        _check_enclosure(job, matrix)
    rows = indices.searchsorted(job.sets.rows[group])
    columns, cols = np.unique(indices.searchsorted(job.sets.cols[group]), return_inverse=True)
    errors = np.empty(len(values))
    for index, function in enumerate(job.functions):
        block, bounds = checked_function(
            function,
            matrix,
            job.matrix.hermitian,
            job.approximation,
            job.sets.degree,
            columns,
            index,
        )
        values[index], errors[index] = block[rows, cols], bounds[rows, cols].max()
    return errors


def _check_enclosure(job: Job, matrix: np.ndarray) -> None:
    """The eigenvalues of a principal submatrix lie between the extreme ones of A."""
    eigenvalues, (low, high) = np.linalg.eigvalsh(matrix), job.approximation.enclosure.ends
    noise = 8 * len(matrix) * EPS * max(abs(low), abs(high))
    if eigenvalues[0] < low - noise or eigenvalues[-1] > high + noise:
        raise ValueError(job.doubt)


def largest_diagonal_entry(job: Job, start: int, stop: int) -> np.ndarray:
    """The largest |p_k(A)[i, i]| on the sets' rows. For a mere scale, sparse products do."""
    largest = np.zeros(len(job.functions))
    for first in range(start, stop, ROWS_PER_SCALE):
        execution.checkpoint()
        end = min(first + ROWS_PER_SCALE, stop)
        indices = job.sets.union(first, end)
        places = indices.searchsorted(job.sets.rows[first:end]), np.arange(end - first)
        units = np.zeros((len(indices), end - first))
        units[places] = 1
        images = job.approximation.times(job.matrix.principal(indices), units, job.sets.degree)
        largest = np.maximum(largest, np.abs(images[:, places[0], places[1]]).max(axis=1))
    return largest
