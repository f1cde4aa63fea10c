"""The Faber recurrence on a CSR matrix, fused with the sum of the series.

Both kernels work through `tiles`, whose rows are (k, start, stop): take step k on these rows.
Step k reads ``terms[k % 2]`` and overwrites the term before it in ``terms[1 - k % 2]``, with
``scale (A - center) current - weights[k] previous``, and adds ``coefficients[k]`` times that to
`total`. `csr` is (indptr, indices, data). The diagonal is shifted before it multiplies, so that
rounding follows the spread of A and not its center. Each entry and column costs a multiply-add.
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.compiler import serial


class Steps(NamedTuple):
    center: complex
    scale: float
    weights: np.ndarray
    coefficients: np.ndarray


@serial
def advance_one(
    csr: tuple, steps: Steps, terms: np.ndarray, total: np.ndarray, tiles: np.ndarray
) -> None:
    """For one vector: `terms` has shape (2, n)."""
    indptr, indices, data = csr
    zero = terms.dtype.type(0)
    for tile in range(len(tiles)):
        k = tiles[tile, 0]
        current, previous = terms[k & 1], terms[1 - (k & 1)]
        weight, coefficient = steps.weights[k], steps.coefficients[k]
        for i in range(np.uint64(tiles[tile, 1]), np.uint64(tiles[tile, 2])):
            product, shifted = zero, -steps.center
            for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                j = np.uint64(indices[at])
                if j == i:
                    shifted += data[at]
                else:
                    product += data[at] * current[j]
            following = steps.scale * (product + shifted * current[i]) - weight * previous[i]
            previous[i] = following
            total[i] += coefficient * following


@serial
def advance_fours(
    csr: tuple, steps: Steps, terms: np.ndarray, total: np.ndarray, tiles: np.ndarray
) -> None:
    """For vectors in groups of four, which share each load of A: `terms` has shape (2, n, g, 4)."""
    indptr, indices, data = csr
    zero = terms.dtype.type(0)
    for tile in range(len(tiles)):
        k = tiles[tile, 0]
        current, previous = terms[k & 1], terms[1 - (k & 1)]
        weight, coefficient = steps.weights[k], steps.coefficients[k]
        for i in range(np.uint64(tiles[tile, 1]), np.uint64(tiles[tile, 2])):
            for group in range(np.uint64(total.shape[1])):
                a, b, c, d, shifted = zero, zero, zero, zero, -steps.center
                for at in range(np.uint64(indptr[i]), np.uint64(indptr[i + np.uint64(1)])):
                    j, value = np.uint64(indices[at]), data[at]
                    if j == i:
                        shifted += value
                    else:
                        a, b = a + value * current[j, group, 0], b + value * current[j, group, 1]
                        c, d = c + value * current[j, group, 2], d + value * current[j, group, 3]
                for lane, product in enumerate((a, b, c, d)):
                    own = i, group, lane
                    following = steps.scale * (product + shifted * current[own])
                    following -= weight * previous[own]
                    previous[own] = following
                    total[own] += coefficient * following
