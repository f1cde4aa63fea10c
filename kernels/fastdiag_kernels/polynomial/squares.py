"""The diagonals of the first four powers of a Hermitian matrix, from the rows of its square."""

import numpy as np

from fastdiag_kernels.support.compiler import serial
from fastdiag_kernels.support.simd import item


@serial
def low_powers(csr: tuple, start: int, stop: int, out: np.ndarray) -> None:
    """Write the diagonals of the powers 2, 3 and 4 to the rows of `out`, in these columns.

    Costs a visit to the row of each entry. So a hub costs its square, where a ball takes its cube.
    """
    indptr, indices, data = csr
    row = np.zeros(len(indptr) - 1, data.dtype)
    for i in range(start, stop):
        first, end = item(indptr, i), item(indptr, i + 1)
        for at in range(first, end):
            j, value = item(indices, at), item(data, at)
            for far in range(item(indptr, j), item(indptr, j + 1)):
                row[np.uint64(item(indices, far))] += value * item(data, far)
        third = fourth = 0.0
        for at in range(first, end):
            third += (item(row, item(indices, at)) * item(data, at).conjugate()).real
        out[0, i] = row[i].real
        for at in range(first, end):
            j = item(indices, at)
            for far in range(item(indptr, j), item(indptr, j + 1)):
                entry = item(row, item(indices, far))
                fourth += entry.real * entry.real + entry.imag * entry.imag
                row[np.uint64(item(indices, far))] = 0
        out[1, i], out[2, i] = third, fourth
