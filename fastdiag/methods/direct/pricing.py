"""The cost of a factorisation, predicted from the pattern's separators without any elimination.

All weights are empirical: they were fitted to LAPACK and SuperLU on lattices, meshes, power grids
and small-world graphs.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from fastdiag.core.errors import Unsuitable
from fastdiag.matrix.base import Matrix
from fastdiag.runtime.prices import price
from fastdiag_kernels import levels

_NARROW = 8  # a band that no other order or factorisation would beat by much
_WIDE = 100  # a separator that no band handles well
_MOST_ENTRIES = 7e7  # SuperLU reserves 30 times as many, and counts them in 32 bits
_MOST_FILL = 1e9


class Choice(NamedTuple):
    """A band, with row i moved to ``place[i]`` if that is given, or else a sparse factor."""

    work: float
    memory: float
    bandwidth: int | None = None
    place: np.ndarray | None = None


def least(matrix: Matrix) -> Choice:
    """A price below that of any factorisation."""
    return _band(matrix, matrix.nnz // (2 * matrix.n))


def cheapest(matrix: Matrix, max_memory: float) -> Choice:
    """The least work within `max_memory`, or else the least memory."""
    bandwidth = int(matrix.offsets.max(initial=0))
    choices = [_band(matrix, bandwidth)]
    if bandwidth > _NARROW:
        width = _lattice_separator(matrix)
        if width > _WIDE:
            choices += _sparse(matrix, np.array([width]), matrix.n / width)
        else:
            choices += _from_levels(matrix)
    possible = [one for one in choices if matrix.n * ((one.bandwidth or 0) + 1) < 2**31]
    if not possible:
        raise Unsuitable("the factor of A would overflow the 32-bit indices of LAPACK and SuperLU")
    return min(possible, key=lambda one: (max(one.memory, max_memory), one.work))


def _band(matrix: Matrix, bandwidth: int, place: np.ndarray | None = None) -> Choice:
    work = price(
        scalar=matrix.n * (35 + 15.0 * bandwidth) + 5 * matrix.nnz,
        blas=0.6 * matrix.n * bandwidth**2,
    )
    memory = matrix.dtype.itemsize * matrix.n * (bandwidth + 18.0)
    return Choice(
        price(calls=200) + work * (2 if matrix.is_complex else 1), memory, bandwidth, place
    )


def _sparse(matrix: Matrix, widths: np.ndarray, repeats: float = 1.0) -> list[Choice]:
    """SuperLU on a graph with fronts of these widths, each of which occurs `repeats` times."""
    n, widest = float(matrix.n), widths.max(initial=1.0)
    squares = repeats * (widths**2).sum()
    # Where only a few fronts are wide, as in a small world, most of their rows leave early.
    as_chain = squares * min(0.5, 0.06 * squares / widest**2)
    dissected = 3 * repeats * (widths * np.log2(1 + widths)).sum() + 12 * widest**2
    fill = (n + matrix.nnz) / 2 + min(as_chain, dissected)
    if matrix.nnz > _MOST_ENTRIES or fill > _MOST_FILL:
        return []
    work = price(scalar=800 * n) + fill * price(scalar=150, blas=3.5 * widest) * (
        2 if matrix.is_complex else 1
    )
    # L and U, and scipy's copies of both, with room for a fill of over twice the guess.
    memory = (matrix.dtype.itemsize + 4) * (10 * fill + 60 * n)
    return [Choice(price(calls=500) + float(work), float(memory))]


def _lattice_separator(matrix: Matrix) -> float:
    """The rows across a lattice's longest side, from the offsets alone; 0 for other patterns."""
    n, offsets = matrix.n, matrix.offsets
    if len(offsets) * n > 2 * matrix.nnz:
        return 0.0
    strides = np.unique(np.minimum(offsets, n - offsets)[offsets > 0])
    # A step to the next stride is the length of a side. A common divisor splits the graph.
    longest = (np.append(strides[1:], n) / strides).max()
    periodic = 2 if 2 * offsets[-1] > n else 1
    return float(min(periodic * n / longest / np.gcd.reduce(strides), n / 2))


def _from_levels(matrix: Matrix) -> list[Choice]:
    csr, n = matrix.csr, matrix.n
    # A dense row would pull all others into one level, though it adds just one row of fill.
    hubs = np.flatnonzero(np.diff(csr.indptr) > 10 * np.sqrt(n))
    rows = np.arange(n, dtype=np.int32)
    order, _ = _search(csr, rows, hubs)
    order, level = _search(csr, order[::-1].copy(), hubs)  # from the far end, levels are narrower
    widths = np.zeros(n, np.int32)
    levels.fronts(csr.indptr, csr.indices, order, level, rows, widths)
    choices = _sparse(matrix, widths[widths > 0] + float(len(hubs)))
    place = np.empty(n, np.int32)
    place[np.append(order, hubs)] = np.arange(n)
    return [*choices, _band(matrix, levels.bandwidth(csr.indptr, csr.indices, place), place)]


def _search(
    csr: sp.csr_array, roots: np.ndarray, skipped: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    order, level = np.empty(csr.shape[0], np.int32), np.full(csr.shape[0], -1, np.int32)
    level[skipped] = -2
    return order[: levels.search(csr.indptr, csr.indices, roots, order, level)], level
