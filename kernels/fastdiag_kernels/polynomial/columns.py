"""Selected entries of Faber series in a small sparse matrix B, by the three-term recurrence.

The recurrence runs on columns of the identity, a tile of up to LANES columns at a time:

    F_0 = I,  F_1 = B,  F_2 = B F_1 - 2q I,  F_(k+1) = B F_k - q F_(k-1).

These are the Faber polynomials of the ellipse w + q / w, |w| = 1. For q = 1 they are scaled
Chebyshev polynomials, and for q = 0 the powers of B.
"""

import numpy as np

from fastdiag_kernels.support.compiler import inline, serial

LANES = 32  # columns in a tile (tuned)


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
    first_steps: np.ndarray,
    lanes: np.ndarray,
) -> None:
    """Add the sum over k of ``coefficients[f, k] * F_k(B)[rows[t], cols[t]]`` to ``sums[f, t]``.

    B is in CSR, with m rows, and `cols` must be sorted. Costs at most one multiply-add for each
    entry of B, step and distinct column. The last three arrays are workspace:

        tiles        (2, m * LANES)  two consecutive F_k on a tile's columns, flat as (m, width)
        first_steps  (m,)            the first k at which each row of the tile may be nonzero
        lanes        (len(cols),)    the position of ``cols[t]`` within its tile
    """
    first = 0
    while first < len(cols):
        # The tile serves the entries from `first` up to `last`, in `width` distinct columns.
        last, width = first, 0
        while last < len(cols) and (width < LANES or cols[last] == cols[last - 1]):
            if last == first or cols[last] != cols[last - 1]:
                width += 1
            lanes[last] = width - 1
            last += 1
        previous = tiles[0, : len(first_steps) * width]
        current = tiles[1, : len(first_steps) * width]
        for at in range(len(current)):
            previous[at] = current[at] = 0
        for row in range(len(first_steps)):
            first_steps[row] = coefficients.shape[1]  # beyond the last step
        for t in range(first, last):
            current[cols[t] * width + lanes[t]] = 1
            first_steps[cols[t]] = 0
        for k in range(coefficients.shape[1]):
            if k:
                weight = 2 * q if k == 2 else q
                _step(indptr, indices, data, weight, k, first_steps, current, previous)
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
    first_steps: np.ndarray,
    current: np.ndarray,
    previous: np.ndarray,
) -> None:
    """Step k: overwrite `previous` with ``B @ current - weight * previous``, both (m, width).

    Row i is zero before the step ``first_steps[i]``, and is skipped until then. A row that gets its
    first term here has that set to k.
    """
    width = np.uint64(len(current) // len(first_steps))
    for i in range(np.uint64(len(first_steps))):
        target = i * width
        if first_steps[i] < k:
            for lane in range(width):
                previous[target + lane] *= -weight
        for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
            j, value = np.uint64(indices[at]), data[at]
            if first_steps[j] < k:
                if first_steps[i] > k:
                    first_steps[i] = k
                for lane in range(width):
                    previous[target + lane] += value * current[j * width + lane]
