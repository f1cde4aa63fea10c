"""Runs of rows of a CSR matrix that are earlier rows, moved down the diagonal."""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial
from fastdiag_kernels.support.simd import item

BLOCK = 128  # rows


@inline
def _is_copy(csr: tuple, period: int, first: int) -> bool:
    indptr, indices, data = csr
    start, stop = np.int64(item(indptr, first)), np.int64(item(indptr, first + BLOCK))
    back, differs = start - item(indptr, first - period), False
    for i in range(first, first + BLOCK + 1):
        differs |= item(indptr, i) - item(indptr, i - period) != back
    for at in range(start, start if differs else stop):
        differs |= item(indices, at) - item(indices, at - back) != period
        differs |= item(data, at) != item(data, at - back)
    return not differs


@serial
def copied_rows(csr: tuple, period: int, row: int, forward: bool) -> int:
    """How many rows from `row` on, or before it, each equal the row `period` earlier.

    It counts whole blocks, and costs one visit to each of their entries.
    """
    count = 0
    while True:
        first = row + count if forward else row - count - BLOCK
        if first < period or first + BLOCK >= len(csr[0]) or not _is_copy(csr, period, first):
            return count
        count += BLOCK
