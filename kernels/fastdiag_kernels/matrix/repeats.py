"""Find where a CSR matrix is periodic along its diagonal.

Row i is a *copy* if A[i, j] = A[i - period, j - period] for all j, with the same stored entries.
"""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.simd import item

BLOCK = 128  # rows that are compared between two tests for a difference


@inline
def _is_copy(csr: tuple[np.ndarray, ...], period: int, first: int) -> bool:
    """Whether all BLOCK rows from `first` on are copies."""
    indptr, indices, data = csr
    start, stop = np.int64(item(indptr, first)), np.int64(item(indptr, first + BLOCK))
    back, differs = start - item(indptr, first - period), False
    # Both loops are branch-free, so that they vectorise.
    for i in range(first, first + BLOCK + 1):
        differs |= item(indptr, i) - item(indptr, i - period) != back
    if differs:
        return False
    for at in range(start, stop):
        differs |= item(indices, at) - item(indices, at - back) != period
        differs |= item(data, at) != item(data, at - back)
    return not differs


@serial
def copied_rows(csr: tuple[np.ndarray, ...], period: int, row: int, forward: bool) -> int:
    """The number of consecutive copies from `row` on if `forward`, or else just before `row`.

    `csr` is (indptr, indices, data). The count is rounded down to whole blocks of BLOCK rows, and
    costs one visit to each of their entries.
    """
    count = 0
    while True:
        first = row + count if forward else row - count - BLOCK
        if first < period or first + BLOCK >= len(csr[0]) or not _is_copy(csr, period, first):
            return count
        count += BLOCK
