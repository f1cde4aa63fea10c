"""A lattice whose layers are alike has rows that repeat, and so has any polynomial in it."""

from typing import NamedTuple

import numpy as np

from fastdiag.matrix.base import Matrix
from fastdiag.runtime import execution
from fastdiag_kernels.matrix.repeats import copied_rows

_FEWEST_ROWS, _LEAST_PERIOD, _CANDIDATES = 2**14, 256, 4


class Period(NamedTuple):
    """Each row from `start` to `stop` is the one `size` earlier, moved down the diagonal."""

    size: int = 1
    start: int = 0
    stop: int = 0

    def within(self, reach: int) -> range:
        """The starts of the whole periods whose rows see only such rows within this reach."""
        return range(self.start + reach, self.stop - reach - self.size + 1, self.size)


def period(matrix: Matrix) -> Period:
    """That of the middle rows, if it is one of the farthest offsets."""
    if matrix.n < _FEWEST_ROWS or not matrix.stored:
        return Period()
    csr, middle, offsets = matrix.csr, matrix.n // 2, matrix.offsets
    sizes = offsets[(offsets > 0) & (8 * offsets < matrix.n)][-_CANDIDATES:]
    arrays = csr.indptr, csr.indices, csr.data
    for size in (int(one * -(-_LEAST_PERIOD // one)) for one in sizes[::-1]):
        if np.array_equal(
            *(csr.data[csr.indptr[i] :][:_LEAST_PERIOD] for i in (middle, middle - size))
        ):
            tasks = [(arrays, size, middle, forward) for forward in (False, True)]
            before, after = execution.on_threads(copied_rows, tasks)
            if 4 * (before + after) > matrix.n:
                return Period(size, middle - before, middle + after)
    return Period()
