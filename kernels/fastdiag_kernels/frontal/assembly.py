"""Assembly of a frontal matrix: the extend-add of its children, and the entries of the matrix.

In the multifrontal method each *front*, a node of the assembly tree, has a dense frontal matrix F
of order m. The extend-add sums into F the children's contribution blocks, which are their Schur
complements. F is stored by columns, with spare rows for SIMD stores, on one or two *sides*: side 0
holds the lower triangle of F, and side 1, if there is one, that of F^T. See Liu (1992), "The
multifrontal method for sparse matrix solution: theory and practice".
"""

from typing import NamedTuple

import numpy as np

from fastdiag_kernels.frontal.blocks import Block, Pointer, at, column_of
from fastdiag_kernels.frontal.layout import Fronts, Sides, frontal_matrix, shape
from fastdiag_kernels.support.compiler import helper, inline, wide
from fastdiag_kernels.support.pointers import fetch_row, pointer
from fastdiag_kernels.support.simd import register, store


class ScaledCSR(NamedTuple):
    """The matrix ``diag(row_scales) M diag(column_scales)``, with M in CSR format."""

    indptr: np.ndarray
    indices: np.ndarray
    data: np.ndarray
    row_scales: np.ndarray
    column_scales: np.ndarray


@inline
def _first_cleared_row(j: int) -> int:
    """The last multiple of 4 that is at least 4 rows above the diagonal in column j, or 0.

    SIMD loops pass over some entries above the diagonal, but no result depends on them.
    """
    return max(j - 4, 0) // 4 * 4


@inline
def _clear_column(F: Block, j: int, first: int) -> None:
    """Zero column j from row `first` on, with its spare rows.

    `first` and the leading dimension are multiples of 4, and F starts its allocation. So the last
    store ends exactly where the next column starts, which may be another thread's.
    """
    zero, lanes = register(F[0])
    column = column_of(F, j)
    for i in range(first, F[1], lanes):
        store(column, i, zero)


@inline
def _add_contribution(
    F: Block, block: Block, relative: Pointer, size: int, low: int, high: int
) -> None:
    """Add the lower triangle of a contribution block of order `size` to columns ``low:high`` of F.

    Row i of the block is row ``relative[i]`` of F. These indices ascend and are below m, so each
    write falls in the lower triangle of F.
    """
    for k in range(size):
        j = wide(relative[k])
        if low <= j < high:
            target, source = column_of(F, j), column_of(block, k)
            for i in range(k, size):
                target[relative[i]] += source[i]


@helper
def extend_add(
    F: Sides, fronts: Fronts, panels: np.ndarray, addresses: np.ndarray, s: int, low: int, high: int
) -> None:
    """Set columns ``low:high`` of front s to the sum of its children's contribution blocks.

    The call that has the last column also adds up the extra column m. The front must not continue
    a chain. It costs one addition for each entry of the children's lower triangles.
    """
    m = shape(fronts, s)[1]
    for side in range(len(panels)):
        for j in range(low, high):
            _clear_column(F[side], j, _first_cleared_row(j))
        if high == m:
            _clear_column(F[side], m, wide(0))
        child = wide(fronts.child[s])
        while child >= 0:
            child_w, child_m = shape(fronts, child)
            child_F = frontal_matrix(addresses[child], wide(fronts.span[child]), child_m, panels)
            block, size = at(child_F[side], child_w, child_w), child_m - child_w
            relative = pointer(fronts.relative, fronts.ends[child])
            _add_contribution(F[side], block, relative, size, low, high)
            if high == m:
                sums, child_sums = column_of(F[side], m), column_of(block, size)
                for i in range(size):
                    sums[relative[i]] += child_sums[i]
            child = wide(fronts.sibling[child])


@inline
def add_entries(F: Block, fronts: Fronts, s: int, matrix: ScaledCSR, scratch: np.ndarray) -> None:
    """Add the rows of `matrix` that front s eliminates, from the diagonal on, to the columns of F.

    `scratch` has an int32 for each row of the matrix. The tree was built for a pattern that holds
    the matrix's, so each of these entries lies in a row of the front, whose local index is set.
    """
    start, (w, m) = wide(fronts.starts[s]), shape(fronts, s)
    local, rows = pointer(scratch, 0), pointer(fronts.rows, fronts.ends[s] - w)
    for k in range(w):
        local[start + k] = k
    for k in range(w, m):
        local[rows[k]] = k
    indices, data = pointer(matrix.indices, 0), pointer(matrix.data, 0)
    place, column_scales = pointer(fronts.place, 0), pointer(matrix.column_scales, 0)
    for k in range(w):
        i, column = fronts.order[start + k], column_of(F, k)
        row_scale = matrix.row_scales[i]
        fetch_row(matrix.indptr, matrix.indices, fronts.order, start + k, len(scratch))
        fetch_row(matrix.indptr, matrix.data, fronts.order, start + k, len(scratch))
        for p in range(matrix.indptr[i], matrix.indptr[i + 1]):
            j = indices[p]
            if place[j] >= start + k:
                column[local[place[j]]] += data[p] * row_scale * column_scales[j]
