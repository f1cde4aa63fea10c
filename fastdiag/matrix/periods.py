"""Detect a range of rows in which A is periodic along its diagonal: A[i, j] = A[i - m, j - m].

A lattice with identical layers has this form, as has any block Toeplitz matrix. The diagonal of a
polynomial in A then has the period m too, away from the ends of the range, so one period suffices.
"""

from typing import NamedTuple

import numpy as np

from fastdiag.matrix.base import Matrix
from fastdiag.runtime import execution
from fastdiag_kernels.matrix.repeats import copied_rows

# Tuned: the fewest rows that are worth a search, the shortest period, and the offsets to try.
_MIN_ROWS, _MIN_PERIOD, _CANDIDATES = 2**14, 256, 4


class Period(NamedTuple):
    """Each row i from `start` to `stop` has A[i, j] = A[i - size, j - size]; by default none."""

    size: int = 1
    start: int = 0
    stop: int = 0

    def copies(self, distance: int) -> range:
        """The starts of the whole periods that lie at least `distance` rows inside the range."""
        return range(self.start + distance, self.stop - distance - self.size + 1, self.size)


def period(matrix: Matrix) -> Period:
    """The periodic range about the middle row, if it holds more than a quarter of the rows.

    It tries the largest offsets below n / 8 as periods, since the size of a lattice's layer is one
    of those. A short one is replaced by its least multiple of at least _MIN_PERIOD.
    """
    if matrix.n < _MIN_ROWS or not matrix.stored:
        return Period()
    csr, middle, offsets = matrix.csr, matrix.n // 2, matrix.offsets
    candidates = offsets[(offsets > 0) & (8 * offsets < matrix.n)][-_CANDIDATES:]
    arrays = csr.indptr, csr.indices, csr.data
    for size in (int(offset * -(-_MIN_PERIOD // offset)) for offset in candidates[::-1]):
        samples = (csr.data[csr.indptr[i] :][:_MIN_PERIOD] for i in (middle, middle - size))
        if np.array_equal(*samples):  # a cheap test before the passes over A
            tasks = [(arrays, size, middle, forward) for forward in (False, True)]
            before, after = execution.on_threads(copied_rows, tasks)
            if 4 * (before + after) > matrix.n:
                return Period(size, middle - before, middle + after)
    return Period()
