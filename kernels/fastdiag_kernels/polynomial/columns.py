"""Chosen entries of polynomials in a small sparse matrix, a tile of columns at a time."""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial

LANES = 32  # columns in a tile


@serial
def polynomial_entries(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    q: float,
    coefficients: np.ndarray,
    rows: np.ndarray,
    cols: np.ndarray,
    sums: np.ndarray,
    tiles: np.ndarray,
    born: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """Add ``coefficients[f, k] * F_k(B)[rows[t], cols[t]]`` to ``sums[f, t]``, for each k.

    B is the CSR matrix, and F_k are the Faber polynomials of the ellipse with this q. `cols` must
    be sorted. The rest is scratch: two `tiles` of LANES numbers a row, an integer for each row,
    and one for each t. Costs one multiply-add for each entry of B, step and distinct column.
    """
    first = 0
    while first < len(cols):
        last, width = first, 0
        while last < len(cols) and (width < LANES or cols[last] == cols[last - 1]):
            width += last == first or cols[last] != cols[last - 1]
            lanes[last] = width - 1
            last += 1
        previous, current = tiles[0, : len(born) * width], tiles[1, : len(born) * width]
        for at in range(len(current)):
            previous[at] = current[at] = 0
        for row in range(len(born)):
            born[row] = coefficients.shape[1]
        for t in range(first, last):
            current[cols[t] * width + lanes[t]], born[cols[t]] = 1, 0
        for k in range(coefficients.shape[1]):
            if k:
                _step(indptr, indices, data, 2 * q if k == 2 else q, k, born, current, previous)
                previous, current = current, previous
            for f in range(len(coefficients)):
                for t in range(np.uint64(first), np.uint64(last)):
                    place = np.uint64(rows[t] * width + lanes[t])
                    sums[f, t] += coefficients[f, k] * current[place]
        first = last


@inline
def _step(
    indptr: np.ndarray,
    indices: np.ndarray,
    data: np.ndarray,
    weight: float,
    k: int,
    born: np.ndarray,
    current: np.ndarray,
    previous: np.ndarray,
) -> None:
    """Overwrite `previous` with ``B @ current - weight * previous``; both are (rows, lanes).

    A row is zero before the step ``born[row]``, and is skipped until then.
    """
    width = np.uint64(len(current) // len(born))
    for i in range(np.uint64(len(born))):
        target = i * width
        if born[i] < k:
            for lane in range(width):
                previous[target + lane] *= -weight
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
            j, value = np.uint64(indices[at]), data[at]
            if born[j] < k:
                if born[i] > k:
                    born[i] = k
                for lane in range(width):
                    previous[target + lane] += value * current[j * width + lane]
